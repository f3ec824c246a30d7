"""Continuing fitted paths past their data."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._fit import Fit
from .._model import Path, PathKind, Reading, Values
from .._warnings import ApproximationWarning, warn
from ..data import as_array, require_memory
from ..distributions import Dynamics, Steps, hold_last, read_inputs
from ..drifts import GPDrift


class _Grid(NamedTuple):
    """The steps from a trial's last time through the future times."""

    start: np.ndarray  # (*batch, S + 1, 1), laid out as Steps
    dt: np.ndarray
    row: np.ndarray  # for each step: 0 for the last fitted inputs, i + 1 for future row i
    keep: np.ndarray  # the grid points that are future times


def _grid(path: Path, batch: tuple[int, ...], times: Any, valid: Any, future_times: Any) -> _Grid:
    future = np.asarray(as_array(future_times, "`future_times`"), float)
    times = np.broadcast_to(times, (*batch, path.size))
    valid = np.ones(times.shape, bool) if valid is None else np.reshape(valid, times.shape)
    last = np.take_along_axis(times, valid.sum(-1, keepdims=True) - 1, -1)
    try:
        ends = np.concatenate([last, np.broadcast_to(future, (*batch, future.shape[-1]))], -1)
    except (ValueError, IndexError):
        raise ValueError(
            f"Site '{path.name}': `future_times` has shape {future.shape}. Give shape (F,), or one "
            f"row for each trial of the batch {batch}."
        ) from None
    gaps = np.diff(ends)
    if not (
        gaps.size
        and np.isfinite(gaps).all()
        and np.all(gaps[..., 0] >= 0)
        and np.all(gaps[..., 1:] > 0)
    ):
        raise ValueError(
            f"Site '{path.name}': `future_times` must be finite, increasing, and not before the "
            f"last fitted time, {last.max():g}. For earlier times, add them to the fitted grid."
        )
    fitted = np.diff(times)[valid[..., 1:]]
    if path.kind != PathKind.EXACT and not fitted.size:
        raise ValueError(
            f"Site '{path.name}' was fitted at a single time, so there is no Euler step to go on "
            "with. Fit it on a grid of at least two times."
        )
    longest = np.inf if path.kind == PathKind.EXACT else fitted.max()
    counts = np.maximum(np.ceil(gaps / longest * (1 - 1e-6)), 1)
    most = counts.reshape(-1, counts.shape[-1]).max(0)
    what = f"Site '{path.name}': a forecast of {most.sum():.3g} Euler steps"
    require_memory(64.0 * most.sum() * last.size * path.dim, what, "Forecast less far ahead.")
    row = np.repeat(np.arange(len(most)), most.astype(int))
    within = np.concatenate([np.arange(count) for count in most])
    dt = (gaps / counts)[..., row] * (within < counts[..., row])  # spare steps have no length
    start = ends[..., row] + within * dt
    order = np.append(0, np.arange(len(row)))
    return _Grid(
        start[..., order, None], dt[..., order, None], row[order], np.cumsum(most).astype(int)
    )


def _rows(name: str, what: str, past: Any, future: Any, sde: Dynamics, grid: _Grid) -> Any:
    """``inputs`` or ``forcing`` at each step."""
    if future is None:
        if any(leaf.shape[-2] > 1 for leaf in jax.tree.leaves(past)):
            raise ValueError(
                f"Site '{name}' has `{what}` with a row for each time, so the forecast needs "
                f"future rows. Pass {what}=..., with one for each of future_times."
            )
        return past
    if past is None:
        raise ValueError(f"Site '{name}' has no `{what}` in the model. Leave it out here too.")
    form: Any = jax.tree.structure(past)
    if form != jax.tree.structure(future):
        raise ValueError(
            f"Site '{name}': the future `{what}` is a {jax.tree.structure(future)}. Give it the "
            f"form of the model's, {form}."
        )

    def join(before: Array, after: Array) -> Array:
        width = sde.event_shape[1] if what == "forcing" else before.shape[-1]
        shape = (*sde.batch_shape, len(grid.keep), width)
        try:
            after = jnp.broadcast_to(after, shape)
        except ValueError:
            raise ValueError(
                f"Site '{name}': the future `{what}` has shape {after.shape}. Give an array that "
                f"broadcasts to {shape}."
            ) from None
        before = jnp.broadcast_to(before, (*sde.batch_shape, sde.event_shape[0], width))
        last = hold_last(before, sde.valid)[..., -1:, :]
        return jnp.concatenate([last, after], -2)[..., grid.row, :]

    return jax.tree.map(join, past, future)


@dataclasses.dataclass(frozen=True, eq=False)
class _Continuation:
    grids: dict[str, _Grid]
    inputs: dict[str, Any]
    forcing: dict[str, Any]

    def __call__(self, reading: Reading, key: Array) -> Values:
        open_sites = {name: site for name, site in reading.sites.items() if "role" in site}
        values = {name: site["value"] for name, site in open_sites.items()}
        for name, sde in reading.sdes.items():
            key, noise_key, drift_key = jax.random.split(key, 3)
            grid, dim = self.grids[name], sde.event_shape[1]
            inputs, forcing = (
                f(values) if callable(f) else f
                for f in (self.inputs.get(name), self.forcing.get(name))
            )
            try:
                inputs, forcing = read_inputs(inputs, forcing, len(grid.keep), dim)
            except ValueError as error:
                raise ValueError(f"Site '{name}': for the forecast, {error}") from None
            steps = Steps(
                jnp.asarray(grid.start),
                jnp.asarray(grid.dt),
                _rows(name, "inputs", sde.inputs, inputs, sde, grid),
                _rows(name, "forcing", sde.forcing, forcing, sde, grid),
            )
            onward = sde.replace(steps=steps, valid=None, event_shape=(len(grid.row), dim))
            if isinstance(sde.drift, GPDrift):
                onward = onward.replace(drift=sde.drift.with_residual(drift_key))
            noise = jax.random.normal(noise_key, sde.batch_shape + onward.innovation_shape)
            values[name] = onward.integrate(values[name][..., -1, :], noise)[..., grid.keep, :]
        return {name: values[name] for name, site in open_sites.items() if site["type"] == "sample"}


def draw_forecast(
    fit: Fit, key: Array, future_times: Any, count: int, inputs: Any, forcing: Any
) -> Values:
    paths, facts = fit.state.structure.paths, jax.device_get(fit.facts)
    names = {path.name for path in paths}

    def by_path(value: Any, what: str) -> dict[str, Any]:
        if isinstance(value, dict) and value and set(value) <= names:
            return value
        if value is not None and len(paths) > 1:
            raise ValueError(
                f"The model has several paths, so `{what}` must be a dict by their names."
            )
        return {paths[0].name: value}

    grids = {
        p.name: _grid(
            p, fit.batch_shape(p), facts["times"][p.name], facts["valid"][p.name], future_times
        )
        for p in paths
    }
    inputs, forcing = by_path(inputs, "inputs"), by_path(forcing, "forcing")
    for name in (path.name for path in paths if path.kind == PathKind.DRIVEN):
        if inputs.get(name) is None and forcing.get(name) is None:
            raise ValueError(
                f"Site '{name}' is driven by another path. Let the model pass that path through "
                f"`inputs` or `forcing`, and forecast with inputs={{'{name}': lambda sites: ...}} "
                "or the same for `forcing`."
            )
    draws = fit.draws(key, count, _Continuation(grids, inputs, forcing))
    for name in names:
        if lost := int(np.sum(~np.isfinite(draws[name]).reshape(count, -1).all(1))):
            warn(
                f"Site '{name}': {lost} of {count} forecasts are not finite, because the drift is "
                "unstable where they went or future inputs are NaN. Forecast less far ahead.",
                ApproximationWarning,
            )
    return draws
