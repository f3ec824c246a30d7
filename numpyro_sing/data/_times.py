"""Turning datetimes and timedeltas into numbers."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._arrays import _DATETIMES, as_array
from ._marks import Clock, find_clocks

_UNITS = ("W", "D", "h", "m", "s", "ms", "us", "ns")
_ALIASES = {"d": "D", "H": "h", "min": "m"}


def on_clock(value: Any, what: str, known: Sequence[Clock], unit: str | None, origin: Any) -> Any:
    """Datetimes as numbers on the one ``known`` clock, or on that given; numbers as they are."""
    if _as_temporal(value, what) is None:
        return value
    if len(known) == 1:
        origin, unit = (
            own if given is None else given
            for own, given in zip(known[0], (origin, unit), strict=True)
        )
    if origin is None or unit is None:
        raise ValueError(
            f"{what} holds datetimes or timedeltas, and the clock of the fitted times is not "
            "known. Pass unit= and origin=, as time_grid had them; its default origin is the "
            "earliest time."
        )
    return _numeric_times(value, what, unit, origin)[0]


def _numeric_times(
    value: Any, what: str, unit: str | None, origin: Any = None
) -> tuple[np.ndarray, Clock | None]:
    """Finite times as numbers. Datetimes and timedeltas count ``unit`` from ``origin``.

    Rows that are padded with NaN, as those of ``stack_frame``, repeat their last time instead.
    """
    stamps = _as_temporal(value, what)
    if stamps is None:
        if origin is not None:
            raise ValueError(
                f"origin applies to datetimes and timedeltas, but {what} holds numbers. "
                "Subtract the origin from them instead."
            )
        times, clock = np.asarray(as_array(value, what)), next(iter(find_clocks([value])), None)
        times = _without_padding(times) if times.ndim > 1 and times.size else times
    else:
        tick = _tick(unit, f"{what} holds datetimes or timedeltas")
        start = _origin(origin, stamps)
        times = np.asarray((stamps - start) / tick if stamps.size else np.empty(0))
        clock = Clock(start, str(unit))
    if not np.isfinite(times).all():
        raise ValueError(
            f"{what} has missing or infinite entries. Drop the observations that have no time."
        )
    return times, clock


def _without_padding(times: np.ndarray) -> np.ndarray:
    count = np.sum(~np.isnan(times), -1, keepdims=True)
    last = np.take_along_axis(times, np.maximum(count - 1, 0), -1)
    return np.where(np.arange(times.shape[-1]) < count, times, last)


def _numeric_step(max_step: Any, unit: str | None) -> float:
    if max_step is None:
        return np.inf
    if isinstance(max_step, str):
        if (
            not (found := re.fullmatch(r"\s*(\d*\.?\d*)\s*([a-zA-Z]+)\s*", max_step))
            or _ALIASES.get(found[2], found[2]) not in _UNITS
        ):
            raise ValueError(f"max_step={max_step!r} is not a number followed by one of {_UNITS}.")
        max_step = float(found[1] or 1) * (_tick(found[2], "") / _tick(unit, "max_step has a unit"))
    step = _as_temporal(max_step, "max_step")
    if step is None:
        step = np.asarray(as_array(max_step, "max_step"))
    elif step.dtype.kind == "m":
        step = np.asarray(step / _tick(unit, "max_step is a timedelta"))
    if step.ndim or step.dtype.kind == "M" or not step > 0:
        raise ValueError(
            f"max_step must be one positive number or timedelta, but is {max_step!r}. "
            "Pass None to add no points between the observations."
        )
    return float(step)


def _tick(unit: str | None, cause: str) -> np.timedelta64:
    if unit is None:
        raise ValueError(
            f"{cause}, so unit is needed: it sets the time scale of the drift and diffusion. "
            f"Pass unit= one of {', '.join(map(repr, _UNITS))}."
        )
    code: Any = _ALIASES.get(unit, unit)
    if code not in _UNITS:
        raise ValueError(
            f"unit={unit!r} is not a unit of fixed length. "
            f"Pass one of {', '.join(map(repr, _UNITS))} ('m' is minutes)."
        )
    return np.timedelta64(1, code)


def _origin(origin: Any, stamps: np.ndarray) -> Any:
    if origin is None:
        return stamps.min() if stamps.size else None
    start = _as_temporal(np.datetime64(origin) if isinstance(origin, str) else origin, "origin")
    if start is None or start.ndim or start.dtype.kind != stamps.dtype.kind or np.isnat(start):
        kind = "datetime" if stamps.dtype.kind == "M" else "timedelta"
        raise ValueError(f"origin must be one {kind}, like the times, but is {origin!r}.")
    return start


def _as_temporal(value: Any, what: str) -> np.ndarray | None:
    """A datetime64 (in UTC, given a time zone) or timedelta64 array; None for other content."""
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:
        value = getattr(value, "dt", value).tz_convert(None)
    try:
        array = np.asarray(value)
    except ValueError:
        return None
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
        array = np.array([_to_numpy(item) for item in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "mM":
        return None
    if np.ma.is_masked(value):
        array = np.where(value.mask, np.array("NaT", array.dtype), array)
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in "YM":
        return array.astype("datetime64[D]")
    return array


def _to_numpy(item: Any) -> Any:
    if item is None:
        return np.datetime64("NaT", "s")
    if hasattr(item, "to_numpy"):
        return item.to_numpy()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, (datetime.timedelta, np.timedelta64)):
        return np.timedelta64(item)
    return np.datetime64(item)
