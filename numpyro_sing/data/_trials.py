"""Padding trials of unequal length into one array."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ._arrays import as_array
from ._limits import require_memory
from ._marks import with_marks
from ._times import _numeric_times


class _StackedFrame(NamedTuple):
    """Padded trials: times (B, T), values (B, T, N), lengths (B,) and the trials' labels (B,)."""

    times: np.ndarray
    values: np.ndarray
    lengths: np.ndarray
    labels: np.ndarray


def stack_trials(list_of_arrays: Iterable[object]) -> tuple[np.ndarray, np.ndarray]:
    """Stack trials of shapes ``(T_b, ...)``, padding the short ones with NaN.

    Returns:
        ``padded``, floats of shape ``(B, max T_b, ...)``, and ``lengths``, of shape ``(B,)``, for
        ``latent_sde(..., lengths=lengths)``.
    """
    if hasattr(list_of_arrays, "keys"):
        raise ValueError(
            "stack_trials takes a list with one array for each trial. "
            "Pass list(trials.values()) for a dict, or use stack_frame for a data frame."
        )
    trials = [np.asarray(as_array(x, f"Trial {i}")) for i, x in enumerate(list_of_arrays)]
    if not trials:
        raise ValueError("stack_trials got no trials. Pass a list with at least one array.")
    for i, trial in enumerate(trials):
        if trial.ndim == 0:
            raise ValueError(
                f"Trial {i} is a scalar. Pass a list with one array for each trial, time first."
            )
        if trial.shape[1:] != trials[0].shape[1:]:
            raise ValueError(
                f"Trial {i} has shape {trial.shape}, but trial 0 has {trials[0].shape}. Trials may "
                "differ only in their first axis, time; fill absent outputs with NaN."
            )
    lengths = np.array([len(trial) for trial in trials])
    dtype = np.result_type(*{x.dtype if x.dtype.kind == "f" else np.dtype(float) for x in trials})
    shape = (len(trials), int(lengths.max()), *trials[0].shape[1:])
    require_memory(
        dtype.itemsize * np.prod(shape, dtype=float),
        f"A padded array of shape {shape}",
        "Cut the longest trials into pieces, or stack trials of similar length together.",
    )
    padded = np.full(shape, np.nan, dtype)
    for row, trial in zip(padded, trials, strict=True):
        row[: len(trial)] = trial
    return padded, lengths


def stack_frame(
    frame: Any, *, trial: Hashable, time: Hashable, columns: Any, unit: str | None = None
) -> _StackedFrame:
    """Turn a long pandas data frame, with one row for each trial and time, into padded arrays.

    Args:
        frame: the data, in any row order.
        trial: the column that labels the trials.
        time: the column of times: numbers, datetimes or timedeltas.
        columns: the names of the N observed columns, or one name.
        unit: as in :func:`time_grid`. Datetimes and timedeltas count from the earliest in the whole
            frame, so that the trials share one clock.

    Returns:
        A named tuple of ``times`` ``(B, T)``, ``values`` ``(B, T, N)``, both padded with NaN,
        ``lengths`` ``(B,)`` and ``labels`` ``(B,)``. Trials are sorted by label, rows by time.
    """
    if not hasattr(frame, "columns") or not hasattr(frame, "iloc"):
        raise ValueError(
            f"stack_frame takes a pandas DataFrame, not a {type(frame).__name__}. "
            "Convert it to one, or use stack_trials for a list of arrays."
        )
    names = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
    absent = [name for name in (trial, time, *names) if name not in frame.columns]
    if absent:
        raise ValueError(
            f"The frame has no column {', '.join(map(repr, absent))}; it has "
            f"{list(frame.columns)}. If one is in the index, call frame.reset_index() first."
        )
    if len(frame) == 0 or not names:
        raise ValueError("stack_frame got no data. Pass at least one row and one name in columns.")
    codes, labels = frame[trial].factorize(sort=True)
    if (codes < 0).any():
        raise ValueError(f"Column {trial!r} has missing trial labels. Fill or drop those rows.")
    times, clock = _numeric_times(frame[time], f"Column {time!r}", unit)
    times = times.astype(np.float64)
    values = as_array(frame[names], "The frame")

    order = np.lexsort((times, codes))
    repeated = (np.diff(codes[order]) == 0) & (np.diff(times[order]) == 0)
    if repeated.any():
        row = order[repeated.argmax()]
        raise ValueError(
            f"Trial {frame[trial].iloc[row]} has duplicate rows at time {frame[time].iloc[row]}. "
            f"Combine them, as with frame.groupby([{trial!r}, {time!r}], as_index=False).mean(), "
            "or keep repeated observations by indexing the path with time_grid."
        )
    starts = np.flatnonzero(np.diff(codes[order])) + 1
    padded_times, lengths = stack_trials(np.split(times[order], starts))
    padded_values, _ = stack_trials(np.split(values[order], starts))
    return _StackedFrame(
        with_marks(padded_times, clock), padded_values, lengths, np.asarray(labels)
    )
