import contextlib
import io
import math
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from numpyro_sing import SINGWarning, TooLargeError, stack_events

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan


@pytest.fixture(params=[pd, pl], ids=["pandas", "polars"])
def stack(request):
    """Stacks a CSV file whose lines are separated by ``|``."""

    def stack(text, num_states=1, covariates=()):
        frame = request.param.read_csv(io.BytesIO(text.replace("|", "\n").encode()))
        return stack_events(frame, num_states, covariates)

    return stack


def test_rows_keep_their_order_and_short_subjects_are_padded(stack):
    data = stack(
        "id,Time,DV,amt,WT|7,0,0,10,.|7,12,3,.,60|7,12,.,5,.|7,12,8,0,62|2,1,0,.,80", 2, ["wt"]
    )
    assert data.labels.tolist() == [7, 2] and data.lengths.tolist() == [4, 1]
    assert_allclose(data.times, [[0, 12, 12, 12], [1, nan, nan, nan]], rtol=1e-9)
    assert data.times[0, 1] == data.times[0, 2] < data.times[0, 3]
    assert_array_equal(data.values, [[nan, 3, nan, 8], [0, nan, nan, nan]])
    assert_array_equal(data.jumps, [[[10, 0], [0, 0], [5, 0], [0, 0]], np.zeros((4, 2))])
    assert_array_equal(data.forcing, np.zeros((2, 4, 2)))
    assert_array_equal(data.covariates["wt"], [[60, 60, 60, 62], [80, 80, 80, 80]])


def test_only_observations_are_read_and_each_names_its_compartment(stack):
    data = stack(
        "ID,TIME,DV,AMT,EVID,MDV,CMT,SS|1,0,9,4,4,1,2,0|1,1,BLQ,.,0,1,2,.|1,2,9,.,2,.,1,0|"
        "1,3,5,.,0,0,2,0|1,3,6,.,0,.,3,0|1,4,.,.,0,0,2,0|1,5,9,7,1,1,0,0|1,6,1,.,.,.,.,.",
        2,
    )
    assert_array_equal(data.values, [[nan, nan, nan, 5, 6, nan, nan, 1]])
    assert data.compartments.tolist() == [[0, 0, 0, 2, 3, 0, 0, 0]]
    assert data.jumps[0].T.tolist() == [[0, 0, 0, 0, 0, 0, 7, 0], [4, 0, 0, 0, 0, 0, 0, 0]]


def test_overlapping_infusions_add_and_end_on_rows_of_their_own(stack):
    data = stack("ID,TIME,DV,AMT,RATE,W|1,0,.,30,10,1|1,1,.,4,1,2|1,2,7,.,.,3|1,5,8,.,.,4", 1, "W")
    assert data.times.tolist() == [[0, 1, 2, 3, 5]] and not data.jumps.any()
    assert data.forcing.ravel().tolist() == [10, 11, 11, 1, 0]
    assert data.covariates["W"].tolist() == [[1, 2, 3, 3, 4]]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("interval", "sample"), [(12, 36), (0.1, 0.3), (0.7, 2.1)])
def test_a_sample_at_the_time_of_an_additional_dose_follows_it_with_a_warning(
    interval, sample, dtype
):
    rows = [[1, 0, nan, 5, interval, 4], [1, sample, 2, 0, 0, 0]]
    frame = pd.DataFrame(rows, columns="ID TIME DV AMT II ADDL".split()).astype(dtype)
    with pytest.warns(SINGWarning, match=f"reading at TIME {sample}, when ADDL.*not a trough"):
        data = stack_events(frame, 1)
    assert_allclose(data.times[0], interval * np.array([0, 1, 2, 3, 3, 4]))
    assert data.times[0, 4] > data.times[0, 3] == sample and data.values[0, 4] == 2
    assert data.jumps.ravel().tolist() == [5, 5, 5, 5, 0, 5]


@pytest.mark.parametrize(
    ("rate", "reading", "warns"),
    [(0, "3,.,.,.,.,2", False), (9, "3,.,.,.,.,1", False), (0, ".,.,.,.,.,1", False)]
    + [(0, f"3,.,.,.,.,{compartment}", True) for compartment in ".13"],
)
def test_that_warning_is_for_readings_that_the_order_may_change(stack, rate, reading, warns):
    with pytest.warns(SINGWarning, match="ADDL") if warns else contextlib.nullcontext():
        stack(f"ID,TIME,DV,AMT,RATE,II,ADDL,CMT|1,0,.,5,{rate},12,1,1|1,12,{reading}", 2)


def test_clock_times_meet_additional_doses_despite_rounding(stack):
    with pytest.warns(SINGWarning, match="ADDL.*1 more"):
        data = stack("ID,TIME,DV,AMT,II,ADDL|1,23:10,.,1,0:01,2|1,23:11,2,.,.,.|1,23:12,2,.,.,.")
    assert data.jumps.ravel().tolist() == [1, 1, 0, 1, 0]
    assert (np.diff(data.times[0]) < 1e-9).tolist() == [False, True, False, True]


def test_dose_and_conc_stand_in_only_for_absent_columns(stack):
    for text in (
        "id,time,dose,conc|1,0,5,.|1,2,0,3",
        "ID,TIME,AMT,DV,DOSE,CONC|1,0,5,.,7,8|1,2,0,3,7,8",
    ):
        data = stack(text)
        assert data.jumps.ravel().tolist() == [5, 0]
        assert_array_equal(data.values, [[nan, 3]])
    with pytest.raises(ValueError, match="'Dose' has 5 in row 1.*dose level.*AMT"):
        stack("ID,TIME,Dose,conc|1,0,5,0|1,2,5,3")


def test_clock_times_count_hours_from_each_subjects_first_row(stack):
    data = stack("ID,TIME,DV,AMT,II,ADDL|1,8:30,.,1,0:30,1|1,14.75,2,.,.,.|2,9:00,1,.,.,.")
    assert_array_equal(data.times, [[0, 0.5, 6.25], [0, nan, nan]])


@pytest.mark.parametrize(
    "text",
    [
        "#ID,TIME,DV,AMT|# a note,,,|1,0,.,5|#1,1,99,.|,,,|1,2,3,.",
        "C,ID,TIME,DV,AMT|C,no,hours,mg/L,mg|.,1,0,.,5|C,1,1,99,.|,1,2,3,.",
        "ID, TIME, DV, AMT, DATE, CENS, DVID|1, 0, ., 5, ., 0, 0|1, 2, 3, ., ., 0, 1",
    ],
)
def test_comments_and_idle_columns_are_skipped(stack, text):
    data = stack(text)
    assert data.labels.tolist() == [1] and data.times.tolist() == [[0, 2]]
    assert_array_equal(data.values, [[nan, 3]])


def test_a_reading_in_a_doses_row_is_not_dropped_in_silence(stack):
    with pytest.warns(SINGWarning, match="'DV' has 3 in row 1.*row of its own"):
        assert np.isnan(stack("ID,TIME,DV,AMT|1,0,0,5|1,1,3,5").values).all()


def test_flags_of_readings_may_go_to_the_model(stack):
    data = stack("ID,TIME,DV,AMT,DVID,CENS|1,0,1,.,1,1|1,0,2,.,2,.", 1, ["dvid", "cens"])
    assert data.covariates["dvid"].tolist() == [[1, 2]]
    assert data.covariates["cens"].tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("extra", "rows", "message"),
    [
        (",SS", "1,0,.,5,0|1,1,.,5,1", "'SS' has 1 in row 1.*Steady-state"),
        (",EVID", "1,0,.,5,1|1,1,.,.,3", "'EVID' has 3 in row 1.*reset"),
        (",EVID", "1,0,.,5,1|1,9,.,.,2|1,0,.,5,4", "'EVID' has 4 in row 2.*reset"),
        (",EVID", "1,0,.,5,101", "EVID must be"),
        (",EVID", "1,0,1,5,0", "'AMT' has 5.*not a dose"),
        (",EVID", "1,0,.,.,1", "'AMT' is blank.*Give its amount"),
        (",MDV", "1,0,1,.,100", "MDV must be"),
        (",RATE", "1,0,.,5,-1", "'RATE' has -1"),
        (",RATE", "1,0,.,5,-2", "'RATE' has -2"),
        (",RATE", "1,0,.,0,3", "'RATE' has 3.*not a dose"),
        (",RATE", "1,100,.,1,1e20", "Subject 1.*lost in rounding"),
        (",DUR", "1,0,.,5,2", "'DUR' has 2.*Set RATE"),
        (",ADDL", "1,0,.,5,2", "'ADDL' has 2.*II"),
        (",ADDL,II", "1,0,.,5,1.5,12", "whole number"),
        (",ADDL,II", "1,0,.,5,-1,12", "whole number"),
        (",ADDL,II", "1,100,.,5,1,1e-20", "II is lost in rounding"),
        (",ADM", "1,0,.,5,1|1,1,.,5,2", "'ADM' has 2 in row 1.*routes"),
        (",CMT", "1,0,.,5,2", "'CMT' has 2.*num_states"),
        (",CMT", "1,0,1,.,-1", "negative CMT"),
        (",CMT", "1,0,.,5,depot", "'depot'.*not a number"),
        (",DATE", "1,8:00,.,5,10/1/86", "'DATE' has '10/1/86'.*Dates"),
        (",DVID", "1,0,1,.,1|1,0,2,.,2", "'DVID' has 2 in row 1.*several outputs"),
        (",CENS", "1,0,1,.,1", "censored"),
        (",C", "1,0,1,.,x", "'C' has 'x'.*C alone"),
        ("", "1,0,.,5|2,0,.,5|1,0,.,5", "'ID' has 1 in row 2.*own ID"),
        ("", "1,0,.,5|C1,1,2,.", "'ID' has 'C1'"),
        ("", "1,0,.,5|.,1,2,.", "'ID' is blank in row 1"),
        ("", "1,2,.,5|,,,|1,1,3,.", "'TIME' has 1.* in row 2.*before"),
        ("", "1,.,.,5", "'TIME' is blank"),
        ("", "1,8:75,.,5", "'8:75'.*hh:mm"),
        ("", "1,0,<0.1,.", "'DV' has '<0.1'.*MDV=1"),
        ("", "1,0,.,-5", "negative"),
        ("", "1,0,.,inf", "finite"),
        ("", "#1,0,.,5", "no data"),
    ],
)
def test_refusals_name_the_cell(stack, extra, rows, message):
    with pytest.raises(ValueError, match=message):
        stack(f"ID,TIME,DV,AMT{extra}|{rows}")


def test_other_refusals(stack):
    with pytest.raises(ValueError, match="no column 'DV', 'AMT'.*Rename"):
        stack("id,time,mg,level|1,0,5,.")
    with pytest.raises(ValueError, match="'W' is blank in row 1.*No row of that subject"):
        stack("ID,TIME,DV,AMT,W|1,0,.,5,3|2,0,.,5,.", 1, ["W"])
    with pytest.raises(ValueError, match="num_states is 0"):
        stack("ID,TIME,DV,AMT|1,0,.,5", 0)
    with pytest.raises(TooLargeError, match="ADDL"):
        stack("ID,TIME,DV,AMT,II,ADDL|1,0,.,5,1,1e15")
    with pytest.raises(ValueError, match="'TIME'.*not a plain number"):
        stack_events(pd.DataFrame({"ID": [1], "TIME": pd.Timestamp(0), "DV": 1, "AMT": 0}), 1)


DECAY = 0.3


def replay(data, subject):
    """The states before each time's jumps, under ``dx = (forcing - DECAY x) dt``."""
    count, states = data.lengths[subject], [np.zeros(data.jumps.shape[-1])]
    for i, step in enumerate(np.diff(data.times[subject, :count])):
        kept = np.exp(-DECAY * step)
        infused = data.forcing[subject, i] * (1 - kept) / DECAY
        states.append((states[-1] + data.jumps[subject, i]) * kept + infused)
    return np.array(states)[np.searchsorted(*[data.times[subject, :count]] * 2)]


def superposed(rows, at):
    """What is left of every dose at row ``at``, with times in exact fractions."""
    total = [0.0, 0.0]
    for row in rows[:at]:
        for k in range(row["ADDL"] + 1 if row["AMT"] else 0):
            since = rows[at]["TIME"] - row["TIME"] - k * row["II"]
            if since > 0 and row["RATE"]:
                run = min(since, Fraction(row["AMT"], row["RATE"]))
                held = row["RATE"] / DECAY * (1 - math.exp(-DECAY * run))
                total[row["CMT"] - 1] += held * math.exp(-DECAY * (since - run))
            elif not row["RATE"] and since >= 0:
                total[row["CMT"] - 1] += row["AMT"] * math.exp(-DECAY * since)
    return total


def tenths(low, high):
    return st.integers(low, high).map(lambda count: Fraction(count, 10))


DOSES = st.fixed_dictionaries(
    {
        "TIME": tenths(0, 12),
        "AMT": st.integers(1, 6),
        "RATE": st.sampled_from([0, 0, 7, 10]),
        "II": tenths(1, 4),
        "ADDL": st.integers(0, 4),
        "CMT": st.integers(1, 2),
    }
)
SAMPLES = tenths(0, 20).map(lambda t: {"TIME": t, "DV": 1, "AMT": 0})


@settings(max_examples=80)
@given(st.lists(st.lists(DOSES | SAMPLES, min_size=1, max_size=10), min_size=1, max_size=3))
def test_the_arrays_give_the_sum_of_each_doses_own_curve(subjects):
    subjects = [sorted(rows, key=lambda row: row["TIME"]) for rows in subjects]
    records = [{"ID": i, "DV": nan} | row for i, rows in enumerate(subjects) for row in rows]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*when ADDL gives a bolus")
        data = stack_events(pd.DataFrame(records).astype(float), 2)
    for i, rows in enumerate(subjects):
        expected = [superposed(rows, at) for at, row in enumerate(rows) if "DV" in row]
        count = data.lengths[i]
        found = replay(data, i)[data.values[i, :count] == 1]
        assert_allclose(found, np.reshape(expected, (-1, 2)), atol=1e-7)

        steps = np.diff(data.times[i, :count])
        given_in_all = data.jumps[i].sum() + steps @ data.forcing[i, : count - 1].sum(-1)
        assert_allclose(given_in_all, sum(r["AMT"] * (1 + r.get("ADDL", 0)) for r in rows))
        assert ((steps < 1e-8) | (steps > 1e-3)).all() and not data.forcing[i, count - 1 :].any()


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_phenobarbital(data_dir, library):
    frame = library.read_csv(data_dir / "phenobarb.csv")
    data = stack_events(frame, 1, ["weight", "apgar"])
    assert len(data.labels) == 59 and data.lengths.sum() == 744
    assert np.count_nonzero(data.jumps) == 589 and np.isfinite(data.values).sum() == 155
    assert_array_equal(data.jumps[np.isfinite(data.times)][:, 0], frame["dose"])
    assert (data.covariates["weight"] == data.covariates["weight"][:, :1]).all()
