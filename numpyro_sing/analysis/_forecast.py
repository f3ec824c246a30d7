"""Continuing fitted paths past their data."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._fit import Fit, StepErrors, accurate_step, draw, is_coarse, step_errors
from .._jax import contents
from .._model import Path, PathKind, Reading, Values, digest
from .._warnings import ApproximationWarning, SINGWarning, warn
from ..data import Data, as_array, require_memory
from ..distributions import (
    Dynamics,
    Steps,
    grid_site,
    hold_last,
    read_amounts,
    read_inputs,
    read_restarts,
)
from ._covariates import Expected, matched, with_traced_names

_ARGUMENTS = "inputs", "forcing", "jumps", "restarts"
_UNEVEN = 0.5  # of a step: months differ by less, and a time that is skipped by more
_MOST_REFINEMENT = 8  # steps this much shorter than accurate ones gain nothing


class _Grid(NamedTuple):
    """The steps from a trial's last time through the future times."""

    start: np.ndarray  # (*batch, S + 1, 1), laid out as Steps
    dt: np.ndarray
    row: np.ndarray  # for each step: 0 for the last fitted inputs, i + 1 for future row i
    keep: np.ndarray  # the grid points that are future times
    opens: np.ndarray  # (*batch, S + 1, 1): which steps are the first after a time


def _step(errors: StepErrors) -> float:
    """As long as the fit's usual step, unless that is inaccurate, or needlessly short."""
    fitted, accurate = errors.dt[errors.dt > 0], accurate_step(errors)
    step = min(fitted.max(), max(np.median(fitted), accurate / _MOST_REFINEMENT))
    return min(step, accurate / 2) if is_coarse(errors) else step


def _check_spacing(name: str, fitted: np.ndarray, gaps: np.ndarray) -> None:
    usual = np.median(fitted) if fitted.size else np.inf
    if np.ptp(np.append(fitted, usual)) < _UNEVEN * usual and gaps.max() > (1 + _UNEVEN) * usual:
        warn(
            f"Site '{name}' takes one discrete step for each of `future_times`, but these are up "
            f"to {gaps.max():g} apart, and the fitted times {usual:g}. List every time on the way.",
            SINGWarning,
        )


def _grid(
    path: Path,
    batch: tuple[int, ...],
    times: Data,
    valid: np.ndarray | None,
    future_times: Data,
    errors: StepErrors | None,
    method: str,
) -> _Grid:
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
    if method == "discrete":
        _check_spacing(path.name, np.diff(times)[valid[..., 1:]], gaps)
    elif path.kind != PathKind.EXACT and not valid[..., 1:].any():
        raise ValueError(
            f"Site '{path.name}' was fitted at a single time, so there is no step length to go on "
            "with. Fit it on a grid of at least two times."
        )
    longest = np.inf if errors is None else _step(errors)
    counts = np.maximum(np.ceil(gaps / longest * (1 - 1e-6)), 1)
    most = counts.reshape(-1, counts.shape[-1]).max(0)
    what = f"Site '{path.name}': a forecast of {most.sum():.3g} steps"
    require_memory(64.0 * most.sum() * last.size * path.dim, what, "Forecast less far ahead.")
    row = np.repeat(np.arange(len(most)), most.astype(int))
    within = np.concatenate([np.arange(count) for count in most])
    dt = (gaps / counts)[..., row] * (within < counts[..., row])  # spare steps have no length
    start = ends[..., row] + within * dt
    dt = np.sign(dt) if method == "discrete" else dt
    order = np.append(0, np.arange(len(row)))
    start, dt, opens = (a[..., order, None] for a in (start, dt, (within == 0) & (dt > 0)))
    return _Grid(start, dt, row[order], np.cumsum(most).astype(int), opens)


def _rows(name: str, what: str, past: PyTree, future: PyTree, sde: Dynamics, grid: _Grid) -> PyTree:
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
        width = sde.event_shape[1] if what != "inputs" else before.shape[-1]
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


def _at_times(rows: Array, grid: _Grid) -> Array:
    """Events, which only the first step after a time has."""
    # A future time may be the last fitted one, whose event then waits for the next step.
    waiting = (grid.row == 1)[:, None] & ~grid.opens[..., 1:2, :]
    return jnp.where(grid.opens, rows + jnp.where(waiting, rows[..., :1, :], 0.0), 0.0)


def _jumps(name: str, future: Array | None, sde: Dynamics, grid: _Grid) -> Array | None:
    past, future = sde.schedule.jumps, sde.usual_jump if future is None else future
    if past is None and future is None:
        return None
    past, future = (jnp.zeros((1, 1)) if rows is None else rows for rows in (past, future))
    return _at_times(_rows(name, "jumps", past, future, sde, grid), grid)


def _restarts(name: str, future: Array | None, sde: Dynamics, grid: _Grid) -> Array | None:
    if not sde.sums:
        return None
    return _at_times(_rows(name, "restarts", sde.schedule.restarts, future, sde, grid), grid)[
        ..., :1
    ]


@dataclasses.dataclass(frozen=True, eq=False)
class _Continuation:
    grids: dict[str, _Grid]
    names: dict[str, str]  # by which the user knows each site
    given: tuple[dict[str, PyTree], ...]  # inputs, forcing, jumps and restarts
    expected: dict[str, Expected]

    @functools.cached_property
    def _identity(self) -> tuple[Hashable, ...]:
        """Equal continuations share their compiled code."""
        form = str(jax.tree.structure((self.grids, self.given))), str(self.expected)
        functions = [leaf for leaf in jax.tree.leaves(self.given) if callable(leaf)]
        return *form, *functions, digest(contents([self.grids, self.given]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Continuation) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def _steps(self, site: str, sde: Dynamics, values: Values) -> Steps:
        name, grid, dim = self.names[site], self.grids[site], sde.event_shape[1]
        each = zip(_ARGUMENTS, (own.get(name) for own in self.given), strict=True)
        inputs, forcing, jumps, restarts = (
            matched(self.expected[site], what, f(values)) if callable(f) else f for what, f in each
        )
        try:
            inputs, forcing = read_inputs(inputs, forcing, len(grid.keep), dim)
            jumps = read_amounts(jumps, "jumps", len(grid.keep), dim)
            restarts = (
                sde.usual_restart
                if restarts is None
                else read_restarts(restarts, sde.sums, len(grid.keep))
            )
        except ValueError as error:
            raise ValueError(f"Site '{name}': for the forecast, {error}") from None
        return Steps(
            jnp.asarray(grid.start),
            jnp.asarray(grid.dt),
            _rows(name, "inputs", sde.schedule.inputs, inputs, sde, grid),
            _rows(name, "forcing", sde.schedule.forcing, forcing, sde, grid),
            _jumps(name, jumps, sde, grid),
            _restarts(name, restarts, sde, grid),
        )

    def __call__(self, reading: Reading, key: Array) -> Values:
        open_sites = {self.names.get(n, n): s for n, s in reading.sites.items() if "role" in s}
        values = {name: site["value"] for name, site in open_sites.items()}
        for site, sde in reading.parts.items():
            key, noise_key, drift_key = jax.random.split(key, 3)
            grid = self.grids[site]
            onward = sde.replace(
                steps=self._steps(site, sde, values),
                schedule=sde.schedule._replace(lengths=None),
                event_shape=(len(grid.row), sde.event_shape[1]),
            )
            onward = onward if sde.gp is None else onward.with_gp(sde.gp.with_residual(drift_key))
            noise = jax.random.normal(noise_key, sde.batch_shape + onward.innovation_shape)
            path = onward.integrate(reading.sites[site]["free"][..., -1, :], noise)
            values[self.names[site]] = sde.natural(path[..., grid.keep, :])
        return {name: values[name] for name, site in open_sites.items() if site["type"] == "sample"}


def draw_forecast(fit: Fit, key: Array, future_times: Data, count: int, *given: PyTree) -> Values:
    """``given`` are the future inputs, forcing, jumps and restarts."""
    structure, facts = fit.state.structure, jax.device_get(fit.facts)
    members = [(path, member) for path in structure.paths for member in path.members]
    names = {
        m.name: m.name.removesuffix(grid_site("")) if m.name in facts["kept"] else m.name
        for _, m in members
    }

    def by_path(value: PyTree, what: str) -> dict[str, PyTree]:
        if isinstance(value, dict) and value and set(value) <= set(names.values()):
            return dict(value)
        if value is not None and len(names) > 1:
            raise ValueError(
                f"The model has several paths, so `{what}` must be a dict by their names."
            )
        return dict.fromkeys(names.values(), value)

    given = tuple(map(by_path, given, _ARGUMENTS))
    batch = structure.all_batches()[0]
    chains = jax.tree.map(lambda a: a[next(iter(batch.values()), slice(None))], fit.chains)
    errors, grids, expected = step_errors(fit.problem, fit.values | batch, chains), {}, {}
    for path, (site, dim, driven) in members:
        own = (
            facts["times"][site],
            facts["valid"][path.name],
            future_times,
            errors.get(site),
            facts["methods"][site].name,
        )
        grids[site] = _grid(path._replace(name=(name := names[site])), fit.batch_shape(path), *own)
        if (driven or path.kind == PathKind.DRIVEN) and all(g.get(name) is None for g in given[:3]):
            raise ValueError(
                f"Site '{name}' is driven by another path. Let the model pass that path through "
                f"`inputs` or `forcing`, and forecast with inputs={{'{name}': lambda sites: ...}} "
                "or the same for `forcing`."
            )
        form = Expected(name, dict(facts["columns"][site].by_label), dim, len(grids[site].keep))
        expected[site] = with_traced_names(fit, site, form, [g.get(name) for g in given[:3]])
        for what, rows in zip(_ARGUMENTS, given, strict=True):
            if not callable(rows.get(name)):
                rows[name] = matched(expected[site], what, rows.get(name))
    draws = draw(fit, key, count, _Continuation(grids, names, given, expected))
    for name in names.values():
        if lost := int(np.sum(~np.isfinite(draws[name]).reshape(count, -1).all(1))):
            warn(
                f"Site '{name}': {lost} of {count} forecasts are not finite, because the drift is "
                "unstable where they went or future inputs are NaN. Forecast less far ahead.",
                ApproximationWarning,
            )
    return draws
