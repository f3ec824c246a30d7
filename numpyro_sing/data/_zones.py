"""The time zones of datetimes, whichever library holds them."""

from __future__ import annotations

import datetime
from zoneinfo import ZoneInfo

import numpy as np


def zone_of(value: object) -> datetime.tzinfo | None:
    """That of the first datetime in an array, a series or nested lists."""
    dtype = getattr(value, "dtype", None)
    if (name := getattr(dtype, "time_zone", None)) is not None:  # polars
        return ZoneInfo(name)
    if (zone := getattr(dtype, "tz", None) or getattr(value, "tzinfo", None)) is not None:
        return zone
    if isinstance(value, list | tuple):
        items = list(value[:1])
    else:
        array = np.asarray(value)
        items = list(array.flat[:1]) if array.dtype.kind == "O" and array.ndim else []
    return zone_of(items[0]) if items else None


def in_zone(stamps: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """Times in UTC, as datetimes of that zone."""
    each = (t.replace(tzinfo=datetime.UTC) for t in stamps.astype("M8[us]").ravel().tolist())
    return np.array([t.astimezone(zone) for t in each], object).reshape(stamps.shape)


def is_bare_offset(zone: datetime.tzinfo) -> bool:
    """Whether it is like ``+01:00``, which does not say what its clocks show in another season."""
    return bool(zone.utcoffset(None))
