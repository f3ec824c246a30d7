"""Turning datetimes and timedeltas into numbers."""

import contextlib
import datetime
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ._arrays import _DATETIMES, Data, Moment, as_array
from ._marks import Clock, find_clocks
from ._units import elapsed, is_calendar, read_unit, text_in_unit
from ._zones import zone_of


def _numeric_times(
    value: Data, what: str, unit: str | None, origin: Data | Moment | None = None
) -> tuple[np.ndarray, Clock | None]:
    """Finite times as numbers. Datetimes and timedeltas count ``unit`` from ``origin``.

    Rows that are padded with NaN, as those of ``stack_frame``, repeat their last time instead.
    """
    stamps = _as_temporal(value, what)
    if stamps is not None:
        if np.isnat(stamps).any():
            raise _missing_error(what)
        return _counted(value, stamps, what, unit, origin)
    if origin is not None:
        raise ValueError(
            f"origin applies to datetimes and timedeltas, but {what} holds numbers. "
            "Subtract the origin from them instead."
        )
    times = np.asarray(as_array(value, what))
    times = _without_padding(times) if times.ndim > 1 and times.size else times
    if not np.isfinite(times).all():
        raise _missing_error(what)
    return times, next(iter(find_clocks([value])), None)


def _missing_error(what: str) -> ValueError:
    return ValueError(
        f"{what} has missing or infinite entries. Drop the observations that have no time."
    )


def _counted(
    value: object, stamps: np.ndarray, what: str, unit: str | None, origin: object
) -> tuple[np.ndarray, Clock | None]:
    """``stamps``, which are ``value`` in UTC, as numbers. Months follow the local calendar."""
    code = read_unit(unit, f"{what} holds datetimes or timedeltas")
    if not stamps.size:
        return np.empty(0), None
    if is_calendar(code) and (local := _as_temporal(value, what, local=True)) is not None:
        order = np.argsort(stamps, axis=None)
        if np.any(_rises(stamps.flat[order]) != _rises(local.flat[order])):
            raise ValueError(
                f"{what} has local times that run out of order, as when clocks go back, and "
                f"unit={unit!r} follows the local calendar. Convert the times to UTC."
            )
        stamps = local
    start = stamps.min() if origin is None else _origin(origin, stamps, is_calendar(code))
    return elapsed(stamps, np.asarray(start), code, what), Clock(start, code, zone_of(value))


def _rises(stamps: np.ndarray) -> np.ndarray:
    return stamps[1:] > stamps[:-1]


def _without_padding(times: np.ndarray) -> np.ndarray:
    count = np.sum(~np.isnan(times), -1, keepdims=True)
    last = np.take_along_axis(times, np.maximum(count - 1, 0), -1)
    return np.where(np.arange(times.shape[-1]) < count, times, last)


def _numeric_step(max_step: Data | datetime.timedelta | None, unit: str | None) -> float:
    if max_step is None:
        return np.inf
    if isinstance(max_step, str):
        max_step = text_in_unit(max_step, unit)
    step = _as_temporal(max_step, "max_step")
    if step is None:
        step = np.asarray(as_array(max_step, "max_step"))
    elif step.dtype.kind == "m" and not np.isnat(step).any():
        code = read_unit(unit, "max_step is a timedelta")
        step = elapsed(step, np.zeros_like(step), code, "max_step")
    if step.ndim or step.dtype.kind in "mM" or not step > 0:
        raise ValueError(
            f"max_step must be one positive number or timedelta, but is {max_step!r}. "
            "Pass None to add no points between the observations."
        )
    return float(step)


def _origin(origin: object, stamps: np.ndarray, local: bool) -> np.datetime64 | np.timedelta64:
    start = _as_temporal(_parsed(origin) if isinstance(origin, str) else origin, "origin", local)
    if start is None or start.ndim or start.dtype.kind != stamps.dtype.kind or np.isnat(start):
        kind = "datetime, or text such as '2024-03-29'" if stamps.dtype.kind == "M" else "timedelta"
        raise ValueError(f"origin must be one {kind}, like the times, but is {origin!r}.")
    return start.flat[0]


def _parsed(text: str) -> datetime.datetime | np.datetime64 | None:
    """An ISO 8601 date. NumPy alone would read 20240329 as a year, and warn of an offset."""
    text = text.strip()
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"\d{4}(-\d\d){0,2}([T ][\d:.]+)?|today|now", text):
            return np.datetime64(text)
        return datetime.datetime.fromisoformat(text)
    return None


def _as_temporal(value: Any, what: str, local: bool = False) -> np.ndarray | None:
    """A datetime64 or timedelta64 array; None for other content.

    Times with a zone are given in UTC or, if ``local``, as its clocks show them.
    """
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "tz", None) is not None:  # pandas
        zoned = getattr(value, "dt", value)
        value = zoned.tz_localize(None) if local else zoned.tz_convert(None)
    elif local and getattr(dtype, "time_zone", None) is not None:  # polars
        value = value.dt.replace_time_zone(None)
    try:
        array = np.asarray(value)
    except ValueError:
        return _ragged_stamps(value, what, local)
    if array.dtype.kind == "O":
        if any(type(item).__name__ == "Period" for item in array.flat):
            array = np.frompyfunc(lambda item: getattr(item, "start_time", item), 1, 1)(array)
            array = np.asarray(array, object)
        items = [item for item in array.flat if item is not None]
        if not items or not all(isinstance(item, _DATETIMES) for item in items):
            return None
        if len({getattr(item, "tzinfo", None) is None for item in items if item == item}) > 1:
            raise ValueError(
                f"{what} mixes datetimes with and without a time zone. Give all of them one."
            )
        array = np.array([_to_numpy(item, local) for item in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "mM":
        return None
    if np.ma.is_masked(value):
        array = np.where(value.mask, np.array("NaT", array.dtype), array)
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in "YM":
        return array.astype("datetime64[D]")
    return array


def _ragged_stamps(rows: Sequence[Collection[object]], what: str, local: bool) -> np.ndarray | None:
    """Rows of unequal length, of which the short ones repeat their last time."""
    if not all(hasattr(row, "__len__") and len(row) for row in rows):
        return None
    items = np.fromiter((item for row in rows for item in row), object)
    if (stamps := _as_temporal(items, what, local)) is None:
        return None
    lengths = np.array([len(row) for row in rows])[:, None]
    return stamps[lengths.cumsum(0) - lengths + np.minimum(np.arange(lengths.max()), lengths - 1)]


def _to_numpy(item: Any, local: bool) -> np.datetime64 | np.timedelta64:
    if item is None:
        return np.datetime64("NaT", "s")
    if local and getattr(item, "tzinfo", None) is not None:
        item = item.replace(tzinfo=None)
    if hasattr(item, "to_numpy"):
        return item.to_numpy()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, (datetime.timedelta, np.timedelta64)):
        return np.timedelta64(item)
    return np.datetime64(item)
