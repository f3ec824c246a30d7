"""Units of time, of fixed length or of the calendar, and the time elapsed in them."""

import re

import numpy as np

_SECOND = 10**9
_NANOSECONDS = {"W": 604800 * _SECOND, "D": 86400 * _SECOND, "h": 3600 * _SECOND}
_NANOSECONDS |= {"m": 60 * _SECOND, "s": _SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_MONTHS = {"Y": 12, "Q": 3, "M": 1}
_ALIASES = {"d": "D", "H": "h", "min": "m"}
_ALIASES |= {"month": "M", "months": "M", "quarter": "Q", "quarters": "Q"}
_ALIASES |= {"year": "Y", "years": "Y"}
_CHOICES = f"{', '.join(map(repr, _MONTHS | _NANOSECONDS))} ('M' is months, and 'm' minutes)"
_DAY = np.timedelta64(1, "D")


def read_unit(unit: str | None, cause: str) -> str:
    """The code of a user's unit. ``cause`` says why one is needed."""
    if unit is None:
        raise ValueError(
            f"{cause}, so unit is needed: it sets the time scale of the drift and diffusion. "
            f"Pass unit= one of {_CHOICES}."
        )
    code = _ALIASES.get(unit, unit)
    if code not in _NANOSECONDS and code not in _MONTHS:
        raise ValueError(
            f"unit={unit!r} is not a unit of fixed length or of the calendar. "
            f"Pass one of {_CHOICES}."
        )
    return code


def is_calendar(unit: str) -> bool:
    return unit in _MONTHS


def text_in_unit(max_step: str, unit: str | None) -> float:
    """A step such as ``"6h"`` as a number of ``unit``."""
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)?\s*([a-zA-Z]+)\s*", max_step)
    code = read_unit(unit, "max_step has a unit")
    sizes = _MONTHS if is_calendar(code) else _NANOSECONDS
    if not found or (own := _ALIASES.get(found[2], found[2])) not in sizes:
        raise ValueError(
            f"max_step={max_step!r} is not a number followed by one of {tuple(sizes)}, the units "
            f"that convert to {unit!r}: months vary in length. Pass such text, or a plain number."
        )
    return float(found[1] or 1) * (sizes[own] / sizes[code])


def elapsed(stamps: np.ndarray, origin: np.ndarray, unit: str, what: str) -> np.ndarray:
    """The time from ``origin`` to each of some datetimes or timedeltas, none of them NaT."""
    if stamps.dtype.kind == "M" and is_calendar(unit):
        return _months_since(stamps, origin) / _MONTHS[unit]
    if is_calendar(unit):
        raise ValueError(
            f"{what} holds timedeltas, which cannot be counted in unit={unit!r}: months vary in "
            "length. Pass dates or plain numbers, or take a unit of fixed length such as 'D'."
        )
    ticks = _nanoseconds(stamps, what) - _nanoseconds(origin, "origin")
    return np.asarray(ticks / _NANOSECONDS[unit], np.float64)


def _nanoseconds(stamps: np.ndarray, what: str) -> np.ndarray:
    """As Python's integers, since 64 bits of nanoseconds span only 292 years."""
    code, count = np.datetime_data(stamps.dtype)
    if code not in _NANOSECONDS:
        raise ValueError(
            f"{what} has type {stamps.dtype}, whose unit has no fixed length in nanoseconds. "
            "Convert it to days or seconds, or pass plain numbers."
        )
    return stamps.astype(np.int64).astype(object) * (count * _NANOSECONDS[code])


def _months_since(stamps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Whole on the origin's day of each month, and linear in between.

    A month without that day has its last instead. So has every month, if the origin is a last day.
    """
    stamps, origin = stamps.astype("M8[us]"), origin.astype("M8[us]")
    month, day = origin.astype("M8[M]"), origin.astype("M8[D]")

    def last_day(count: np.ndarray | int) -> np.ndarray:
        return (month + np.asarray(count + 1, "m8[M]")).astype("M8[D]") - _DAY

    def after(count: np.ndarray) -> np.ndarray:
        same_day = month + count.astype("m8[M]") + (day - month)
        own = last_day(count) if day == last_day(0) else np.minimum(same_day, last_day(count))
        return own + (origin - day)

    count = (stamps.astype("M8[M]") - month).astype(np.int64)
    count = count - (stamps < after(count))
    return np.asarray(count + (stamps - after(count)) / (after(count + 1) - after(count)))
