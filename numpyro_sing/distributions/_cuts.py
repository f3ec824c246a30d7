"""Cutting the intervals between times into steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import Numbers
from ..data import Data, require_memory
from ._questions import Undecided
from ._sde_arguments import Schedule, broadcast_batch, check_lengths, check_steps

_SAME_TIME = 1e-13  # of the span; times closer than this differ by rounding alone
_BYTES_A_POINT = 200
_RESOLVED = 32  # float32 steps in the shortest gap, with which rounding has made no times equal


class Cuts(NamedTuple):
    """A grid through ``times``, in NumPy arrays with a leading batch if the times have one.

    A point lies a ``fraction`` of the way from the time numbered ``interval`` to the next.
    """

    interval: np.ndarray  # (..., G)
    fraction: np.ndarray
    kept: np.ndarray  # (..., T): the grid point of each time

    @property
    def shares(self) -> np.ndarray:
        """The part of its interval that the step out of each point covers."""
        following = np.roll(self.fraction, -1, -1)
        return np.where(following > 0, following, 1.0) - self.fraction


def gaps_between(times: Data, lengths: Data | None) -> np.ndarray:
    """From concrete times: NaN in the padding, and zero where a time repeats."""
    times = np.asarray(times)
    gaps = np.diff(times if times.dtype.kind == "i" else times.astype(float)).astype(float)
    real = np.ones(gaps.shape, bool)
    if lengths is not None:
        check_lengths(lengths := np.asarray(lengths), times.shape[-1])
        real = np.arange(1, times.shape[-1]) < (
            lengths[..., None] if times.ndim > 1 else lengths.max()
        )
    span = np.where(real & np.isfinite(gaps), np.abs(gaps), 0.0).sum(-1, keepdims=True)
    repeats = np.abs(gaps) <= _SAME_TIME * span
    steps = np.where(real & ~repeats, gaps, 1.0)
    check_steps(np.concatenate([np.ones((*steps.shape[:-1], 1)), steps], -1))
    return np.where(real, np.where(repeats, 0.0, gaps), np.nan)


def has_repeats(times: Data, lengths: Data | None) -> bool:
    """Whether concrete times that are in order repeat, and not because float32 rounded them."""
    try:
        gaps = gaps_between(times, lengths)
    except ValueError:
        return False
    times = np.asarray(times, float)
    repeated = np.broadcast_to(times[..., 1:], gaps.shape)[gaps == 0]
    if not np.array_equal(times, times.astype(np.float32), equal_nan=True):
        return bool(repeated.size)
    shortest = np.min(gaps[gaps > 0]) if np.any(gaps > 0) else 1.0
    return bool(np.any(_RESOLVED * np.abs(np.spacing(repeated.astype(np.float32))) <= shortest))


def hides_jumps(times: Data, lengths: Data | None, jumps: Data) -> bool:
    """Whether a row without a jump follows one with a jump, at the same concrete time."""
    rows = np.nan_to_num(np.atleast_2d(jumps)).any(-1)
    if rows.shape[-1] != np.shape(times)[-1]:
        return False
    return bool(np.any((gaps_between(times, lengths) == 0) & rows[..., :-1] & ~rows[..., 1:]))


def cuts_at(counts: np.ndarray, fractions: Sequence[np.ndarray] | None = None) -> Cuts:
    """So many steps in each interval: equal ones, or from each trial's ``fractions``."""
    size = int(counts.sum(-1).max()) + 1
    what = f"a grid of {size:.3g} points"
    remedy = "Raise max_step, and check that it is in the unit of the times."
    require_memory(_BYTES_A_POINT * float(size) * math.prod(counts.shape[:-1]), what, remedy)
    batch, last = counts.shape[:-1], counts.shape[-1]
    interval, fraction = np.full((*batch, size), last, np.int32), np.zeros((*batch, size))
    kept = np.concatenate([np.zeros((*batch, 1)), np.cumsum(counts, -1)], -1).astype(np.int32)
    for number, trial in enumerate(np.ndindex(batch)):
        own = np.repeat(np.arange(last), counts[trial].astype(int))
        equal = (np.arange(len(own)) - kept[trial][own]) / counts[trial][own]
        interval[trial][: len(own)] = own
        fraction[trial][: len(own)] = equal if fractions is None else fractions[number]
    return Cuts(interval, fraction, kept)


def equal_cuts(times: Data, lengths: Data | None, max_step: Data) -> Cuts:
    """The fewest equal steps no longer than ``max_step``. Padding takes one point a time."""
    gaps, step = gaps_between(times, lengths), np.asarray(max_step, float)
    try:
        gaps, step = np.broadcast_arrays(gaps, step)
    except ValueError:
        raise ValueError(
            f"`max_step` has shape {step.shape}. Give one number, or one for each of the "
            f"{gaps.shape[-1]} intervals between the times."
        ) from None
    if not np.all((step > 0) | ~(gaps > 0)):
        raise ValueError(f'`max_step` must be positive, or "auto", got {max_step!s}.')
    # Rounding must not add a step: a gap of 0.3 is three steps of 0.1, in float32 too.
    finite = np.nan_to_num(np.asarray(times, float), posinf=0.0, neginf=0.0)
    narrow = np.array_equal(finite, finite.astype(np.float32))
    rounding = 2 * float(np.finfo(np.float32 if narrow else float).eps) * np.abs(finite).max()
    with np.errstate(all="ignore"):
        counts = np.ceil((gaps * (1 - 1e-6) - np.minimum(rounding, 0.01 * step)) / step)
    return cuts_at(np.where(gaps == 0, 0.0, np.fmax(counts, 1.0)))


def take_rows(rows: Array, index: np.ndarray) -> Array:
    """``(..., T, k)`` rows at an ``index`` of shape ``(..., G)``."""
    if index.ndim == 1:
        return rows[..., index, :]
    batch = broadcast_batch(times=index.shape[:-1], rows=rows.shape[:-2])
    index = np.broadcast_to(index, (*batch, index.shape[-1]))
    rows = jnp.broadcast_to(rows, (*batch, *rows.shape[-2:]))
    return jnp.take_along_axis(rows, jnp.asarray(index)[..., None], -2)


def _place_rows(rows: Array, cuts: Cuts) -> Array:
    """The sum of the ``(..., T, k)`` rows that fall on each grid point."""
    size, batch = cuts.interval.shape[-1], cuts.kept.shape[:-1]
    if not batch:
        return jnp.zeros((*rows.shape[:-2], size, rows.shape[-1])).at[..., cuts.kept, :].add(rows)
    place = jnp.vectorize(
        lambda own, kept: jnp.zeros((size, own.shape[-1])).at[kept].add(own),
        signature="(t,k),(t)->(g,k)",
    )
    return place(rows, cuts.kept)


def on_grid(schedule: Schedule, cuts: Cuts) -> Schedule:
    """Inputs and forcing are held over their interval; jumps and restarts stay at their times."""
    size = schedule.times.shape[-1]
    if cuts.kept.shape[-1] != size:
        raise Undecided(
            f"the grid was chosen for {cuts.kept.shape[-1]} times, and there are now {size}. For "
            "other times, use the model itself."
        )

    def held(rows: Array) -> Array:
        return rows if rows.shape[-2] == 1 else take_rows(rows, cuts.interval)

    def placed(rows: Array) -> Array:
        rows = jnp.broadcast_to(rows, (*rows.shape[:-2], size, rows.shape[-1]))
        if schedule.lengths is not None:
            rows = jnp.where((jnp.arange(size) < schedule.lengths[..., None])[..., None], rows, 0.0)
        return _place_rows(rows, cuts)

    gaps = take_rows(schedule.dt[..., None], np.minimum(cuts.interval + 1, size - 1))[..., 0]
    times = take_rows(schedule.times[..., None], cuts.interval)[..., 0]
    times += jnp.where(cuts.fraction > 0, gaps * cuts.fraction, 0.0)
    dt = jnp.roll(gaps * cuts.shares, 1, -1).at[..., 0].set(1.0)
    lengths: Numbers | None = cuts.kept[..., -1] + 1
    if schedule.lengths is not None:
        batch = broadcast_batch(times=cuts.kept.shape[:-1], lengths=schedule.lengths.shape)
        last = jnp.broadcast_to(schedule.lengths, batch).astype(int)[..., None] - 1
        lengths = (
            jnp.take_along_axis(jnp.broadcast_to(cuts.kept, (*batch, size)), last, -1)[..., 0] + 1
        )
    elif np.all(lengths == cuts.interval.shape[-1]):
        lengths = None
    rows = jax.tree.map(held, (schedule.inputs, schedule.forcing))
    events = jax.tree.map(placed, (schedule.jumps, schedule.restarts))
    return Schedule(times, dt, None if lengths is None else jnp.asarray(lengths), *rows, *events)


class GridFacts(NamedTuple):
    """What a grid is made from. ``max_step`` is ``None`` if SING is to choose."""

    times: Array | np.ndarray
    lengths: Array | np.ndarray | None
    max_step: Array | np.ndarray | None


def grid_site(name: str) -> str:
    return f"{name}_grid"
