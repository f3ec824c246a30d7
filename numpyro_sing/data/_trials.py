"""Padding trials of unequal length into one array."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ._arrays import as_array
from ._labels import group_rows
from ._limits import require_memory
from ._marks import Clock, with_marks
from ._tables import Column, Frame, Table
from ._times import _as_temporal, _numeric_times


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
    frame: Frame,
    *,
    trial: Hashable | Sequence[Hashable],
    time: Hashable,
    columns: Hashable | Iterable[Hashable],
    unit: str | None = None,
) -> _StackedFrame:
    """Turn a long data frame, with a row for each trial and time, into padded arrays.

    A name also finds a header that differs from it in case or spaces. Blank rows are skipped.

    Args:
        frame: a pandas or polars data frame, in any row order.
        trial: the column that labels the trials, or a list of columns that do so together.
        time: the column of times: numbers, datetimes or timedeltas.
        columns: the names of the N observed columns, or one name.
        unit: as in :func:`time_grid`. Datetimes and timedeltas count from the earliest in the whole
            frame, so that the trials share one clock.

    Returns:
        A named tuple of ``times`` ``(B, T)``, ``values`` ``(B, T, N)``, both padded with NaN,
        ``lengths`` ``(B,)`` and ``labels`` ``(B,)``, which are tuples for several trial columns.
        Trials are sorted by label and rows by time; rows at one time keep the frame's order.
    """
    table = Table.of(frame, "stack_frame")
    keys, names = table.names(trial), table.names(columns)
    if not keys:
        raise ValueError("`trial` is empty. Pass the name of the column that labels the trials.")
    table.require([*keys, time, *names])
    table = table.without_blank_rows([*keys, time, *names])
    if len(table.rows) == 0 or not names:
        raise ValueError("stack_frame got no data. Pass at least one row and one name in columns.")
    codes, labels = group_rows([table.column(key) for key in keys])
    times, clock = _read_times(table.column(time), unit)
    values = np.stack([own.numbers() for name in names for own in table.columns(name)], axis=1)

    order = np.lexsort((times, codes))  # stable
    starts = np.flatnonzero(np.diff(codes[order])) + 1
    padded_times, lengths = stack_trials(np.split(times[order], starts))
    padded_values, _ = stack_trials(np.split(values[order], starts))
    return _StackedFrame(with_marks(padded_times, clock), padded_values, lengths, labels)


def _read_times(column: Column, unit: str | None) -> tuple[np.ndarray, Clock | None]:
    what = f"Column {column.name!r}"
    column.refuse(column.blank, "A time is missing. Fill it, or drop the row.")
    if _as_temporal(column.series, what) is not None:
        return _numeric_times(column.series, what, unit)
    remedy = "Write times as numbers, or parse dates first, as with pandas.to_datetime."
    times = column.numbers(remedy).astype(np.float64)
    column.refuse(~np.isfinite(times), "A time is missing or infinite. Fill it, or drop the row.")
    return times, None
