"""Draws and data in ArviZ's groups, with the entries that count side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ._arviz_axes import Axes
from ._arviz_names import claim

if TYPE_CHECKING:
    from xarray import Dataset

Arrays = Mapping[str, np.ndarray]
_SAMPLE = ["chain", "draw"]
_PAIRED = "posterior_predictive", "log_likelihood", "observed_data"  # ArviZ reads them together


class Seen(NamedTuple):
    """What was observed of a site."""

    data: np.ndarray
    counted: np.ndarray  # for each entry of its likelihood: neither missing, masked nor padding
    gaps: np.ndarray  # for each number of each entry: missing from a vector that counts


class _Variable(NamedTuple):
    dims: list[str]
    values: np.ndarray


_Groups = dict[str, dict[str, _Variable]]


def _like_draws(data: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Counts as integers, by which ArviZ knows them. They were floats if NaN stood among them."""
    whole = draws.dtype.kind == "i" and np.all(np.isfinite(data) & (data == np.round(1.0 * data)))
    return data.astype(int) if whole else data


def _keep_what_counts(groups: _Groups, name: str, seen: Seen, axes: Axes) -> dict[str, _Variable]:
    """Cut a site down in the paired groups. Returns where each entry lay, if any was dropped."""
    predictive = groups.setdefault("predictions", {})[name] = groups["posterior_predictive"][name]
    groups.setdefault("constant_data", {})[name] = groups["observed_data"][name]
    if not seen.counted.any():  # ArviZ's functions fail on a variable without entries
        for group in _PAIRED:
            groups[group].pop(name, None)
        return {}
    data, places = np.broadcast_to(seen.data, seen.gaps.shape).copy(), {}
    if seen.gaps.any():
        data = np.where(seen.gaps, np.nan, data)
        blanked = np.where(seen.gaps, np.nan, predictive.values)
        groups["posterior_predictive"][name] = predictive._replace(values=blanked)
    dims, rank = axes.of(name, seen.gaps.shape), seen.counted.ndim
    if not seen.counted.all():
        flat = f"{name}_observed"
        indices = zip(dims, seen.counted.shape, np.argwhere(seen.counted).T, strict=False)
        places = {dim: _Variable([flat], axes.labels(dim, n)[own]) for dim, n, own in indices}
        dims, data = [flat, *dims[rank:]], data[seen.counted]
        for content in (groups["posterior_predictive"], groups["log_likelihood"]):
            if name in content:
                kept = content[name].values[:, :, seen.counted]
                content[name] = _Variable([*_SAMPLE, *dims][: kept.ndim], kept)
    groups["observed_data"][name] = _Variable(dims, _like_draws(data, predictive.values))
    return places


def _dims(content: Mapping[str, _Variable]) -> dict[str, int]:
    return {
        d: n for own in content.values() for d, n in zip(own.dims, own.values.shape, strict=True)
    }


def _coordinates(groups: _Groups, places: _Groups) -> dict[str, _Variable]:
    """Each is named after its axis, and also after its site unless that leaves no doubt."""
    taken = {name for group in _PAIRED for name in (*groups[group], *_dims(groups[group]))}
    found = {}
    for site, own in places.items():
        for axis, labels in own.items():
            plain = axis.startswith(f"{site}_") or (len(places) == 1 and axis not in taken)
            found[claim(axis if plain else f"{site}_{axis}", taken)] = labels
    return found


def _datasets(groups: _Groups, places: Mapping[str, _Variable], axes: Axes) -> dict[str, Dataset]:
    """Where a site has the name of a dimension, that gives way, unless ArviZ needs it."""
    import xarray

    taken = {name for own in groups.values() for name in (*own, *_dims(own))} | places.keys()
    clashes = sorted({name for own in groups.values() for name in own.keys() & _dims(own).keys()})
    sites = {name: claim(name, taken) for name in clashes if name in _SAMPLE}
    dims = {name: claim(name, taken) for name in clashes if name not in _SAMPLE}

    def renamed(own: _Variable) -> tuple[list[str], np.ndarray]:
        return [dims.get(dim, dim) for dim in own.dims], own.values

    found = {}
    for group, content in groups.items():
        sizes = _dims(content)
        coords = {dims.get(d, d): _Variable([d], axes.labels(d, n)) for d, n in sizes.items()}
        coords |= {name: own for name, own in places.items() if own.dims[0] in sizes}
        found[group] = xarray.Dataset(
            {sites.get(name, name): renamed(own) for name, own in content.items()},
            {name: renamed(own) for name, own in coords.items()},
            {"inference_library": "numpyro_sing"},
        )
    return found


def lay_out(
    draws: Mapping[str, Arrays], observed: Mapping[str, Seen], axes: Axes
) -> dict[str, Dataset]:
    """``draws`` holds groups whose arrays have a leading axis of draws. They become one chain."""
    groups = {
        group: {n: _Variable(_SAMPLE + axes.of(n, a.shape[1:]), a[None]) for n, a in own.items()}
        for group, own in draws.items()
    }
    groups["observed_data"] = {
        name: _Variable(axes.of(name, seen.data.shape), seen.data)
        for name, seen in observed.items()
    }
    places = {
        name: own
        for name, seen in observed.items()
        if (seen.gaps.any() or not seen.counted.all() or seen.data.shape != seen.gaps.shape)
        and (own := _keep_what_counts(groups, name, seen, axes))
    }
    return _datasets(groups, _coordinates(groups, places), axes)
