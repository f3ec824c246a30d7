import datetime as dt
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_sing.data._grid import time_grid
from numpyro_sing.data._limits import TooLargeError
from numpyro_sing.data._trials import stack_frame


def test_unsorted_and_repeated_times():
    times, index = time_grid([1.0, 0.0, 1.25, 1.0], 0.5)
    assert times.tolist() == [0, 0.5, 1, 1.25] and index.tolist() == [2, 0, 3, 2]


@given(
    st.lists(st.integers(0, 300), min_size=1, max_size=20),
    st.integers(1, 40),
    st.sampled_from([0.0, -7.0, 1.7e9]),
)
def test_step_counts_agree_with_integer_arithmetic(ticks, step, start):
    observed = start + 0.1 * np.array(ticks)
    times, index = time_grid(observed, 0.1 * step)
    np.testing.assert_array_equal(times[index], observed)
    assert len(times) == 1 + (-(-np.diff(np.unique(ticks)) // step)).sum()
    assert ((np.diff(times) > 0) & (np.diff(times) < 0.1 * step + 1e-6)).all()


def test_rounding_error_adds_no_points():
    times, index = time_grid([0, 0.1 * 3, 0.3], 0.1)
    assert len(times) == 4 and index.tolist() == [0, 3, 3]
    assert len(time_grid(np.arange(100, dtype=np.float32) / 10, 0.1)[0]) == 100


@pytest.mark.parametrize("step", [None, np.inf])
def test_no_step_adds_no_points(step):
    times, index = time_grid([[5, 0], [9, 5]], step)
    assert times.tolist() == [0, 5, 9] and index.tolist() == [[1, 0], [2, 1]]


SPRING = [dt.datetime(2021, 3, 28, hour, tzinfo=ZoneInfo("Europe/Berlin")) for hour in (4, 0)]


@pytest.mark.parametrize(
    "observed",
    [
        SPRING,
        pd.Series(SPRING),
        pd.DatetimeIndex(SPRING),
        list(pd.DatetimeIndex(SPRING)),
        np.array(["2020-01-01T03", "2020-01-01T00"], "M8[ns]"),
        pd.to_timedelta([4, 1], unit="h"),
        [dt.timedelta(hours=3), dt.timedelta(0)],
    ],
)
@pytest.mark.parametrize("step", [1.5, dt.timedelta(minutes=90), pd.Timedelta("90min")])
def test_datetimes_count_elapsed_time(observed, step):
    times, index = time_grid(observed, step, unit="h")
    assert times.tolist() == [0, 1.5, 3] and index.tolist() == [2, 0]


def test_origin():
    months = np.array(["2020-02", "2020-03"], "M8[M]")
    assert time_grid(months, None, unit="D", origin="2020-01-01")[0].tolist() == [31, 60]


@pytest.mark.parametrize(
    ("args", "kwargs", "message"),
    [
        ((SPRING, 1), {}, "unit is needed"),
        ((SPRING, 1), {"unit": "decade"}, "fixed length"),
        ((SPRING, 1), {"unit": "h", "origin": 3}, "origin must be"),
        (([SPRING[0], dt.datetime(2021, 1, 1)], 1), {"unit": "h"}, "time zone"),
        (([SPRING[0], pd.NaT], 1), {"unit": "h"}, "missing"),
        (([0, np.nan], 1), {}, "missing"),
        (([0, 1], 0), {}, "positive"),
        (([], 1), {}, "empty"),
        (([1.7e9, 1.7e9 + 1e-3], 1e-8), {}, "float64"),
    ],
)
def test_refusals(args, kwargs, message):
    with pytest.raises(ValueError, match=message):
        time_grid(*args, **kwargs)


def test_traced_times_are_refused():
    with pytest.raises(ValueError, match="before the model"):
        jax.jit(lambda t: time_grid(t, 1.0))(np.arange(3.0))


def test_absurd_grid_is_refused_with_an_estimate():
    with pytest.raises(TooLargeError, match=r"1e\+13 points needs about 364 TiB.*max_step"):
        time_grid([0, 1e10], 1e-3)


def test_the_padded_times_of_stack_frame_share_one_grid():
    hours = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 12, 24, 6], "h")
    frame = pd.DataFrame({"id": list("aaab"), "t": hours, "y": 1.0})
    stacked = stack_frame(frame, trial="id", time="t", columns="y", unit="D")
    for given_times in (stacked, stacked.times):
        times, index = time_grid(given_times, "6h")
        assert times.tolist() == [0, 0.25, 0.5, 0.75, 1]
        assert index.tolist() == [[0, 2, 4], [1, 1, 1]]


def test_periods_count_from_their_starts():
    months = pd.period_range("2024-01", periods=3, freq="M")
    for periods in (months, pd.Series(months), list(months)):
        assert time_grid(periods, None, unit="D")[0].tolist() == [0, 31, 60]
    with pytest.raises(ValueError, match="not a number followed by one of"):
        time_grid(months, "1 month", unit="D")
