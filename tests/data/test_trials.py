import io
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from numpyro_sing import SINGWarning
from numpyro_sing.data._trials import stack_frame, stack_trials

nan = np.nan
FRAME = pd.DataFrame(
    {
        "seal": ["b", "a", "b"],
        "t": pd.to_datetime(["2020-01-04", "2020-01-02", "2020-01-01"]),
        "y": pd.array([1, 2, None], dtype="Int64"),
    }
)


def test_stack_trials_pads_with_nan():
    padded, lengths = stack_trials([[1, 2, 3], pd.Series([4]), []])
    assert_array_equal(padded, [[1, 2, 3], [4, nan, nan], [nan, nan, nan]])
    assert lengths.tolist() == [3, 1, 0]


@pytest.mark.parametrize(
    ("trials", "message"),
    [([], "no trials"), ([1, 2], "scalar"), ([np.ones((2, 2)), [1]], "Trial 1"), (FRAME, "frame")],
)
def test_stack_trials_refusals(trials, message):
    with pytest.raises(ValueError, match=message):
        stack_trials(trials)


def test_stack_frame_sorts_trials_and_times():
    stacked = stack_frame(FRAME, trial="seal", time="t", columns="y", unit="D")
    assert_array_equal(stacked.times, [[1, nan], [0, 3]])
    assert_array_equal(stacked.values, [[[2], [nan]], [[nan], [1]]])
    assert stacked.lengths.tolist() == [1, 2] and stacked.labels.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.set_index("t"), "no column 't'.*reset_index"),
        (FRAME.assign(seal=["a", None, "b"]), "missing trial labels"),
        (FRAME[:0], "no data"),
        (FRAME.assign(t=[1, None, 2]), "'t' is blank in row 1.*time is missing"),
        (FRAME.assign(t="2020-01-01"), "'2020-01-01' in row 0.*2 more.*to_datetime"),
        (FRAME.assign(y=["1", "<5", "2"]), "'y' has '<5' in row 1.*not a number"),
        (FRAME.assign(y=FRAME.t), "'y'.*not a plain number"),
        (FRAME.set_axis(["seal", "T", " t"], axis=1), r"\['T', ' t'\] each differ"),
        (pd.concat([FRAME, FRAME.t], axis=1), "2 columns named 't'"),
        (pl.LazyFrame({"t": [1]}), "LazyFrame. Call its collect"),
        ({"t": [1]}, "cannot read this builtins.dict"),
    ],
)
def test_stack_frame_refusals(frame, message):
    with pytest.raises(ValueError, match=message):
        stack_frame(frame, trial="seal", time="t", columns=["y"], unit="D")


CLEAN = "animal,day,mass\nRené,3,6.5\nRené,0,5.2\nB7,1,\nB7,10,4.5\n"


@pytest.fixture(params=[pd, pl], ids=["pandas", "polars"])
def library(request):
    return request.param


def stack_text(library, text):
    frame = library.read_csv(io.BytesIO(text.encode()))
    return stack_frame(frame, trial="animal", time="day", columns="mass")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("animal,day,mass", "ANIMAL,Day,mass "),
        CLEAN.replace(",", ", "),
        CLEAN.replace("B7,1,", ",,\n , ,\nB7,1,") + ",,\n",
        CLEAN.replace("B7,1,", "B7,1,NA"),
        CLEAN.replace("B7,1,", "B7,1,."),
        "\ufeff" + CLEAN,
    ],
)
def test_a_table_as_typed_stacks_like_a_clean_one(library, text):
    times, values, lengths, labels = stack_text(library, text)
    assert_array_equal(times, [[1, 10], [0, 3]])
    assert_array_equal(values[..., 0], [[nan, 4.5], [5.2, 6.5]])
    assert lengths.tolist() == [2, 2] and labels.tolist() == ["B7", "René"]


@pytest.mark.parametrize("other", ["RENÉ", "René ", "Rene\u0301", "Ｒené", "René\u00a0"])
def test_labels_that_look_alike_are_named_and_kept_apart(library, other):
    with pytest.warns(SINGWarning, match="'animal' has labels that differ") as caught:
        stacked = stack_text(library, CLEAN.replace("René", other, 1))
    assert all(ascii(label) in str(caught[0].message) for label in (other, "René"))
    assert len(stacked.labels) == 3 and caught[0].filename == __file__


def test_blank_text_stays_a_label_with_a_warning(library):
    with pytest.warns(SINGWarning, match="'animal' is blank in row 2.*trial of its own"):
        assert stack_text(library, CLEAN.replace("B7", ".")).labels.tolist() == [".", "René"]


def test_rows_at_one_time_keep_the_frames_order(library):
    times = np.tile([2, 1], 40)
    frame = library.DataFrame({"id": [1] * 80, "t": times, "y": np.arange(80)})
    stacked = stack_frame(frame, trial="id", time="t", columns="y")
    assert stacked.values.ravel().tolist() == [*range(1, 80, 2), *range(0, 80, 2)]


def test_several_columns_label_a_trial_together(library):
    frame = library.DataFrame({"a": list("yxyx"), "b": [10, 2, 9, 2], "t": [0, 1, 2, 3]})
    stacked = stack_frame(frame, trial=["a", "b"], time="t", columns="t")
    assert stacked.labels.tolist() == [("x", 2), ("y", 9), ("y", 10)]
    assert_array_equal(stacked.times, [[1, 3], [2, nan], [0, nan]])


def test_an_exact_header_wins_and_one_column_does_not_serve_two_names(library):
    frame = library.DataFrame({"id": [1], "T": [37.0], "t": [2.0], "x": [5.0]})
    stacked = stack_frame(frame, trial="id", time="t", columns="T")
    assert stacked.times.item() == 2 and stacked.values.item() == 37
    with pytest.raises(ValueError, match="'x' and 'X' both find"):
        stack_frame(frame, trial="id", time="t", columns=["x", "X"])


def test_categories_keep_their_order_and_floats_their_width():
    order, rest = ["low", "high"], {"t": [0, 1], "y": np.ones(2, np.float32)}
    for frame in (
        pd.DataFrame({"id": pd.Categorical(order[::-1], order), **rest}),
        pl.DataFrame({"id": pl.Series(order[::-1], dtype=pl.Enum(order)), **rest}),
    ):
        stacked = stack_frame(frame, trial="id", time="t", columns="y")
        assert stacked.labels.tolist() == order and stacked.times.tolist() == [[1], [0]]
        assert stacked.values.dtype == np.float32


def test_headers_of_two_levels():
    frame = pd.DataFrame({"id": 1, "t": [0, 0], "y": [1, 3]})
    frame = frame.groupby(["id", "t"]).agg(["min", "max"]).reset_index()
    for columns, expected in [("y", [1, 3]), (("y", "max"), [3]), ([("y", "min")], [1])]:
        stacked = stack_frame(frame, trial="id", time="t", columns=columns)
        assert stacked.values.ravel().tolist() == expected


def test_polars_dates_and_zones():
    frame = pl.DataFrame({"id": 1, "t": np.array(["2021-03-01", "2021-04-01"], "M8[D]"), "y": 1})
    zoned = frame.with_columns(pl.col("t").cast(pl.Datetime).dt.replace_time_zone("Europe/Berlin"))
    for own, unit, last in [(frame, "h", 744), (zoned, "h", 743), (frame, "M", 1), (zoned, "M", 1)]:
        stacked = stack_frame(own, trial="id", time="t", columns="y", unit=unit)
        assert stacked.times.tolist() == [[0, last]]


def test_anomia(data_dir, library):
    frame = library.read_csv(data_dir / "anomia.csv")
    columns = ["anomia", "authoritarianism"]
    stacked = stack_frame(frame, trial="id", time="time", columns=columns)
    assert stacked.labels.tolist() == list(range(1, 2723))
    assert (stacked.times == [0, 1, 2, 4, 6]).all()
    assert_array_equal(stacked.values.reshape(-1, 2), frame[columns].to_numpy())


@pytest.mark.slow
def test_polars_needs_neither_pandas_nor_pyarrow():
    program = """
import sys
sys.modules.update(pandas=None, pyarrow=None)
import numpyro_sing
assert "polars" not in sys.modules
import polars
frame = polars.DataFrame({"ID": "a", "TIME": [0, 1], "DV": [None, "2"], "AMT": [1, None]})
numpyro_sing.stack_frame(frame, trial="ID", time="TIME", columns=["DV", "AMT"])
numpyro_sing.stack_events(frame, 1)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
