"""Putting later dates on the clock of the fitted times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._warnings import SINGWarning, warn
from ._marks import Clock
from ._times import _as_temporal, _numeric_times, _parsed
from ._units import is_calendar, read_unit
from ._zones import in_zone, is_bare_offset, zone_of


def on_clock(value: Any, what: str, known: Sequence[Clock], unit: str | None, origin: Any) -> Any:
    """Datetimes as numbers on the one ``known`` clock, or on that given; numbers as they are."""
    if (stamps := _as_temporal(value, what)) is None:
        return value
    clock, start = known[0] if len(known) == 1 else None, origin
    if clock is not None:
        start = clock.origin if origin is None else origin
        unit = clock.unit if unit is None else unit
    if start is None or unit is None:
        raise ValueError(
            f"{what} holds datetimes or timedeltas, and the clock of the fitted times is not "
            "known: they have one only as time_grid or stack_frame made them, and lose it if they "
            "are copied or changed, in place too. Pass numbers on the scale of the fitted times, "
            "or pass unit= and origin= for that scale; the default origin was the earliest time."
        )
    numbers = _numeric_times(value, what, unit, start)[0]
    if stamps.dtype.kind != "M" or not stamps.size:
        return numbers
    by_calendar = is_calendar(read_unit(unit, what))
    _check_zones(
        value, what, known, _parsed(origin) if isinstance(origin, str) else origin, by_calendar
    )
    if by_calendar and clock and clock.zone and not is_bare_offset(clock.zone):
        return _numeric_times(in_zone(stamps, clock.zone), what, unit, start)[0]
    return numbers


def _is_off_utc(value: object) -> bool:
    """Whether dropping its zone would give other times than converting it to UTC."""
    return bool(np.any(_as_temporal(value, "") != _as_temporal(value, "", local=True)))


def _check_zones(
    value: object, what: str, known: Sequence[Clock], origin: object, by_calendar: bool
) -> None:
    """Dates with a zone can be set against dates without one only by a guess at that zone."""
    dated = [clock for clock in known if clock.origin.dtype.kind == "M"]
    zones = [clock.zone for clock in dated if clock.zone is not None]
    if zone_of(value) is None:
        has_zones = bool(zones) and len(zones) == len(dated)
        if has_zones or (origin is not None and _is_off_utc(origin) and not by_calendar):
            whose = f"the fitted times have {zones[0]}" if has_zones else "origin has one"
            raise ValueError(
                f"{what} has no time zone, but {whose}. Give it the zone that is meant, as with "
                "pandas' tz_localize or polars' dt.replace_time_zone."
            )
    elif zone_of(origin) is None and not by_calendar:
        if dated and not zones and _is_off_utc(value):
            raise ValueError(
                f"{what} has the time zone {zone_of(value)}, but the fitted times have none. Drop "
                "it with tz_localize(None) if they are local times, or with tz_convert(None) if "
                "they are in UTC; or pass origin= with its zone."
            )
        start = None if origin is None else _as_temporal(origin, "origin")
        if start is None or any(start == clock.origin for clock in dated):
            return
        if zones:
            raise ValueError(
                f"origin has no time zone, but the fitted times have {zones[0]}. Give it one, or "
                "leave it out."
            )
        if _is_off_utc(value):
            warn(
                f"origin has no time zone, and is read as UTC beside {what}, which has "
                f"{zone_of(value)}. Give origin the zone that is meant.",
                SINGWarning,
            )
