"""Where a site's data lie among a model's arguments, and those arguments with other data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from ..data import is_array_like

Call = tuple[tuple, dict[str, object]]
Filler = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from entries, and flags for some of them
_LEAST_FALLS = 4  # from one datum to the next; with fewer, times or chance give the same order


class Source(NamedTuple):
    site: str
    leaf: int
    column: str | None  # of a data frame
    places: np.ndarray  # in the flat array: that of each of the site's entries


def _arrays(leaf: object) -> Iterator[tuple[str | None, np.ndarray]]:
    """Of a NumPy or JAX array, or a pandas object."""
    is_pandas = type(leaf).__module__.startswith("pandas")
    if is_pandas and hasattr(leaf, "columns"):
        yield from ((name, np.asarray(own)) for name, own in leaf.items())  # type: ignore[attr-defined]
    if is_pandas or type(leaf) is np.ndarray or isinstance(leaf, jax.Array):
        yield None, np.asarray(leaf)


def _layouts(shape: tuple[int, ...], size: int) -> Iterator[np.ndarray]:
    """The ways in which ``size`` entries are usually taken from an array."""
    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    if places.size == size:
        yield from (places.ravel(), places.T.ravel())[: 1 + (places.ndim > 1)]
    for axis in {0, len(shape) - 1} if len(shape) > 1 else ():
        if places.size == size * shape[axis] > size:
            yield from np.moveaxis(places, axis, 0).reshape(-1, size)


def _rise_together(entries: np.ndarray, data: np.ndarray) -> bool:
    """As entries and their logs do."""
    own, ranks = (np.unique(a, return_inverse=True)[1] for a in (entries, data))
    telling = np.sum(np.diff(ranks) < 0) >= _LEAST_FALLS
    return bool(telling and np.array_equal(ranks, own))


def _sources_of(
    call: Call, site: str, data: np.ndarray, match: Callable[[np.ndarray, np.ndarray], bool]
) -> list[Source]:
    found: dict[int, Source] = {}
    seen = ~np.isnan(data).ravel()
    for number, leaf in enumerate(jax.tree.leaves(call, is_leaf=is_array_like)):
        for column, array in (own for own in _arrays(leaf) if own[1].dtype.kind in "biuf"):
            flat = array.ravel()
            for places in _layouts(array.shape, data.size):
                if match(flat[places[seen]], data.ravel()[seen]):
                    found.setdefault(number, Source(site, number, column, places))
    return list(found.values())


def find_sources(call: Call, data: Mapping[str, np.ndarray]) -> list[Source]:
    """The arguments that hold each site's data, or else what they are a rising function of."""
    each = (
        _sources_of(call, site, own, np.array_equal) or _sources_of(call, site, own, _rise_together)
        for site, own in data.items()
    )
    return [source for sources in each for source in sources]


def with_entries(
    call: Call, sources: list[Source], masks: Mapping[str, np.ndarray], filler: Filler
) -> Call:
    """With what ``filler`` makes of each source in the place of its masked entries."""
    leaves, tree = jax.tree.flatten(call, is_leaf=is_array_like)
    for site, number, column, places in sources:
        leaf, mask = leaves[number], masks[site].ravel()
        array = np.asarray(leaf if column is None else leaf[column])
        new = np.where(mask, filler(entries := array.ravel()[places], mask), entries)
        flat = array.astype(np.result_type(array, new)).flatten()
        flat[places] = new
        array = flat.reshape(array.shape)
        if column is not None:
            leaves[number] = leaf.copy()
            leaves[number][column] = array
        elif isinstance(leaf, np.ndarray | jax.Array):
            leaves[number] = array if isinstance(leaf, np.ndarray) else jax.device_put(array)
        else:
            leaves[number] = leaf.astype(array.dtype).where(np.zeros(array.shape, bool), array)
    return jax.tree.unflatten(tree, leaves)
