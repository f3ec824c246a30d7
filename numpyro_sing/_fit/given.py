"""The starting values that a user gives."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import PyTree

from .._jax import Numbers, widen
from .._model import Choices, Survey, Values, columns_of
from ..data import as_array


def read_given(init_params: Values | None) -> Values:
    def convert(name: str, value: PyTree) -> PyTree:
        if isinstance(value, list) and not any(isinstance(item, tuple | dict) for item in value):
            value = as_array(value, f"init_params['{name}']")
        return jax.tree.map(lambda leaf: widen(as_array(leaf, f"init_params['{name}']")), value)

    return {name: convert(name, value) for name, value in (init_params or {}).items()}


def shown_name(choices: Choices, site: str) -> str:
    """The name under which a path's states at its given times are known."""
    name = site.removesuffix("_grid")
    return name if name in choices.grids else site


def _on_whole_grid(start: np.ndarray, kept: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    whole, rows = np.full(shape, np.nan), (*shape[:-2], kept.shape[-1], shape[-1])
    np.put_along_axis(
        whole, np.broadcast_to(kept[..., None], rows), np.broadcast_to(start, rows), -2
    )
    return whole


def _given_site(found: Survey, given: Values, site: str, shape: tuple[int, ...]) -> Numbers | None:
    """One site's start on the unconstrained scale, or ``None``."""
    shown = shown_name(found.structure.choices, site)
    name = next((n for n in (site, shown, f"{site}_sing_mean") if n in given), None)
    if name is None:
        return None
    start, bounds = np.asarray(given[name], float), found.facts["paths"][site][1]
    try:
        if name == shown != site:
            start = _on_whole_grid(start, found.structure.choices.grids[shown].kept, shape)
        start = np.broadcast_to(start, shape)
    except ValueError:
        raise ValueError(
            f"Site '{name}': the starting path has shape {np.shape(given[name])}, but the path "
            f"has shape {shape}. Give one row for each time, or for each grid point."
        ) from None
    return start if bounds is None or name.endswith("_sing_mean") else bounds.free(start)


def given_paths(found: Survey, given: Values) -> dict[str, np.ndarray]:
    """Of joined sites, those without a start are at the centre of their first state."""
    structure, paths = found.structure, {}
    for path in structure.paths:
        batch = (structure.minibatch.total,) if structure.minibatch else path.batch_shape
        each = [_given_site(found, given, m.name, (*batch, path.size, m.dim)) for m in path.members]
        if len(each) > 1 and (whole := given.get(f"{path.name}_sing_mean")) is not None:
            start = np.asarray(whole)
        elif all(own is None for own in each):
            continue
        else:
            start = np.zeros((*batch, path.size, path.dim))
            for own, columns in zip(each, columns_of(path.members).values(), strict=True):
                centre = np.asarray(found.outlines[path.name].centre)[:, columns]
                start[..., columns] = centre.reshape(*batch, 1, -1) if own is None else own
        trials = start.reshape(-1, path.size, path.dim)
        paths[path.name] = np.stack([_fill_gaps(path.name, trial) for trial in trials])
    return paths


def _fill_gaps(name: str, trial: np.ndarray) -> np.ndarray:
    index, columns = np.arange(len(trial)), []
    for column in trial.T:
        if not (seen := np.isfinite(column)).any():
            raise ValueError(f"Site '{name}': a starting path has no finite value. Give it some.")
        columns.append(np.interp(index, index[seen], column[seen]))
    return np.stack(columns, -1)
