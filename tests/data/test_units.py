import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from numpyro_sing import time_grid
from numpyro_sing.data import find_clocks, on_clock

pytestmark = pytest.mark.filterwarnings("error")
DAYS = pd.to_datetime(["2024-03-30", "2024-03-31"])


def numbers(observed, unit, **kwargs):
    times, index = time_grid(observed, None, unit=unit, **kwargs)
    return times[index].tolist()


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "America/Los_Angeles"])
@pytest.mark.parametrize(
    ("frequency", "unit"),
    [("MS", "M"), ("ME", "months"), ("QS", "Q"), ("QE", "quarter"), ("YS", "Y"), ("YE", "years")],
)
def test_months_quarters_and_years_are_whole_numbers(frequency, unit, zone):
    dates = pd.date_range("1967-04-01", periods=30, freq=frequency, tz=zone)
    for own in (dates, pd.Series(dates), list(dates), dates.to_pydatetime()):
        assert numbers(own, unit) == list(range(30))


def test_periods_and_parts_of_months():
    assert numbers(pd.period_range("1947Q1", periods=3, freq="Q"), "M") == [0, 3, 6]
    dates = pd.to_datetime(["2023-12-17", "2024-02-15", "2024-03-01"])
    assert_allclose(numbers(dates, "M", origin="2024-01"), [-15 / 31, 1 + 14 / 29, 2])
    assert numbers(DAYS, "m") == [0, 1440]


@given(st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1)), st.integers(-50, 50))
def test_months_agree_with_the_offsets_of_pandas(origin, count):
    origin = pd.Timestamp(origin)
    offset = pd.offsets.MonthEnd if origin.is_month_end else lambda n: pd.DateOffset(months=n)
    first, second = origin + offset(count), origin + offset(count + 1)
    found = numbers([first, first + (second - first) / 4, second], "M", origin=origin)
    assert_allclose(found, count + np.array([0, 0.25, 1]), atol=1e-12)


def test_a_forecast_counts_months_on_the_clock_of_the_fit():
    times, _ = time_grid(pd.date_range("2020-01-01", periods=3, freq="QS"), "1 month", unit="Q")
    assert_allclose(times, np.arange(7) / 3)
    later = pd.to_datetime(["2021-01-01", "2021-04-01"])
    assert on_clock(later, "later", find_clocks([times]), None, None).tolist() == [4, 5]


def test_centuries_of_nanoseconds_do_not_overflow():
    dates = pd.to_datetime(["1700-01-01", "2020-01-01"]).as_unit("ns")
    days = [(date.date() - dt.date(1500, 1, 1)).days for date in dates]
    assert numbers(dates, "D") == [0, days[1] - days[0]]
    assert numbers(dates, "D", origin="1500-01-01") == days
    assert numbers(dates, "M") == [0, 320 * 12]


@pytest.mark.parametrize(
    "origin",
    ["20240329", "2024-03-29", "2024-03-29 00:00", "2024-03-29T01:00+01:00", "20240329T00Z"],
)
def test_an_origin_as_text(origin):
    assert numbers(DAYS, "D", origin=origin) == [1, 2]


def test_trials_of_unequal_length_repeat_their_last_time():
    assert numbers([DAYS[:1], DAYS, pd.Series(DAYS[1:])], "D") == [[0, 0], [0, 1], [1, 1]]


AUTUMN = pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("observed", "step", "kwargs", "message"),
    [
        (DAYS - DAYS[0], None, {"unit": "M"}, "timedeltas.*months vary"),
        (DAYS, dt.timedelta(1), {"unit": "M"}, "max_step.*months vary"),
        (DAYS, "1D", {"unit": "M"}, "months vary"),
        (DAYS, "1M", {"unit": "D"}, "months vary"),
        (DAYS, np.timedelta64(1, "M"), {"unit": "D"}, "no fixed length"),
        (DAYS, np.timedelta64("NaT", "s"), {"unit": "D"}, "positive"),
        (DAYS, None, {"unit": "D", "origin": "29/03/2024"}, "origin must be"),
        (DAYS, None, {"unit": "D", "origin": "202403"}, "origin must be"),
        (AUTUMN, None, {"unit": "M"}, "clocks go back"),
    ],
)
def test_refusals(observed, step, kwargs, message):
    with pytest.raises(ValueError, match=message):
        time_grid(observed, step, **kwargs)
