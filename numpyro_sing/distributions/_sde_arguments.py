"""Checking the arguments of ``LatentSDE`` and bringing them to one form."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro.distributions import Distribution
from numpyro.util import not_jax_tracer

from .._jax import as_jax
from .._warnings import SINGWarning, warn
from ..chain import previous
from ..data import Data, Names, as_array, column_names, is_array_like, require_memory
from ._support import hold_last


class Steps(NamedTuple):
    """What the transition into each grid point reads; entry 0 is a finite stand-in.

    Every leaf has shape ``(..., T, k)``, with leading axes that broadcast to the batch.
    """

    start: Array
    dt: Array
    inputs: PyTree
    forcing: Array | None
    jump: Array | None = None
    restart: Array | None = None  # above zero where the accumulated states restart
    scaffold: Array | None = None  # variances that the chain adds to the step's own
    own: PyTree = None  # what a kind of dynamics reads besides, such as a trial's linear drift


class Schedule(NamedTuple):
    """The arguments that have a row for each time, or one for all."""

    times: Array
    dt: Array  # the step into each
    lengths: Array | None
    inputs: PyTree = None
    forcing: Array | None = None
    jumps: Array | None = None
    restarts: Array | None = None

    @property
    def valid(self) -> Array | None:
        """Which times are not padding."""
        if self.lengths is None:
            return None
        return jnp.arange(self.dt.shape[-1]) < self.lengths[..., None]


class Columns(NamedTuple):
    """The last axis of an array of ``inputs``, ``forcing`` or ``jumps``."""

    names: Names | None  # if it was a data frame
    width: int


def read_initial(initial: object) -> Distribution:
    if not isinstance(initial, Distribution):
        raise ValueError(
            f"`initial` must be a NumPyro distribution, got {type(initial).__name__}. For a known "
            "start use dist.Delta(start), and for a roughly known one a narrow normal."
        )
    if not initial.shape() or initial.event_dim > 1:
        raise ValueError(
            f"`initial` has batch shape {initial.batch_shape} and event shape "
            f"{initial.event_shape}, but its draws must end in one axis of size D. For a single "
            "state write dist.Normal(jnp.zeros(1), 1.0)."
        )
    if initial.is_discrete:
        raise ValueError("`initial` is discrete, but states are continuous. Use a continuous one.")
    return initial if initial.event_dim else initial.to_event(1)


def check_lengths(lengths: np.ndarray, size: int) -> None:
    if not np.all((lengths >= 1) & (lengths <= size) & (lengths == np.round(lengths))):
        raise ValueError(
            f"`lengths` must be whole numbers from 1 to the {size} grid points, got {lengths}. "
            "Use the lengths that stack_trials returns."
        )


def check_steps(dt: np.ndarray) -> None:
    bad = ~(np.isfinite(dt) & (dt > 0))
    if not bad.any():
        return
    where = tuple(int(i) for i in np.argwhere(bad)[0])
    if not np.isfinite(dt[where]):
        raise ValueError(
            f"`times` is NaN or infinite at or just before index {where}. Drop such times, or pass "
            "`lengths` if they are padding."
        )
    raise ValueError(
        f"`times` must be strictly increasing, but the step to index {where} is {dt[where]:g}. "
        "They may repeat if `max_step` is given (np.inf adds no steps), and time_grid sorts them. "
        "Pass large times such as Unix epochs as NumPy arrays, since float32 rounds them together."
    )


def read_times(times: Data, lengths: Data | None) -> tuple[Array, Array | None]:
    times = as_array(times, "`times`")
    if times.ndim == 0 or times.shape[-1] == 0:
        raise ValueError(f"`times` must have shape (..., T) with T >= 1, got {times.shape}.")
    require_memory(64 * times.size, f"A grid of {times.size:.3g} points", "Use a coarser grid.")
    if lengths is not None:
        lengths = as_array(lengths, "`lengths`")
        if not_jax_tracer(lengths):
            check_lengths(np.asarray(lengths), times.shape[-1])
        broadcast_batch(times=times.shape[:-1], lengths=lengths.shape)
    return times, lengths


def schedule_of(times: Data, lengths: Data | None, checked: bool, discrete: bool) -> Schedule:
    """Steps between NumPy times are taken in float64, and those between integers unrounded."""
    concrete = not_jax_tracer(times) and not_jax_tracer(lengths)
    xp: ModuleType = np if not_jax_tracer(times) else jnp
    times = xp.asarray(times)
    exact = times if jnp.issubdtype(times.dtype, jnp.signedinteger) else times.astype(float)
    first = xp.where(xp.isfinite(exact[..., :1]), 1.0, np.nan)
    dt = xp.concatenate([first, xp.diff(exact).astype(float)], -1)
    dt = xp.where(xp.isfinite(dt) & (dt >= 0), 1.0, dt) if discrete else dt
    if concrete and checked:
        real = True if lengths is None else np.arange(dt.shape[-1]) < np.asarray(lengths)[..., None]
        check_steps(np.where(real, dt, 1.0))
    return Schedule(*jax.tree.map(jnp.asarray, (times.astype(float), dt, lengths)))


def broadcast_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the trial (batch) shapes do not broadcast: {listed}. Give each argument the same "
            "leading axes, or none."
        ) from None


def _over_time(value: object, what: str, size: int) -> Array:
    array = as_jax(as_array(value, what))
    if array.ndim == 1 and array.shape[0] == size > 1:
        raise ValueError(
            f"{what} has shape {array.shape}, which would be read as {size} values at every time. "
            "Add a last axis for one value a time, [:, None], or a first one for constants."
        )
    array = jnp.atleast_2d(array)
    if array.shape[-2] not in (1, size):
        raise ValueError(
            f"{what} has shape {array.shape}, which does not broadcast to (*batch, {size}, k). "
            "Give one row for each grid point, or shape (*batch, 1, k) for one row a trial."
        )
    return array


def is_one_array(value: object) -> bool:
    if isinstance(value, list) and any(hasattr(item, "shape") for item in value):
        return False
    return is_array_like(value)


def read_amounts(amounts: Data | None, what: str, size: int, dim: int) -> Array | None:
    """``forcing`` or ``jumps``, as ``(..., T, D)`` with any of these axes of length one.

    A jump of NaN is a blank in a table, and so none.
    """
    if amounts is None:
        return None
    amounts = jnp.asarray(as_array(amounts, f"`{what}`"), float)
    amounts = _over_time(amounts[None] if amounts.shape == (dim,) else amounts, f"`{what}`", size)
    if amounts.shape[-1] not in (1, dim):
        raise ValueError(
            f"`{what}` has shape {amounts.shape}, which does not broadcast to "
            f"(*batch, {size}, {dim}). Map inputs to states first: {what}=v @ B.T."
        )
    return jnp.where(jnp.isnan(amounts), 0.0, amounts) if what == "jumps" else amounts


def read_restarts(restarts: Data | None, sums: tuple[int, ...], size: int) -> Array | None:
    """As ``(..., T, 1)`` or ``(1, 1)``: one where the ``sums`` restart, and else zero."""
    if restarts is None:
        return jnp.ones((1, 1)) if sums else None
    if not sums:
        raise ValueError("`restarts` says when sums restart, but `accumulate` names none. Add it.")
    flags = as_array(restarts, "`restarts`")
    numbers = not_jax_tracer(flags) and not np.isin(np.nan_to_num(flags), (0, 1)).all()
    if numbers or flags.shape[-1:] not in ((), (size,)):
        raise ValueError(
            f"`restarts`, of shape {flags.shape}, must be true or false for each of the {size} "
            f"times. For the index that time_grid returns, pass np.isin(np.arange({size}), index)."
        )
    return jnp.asarray(jnp.atleast_1d(flags > 0)[..., None], float)


def warn_of_restarts(site: str) -> None:
    warn(
        f"Site '{site}': the sums in `accumulate` restart at every one of `times`, also at those "
        "that time_grid added. For totals between the given times, pass "
        "restarts=np.isin(np.arange(len(times)), index), or give latent_sde those times and "
        "`max_step`. If every step is meant, pass restarts=True.",
        SINGWarning,
    )


def read_inputs(
    inputs: PyTree, forcing: Data | None, size: int, dim: int
) -> tuple[PyTree, Array | None]:
    """Bring every leaf to shape ``(..., T, k)``, or ``(..., 1, k)`` if it is constant in time."""
    inputs = jax.tree.map(lambda v: _over_time(v, "`inputs`", size), inputs, is_leaf=is_one_array)
    return inputs, read_amounts(forcing, "forcing", size, dim)


def rows_by_label(inputs: PyTree, forcing: Data | None, jumps: Data | None) -> dict[str, Data]:
    """Each of their arrays, under a label such as ``"forcing"`` or ``"inputs['dose']"``."""
    leaves = jax.tree.leaves_with_path(inputs, is_leaf=is_one_array)
    found = {f"inputs{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    amounts = {"forcing": forcing, "jumps": jumps}
    return found | {label: rows for label, rows in amounts.items() if rows is not None}


def read_columns(
    schedule: Schedule, inputs: PyTree, forcing: Data | None, jumps: Data | None
) -> tuple[tuple[str, Columns], ...]:
    """Of each array in ``schedule``, by label, from the arguments that it was made of."""
    given, found = rows_by_label(inputs, forcing, jumps), []
    for label, rows in rows_by_label(schedule.inputs, schedule.forcing, schedule.jumps).items():
        names, width = column_names(given[label]), np.shape(rows)[-1]
        found.append((label, Columns(names if names and len(names) == width else None, width)))
    return tuple(found)


def read_sums(accumulate: int | Sequence[int] | None, dim: int) -> tuple[int, ...]:
    """The states that ``accumulate`` names."""
    listed = () if accumulate is None else np.ravel(np.array(accumulate, object)).tolist()
    whole = all(isinstance(i, int | np.integer) and not isinstance(i, bool) for i in listed)
    if not whole or not all(-dim <= i < dim for i in listed):
        raise ValueError(
            f"`accumulate` is {accumulate!r}. Give indices among the {dim} states, as plain "
            "integers: accumulate=(2,)."
        )
    return tuple(sorted({int(i) % dim for i in listed}))


def read_steps(schedule: Schedule) -> Steps:
    times, dt, _, *rows = schedule
    valid = schedule.valid

    def at_start(array: Array) -> Array:
        if array.shape[-2] == 1:
            return array
        array = previous(array)
        if valid is None:
            return array
        batch = broadcast_batch(lengths=valid.shape[:-1], inputs=array.shape[:-2])
        return hold_last(jnp.broadcast_to(array, (*batch, *array.shape[-2:])), valid)

    dt = dt if valid is None else jnp.where(valid, dt, 1.0)
    if dt.shape[-1] > 1:  # stand-in steps copy a real one, so that they are as harmless
        stand_in = jnp.arange(dt.shape[-1]) == 0
        dt = jnp.where(stand_in if valid is None else stand_in | ~valid, dt[..., 1:2], dt)
    start, *rows = jax.tree.map(at_start, (times[..., None], *rows))
    return Steps(start, dt[..., None], *rows)


def read_observed(path: Data, event_shape: tuple[int, ...], valid: Array | None) -> Array:
    path = as_array(path, "`obs`")
    if path.shape[-2:] != event_shape:
        raise ValueError(
            f"`obs` has shape {path.shape}, but a path ends in shape {event_shape}. Give one row "
            "for each grid point."
        )
    if not_jax_tracer(path) and not_jax_tracer(valid):
        real = True if valid is None else np.asarray(valid)
        if np.any(real & ~np.isfinite(np.asarray(path)).all(-1)):
            raise ValueError(
                "`obs` is not finite everywhere, but stands for the whole path. For a path with "
                "gaps, leave `obs` out and write observe(name, dist.Delta(path), data)."
            )
    if valid is not None:
        batch = broadcast_batch(obs=path.shape[:-2], lengths=valid.shape[:-1])
        path = jnp.broadcast_to(path, batch + event_shape)
    return hold_last(jnp.asarray(path, float), valid)


def check_noise_shape(shape: tuple[int, ...], dim: int) -> None:
    if shape not in ((), (1,), (dim,)) and not (len(shape) == 2 and shape[0] == dim):
        raise ValueError(
            f"the diffusion has shape {shape}, but must be a scalar, ({dim},) scales or a "
            f"({dim}, K) matrix. To vary it by trial or time, pass a callable and `inputs`."
        )


def check_drift_shape(shape: tuple[int, ...], dim: int) -> None:
    if shape != (dim,) and (shape, dim) != ((), 1):
        raise ValueError(
            f"the drift returned shape {shape} for one state of shape ({dim},). It must return "
            f"shape ({dim},); pass per-trial parameters through `inputs`."
        )
