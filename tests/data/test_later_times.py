import numpy as np
import pandas as pd
import polars as pl
import pytest

from numpyro_sing import SINGWarning, stack_frame, time_grid
from numpyro_sing.data import find_clocks, on_clock

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")

NAIVE = pd.date_range("2024-07-01", periods=4, freq="h")
BERLIN, DAY = NAIVE.tz_localize("Europe/Berlin"), pd.Timedelta(days=1)


def hours(fitted, later, origin=None):
    clocks = () if fitted is None else find_clocks([time_grid(fitted, None, unit="h")[0]])
    return on_clock(later, "later", clocks, "h", origin).tolist()[0]


def in_polars(dates):
    return pl.Series(list(dates.to_pydatetime()))


@pytest.mark.parametrize("form", [pd.Index, pd.Series, list, in_polars])
def test_dates_have_a_zone_if_the_fitted_ones_had(form):
    assert hours(form(NAIVE), form(NAIVE + DAY)) == 24
    assert hours(form(BERLIN), form((BERLIN + DAY).tz_convert("Asia/Tokyo"))) == 24
    with pytest.raises(ValueError, match="later has no time zone.*Europe/Berlin.*tz_localize"):
        hours(form(BERLIN), form(NAIVE + DAY))
    with pytest.raises(ValueError, match="fitted times have none.*tz_localize.None"):
        hours(form(NAIVE), form(BERLIN + DAY))
    assert hours(form(NAIVE), form(NAIVE.tz_localize("UTC") + DAY)) == 24


def test_stack_frame_remembers_the_zone():
    frame = pd.DataFrame({"id": 1, "t": BERLIN, "y": 0.0})
    times = stack_frame(frame, trial="id", time="t", columns="y", unit="h").times
    for own in (times, time_grid(times, 0.5)[0]):
        with pytest.raises(ValueError, match="no time zone"):
            on_clock(NAIVE, "later", find_clocks([own]), None, None)


@pytest.mark.parametrize("fitted", [None, NAIVE, BERLIN])
def test_an_origin_with_a_zone_needs_dates_with_one(fitted):
    assert hours(fitted, BERLIN + DAY, "2024-07-01T00:00+02:00") == 24
    with pytest.raises(ValueError, match="later has no time zone"):
        hours(fitted, NAIVE + DAY, BERLIN[0])


def test_an_origin_without_a_zone_is_not_silently_utc():
    assert hours(BERLIN, BERLIN + DAY, "2024-06-30 22:00") == 24
    with pytest.raises(ValueError, match="origin has no time zone"):
        hours(BERLIN, BERLIN + DAY, "2024-07-01")
    with pytest.warns(SINGWarning, match="is read as UTC"):
        assert hours(None, BERLIN + DAY, "2024-07-01") == 22


def test_months_follow_the_calendar_of_the_fitted_zone():
    months = pd.date_range("2024-01-01", periods=8, freq="MS", tz="Europe/Berlin")
    clocks = find_clocks([time_grid(months[:3], None, unit="M")[0]])
    assert on_clock(months[6:].tz_convert("UTC"), "later", clocks, None, None).tolist() == [6, 7]


def test_any_change_in_place_loses_the_clock_whatever_else_has_one():
    times, other = (time_grid(NAIVE, None, unit="h")[0] for _ in range(2))
    times[1:3] += 0.5
    with pytest.raises(ValueError, match="not known.*in place.*unit= and origin="):
        on_clock(NAIVE + DAY, "later", find_clocks([other, times]), None, None)
    assert on_clock(np.array([7.0]), "later", (), None, None) == 7
