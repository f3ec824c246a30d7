"""A time grid that contains the observation times."""

import jax
import numpy as np

from ._arrays import Data
from ._limits import require_memory
from ._marks import with_marks
from ._times import _numeric_step, _numeric_times
from ._trials import _StackedFrame

_BYTES_PER_POINT = 40  # the grid and the temporaries that build it


def time_grid(
    observation_times: Data, max_step: Data, *, unit: str | None = None, origin: Data | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Build an increasing grid through the observation times, with no step over ``max_step``.

    Each gap between observations is split evenly into the fewest steps that will do. Pass the grid
    to ``latent_sde`` and observe ``x[..., index, :]``.

    Args:
        observation_times: numbers, datetimes, periods or timedeltas of any shape, in any order and
            possibly repeated. Times that differ only by rounding error share a point. It may be the
            result of ``stack_frame``, its times, or a list of datetimes for each trial; the padding
            of a short trial gets its last index.
        max_step: the longest step, as a number in the grid's unit, a timedelta or text such as
            ``"6h"``. ``None`` or infinity adds no points.
        unit: the grid's unit, needed for datetimes and timedeltas: ``"Y"``, ``"Q"``, ``"M"``
            (months), ``"W"``, ``"D"``, ``"h"``, ``"m"`` (minutes), ``"s"``, ``"ms"``, ``"us"`` or
            ``"ns"``. The first three follow the local calendar: the origin's day of each month is
            a whole number of months.
        origin: the datetime or timedelta that becomes time zero; by default the earliest. Beside
            times with a time zone, an origin without one is read as UTC, unless the unit follows
            the calendar.

    Returns:
        ``times``, in float64, and ``index``, of the shape of ``observation_times``, such that
        ``times[index]`` are the observation times.
    """
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves([observation_times, max_step])):
        raise ValueError(
            "time_grid got traced values, but the grid's size depends on them. "
            "Call it before the model, and pass in the times and index that it returns."
        )
    if isinstance(observation_times, _StackedFrame):
        observation_times = observation_times.times
    observed, clock = _numeric_times(observation_times, "observation_times", unit, origin)
    step = _numeric_step(max_step, unit or (clock.unit if clock else None))
    if observed.size == 0:
        raise ValueError("observation_times is empty. Pass at least one time.")
    knots, knot_index = _distinct(observed.astype(np.float64).ravel())
    gaps = np.diff(knots)

    precision = np.finfo(observed.dtype if observed.dtype.kind == "f" else np.float64).eps
    rounding = 2 * float(precision) * np.abs(knots).max() + 1e-9 * gaps
    with np.errstate(over="ignore"):
        counts = np.maximum(np.ceil((gaps - np.minimum(rounding, 0.01 * step)) / step), 1)
    require_memory(
        _BYTES_PER_POINT * (counts.sum() + 1),
        f"A time grid of {counts.sum() + 1:.3g} points",
        f"Raise max_step ({step:g}), and check that it is in the unit of the times, "
        f"which span {knots[-1] - knots[0]:g}.",
    )

    counts = counts.astype(np.int64)
    positions = np.concatenate([[0], np.cumsum(counts)])
    gap = np.repeat(np.arange(len(gaps)), counts)
    fraction = (np.arange(positions[-1]) - positions[gap]) / counts[gap]
    times = np.append(knots[gap] + fraction * gaps[gap], knots[-1])
    if not (np.diff(times) > 0).all():
        raise ValueError(
            f"max_step={step:g} is finer than float64 resolves at times near {knots[-1]:g}. "
            "Subtract the first time from observation_times, or raise max_step."
        )
    times = with_marks(times, clock, has_added_points=len(times) > len(knots))
    return times, positions[knot_index].reshape(observed.shape)


def _distinct(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted times that differ by more than rounding, and each time's place among them."""
    unique, inverse = np.unique(times, return_inverse=True)
    tolerance = 2 * np.spacing(np.abs(unique).max()) + 1e-13 * (unique[-1] - unique[0])
    is_new = np.concatenate([[True], np.diff(unique) > tolerance])
    return unique[is_new], (np.cumsum(is_new) - 1)[inverse]
