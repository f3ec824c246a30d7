import numpy as np
import pandas as pd
import pytest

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
    np.testing.assert_array_equal(padded, [[1, 2, 3], [4, nan, nan], [nan, nan, nan]])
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
    np.testing.assert_array_equal(stacked.times, [[1, nan], [0, 3]])
    np.testing.assert_array_equal(stacked.values, [[[2], [nan]], [[nan], [1]]])
    assert stacked.lengths.tolist() == [1, 2] and stacked.labels.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([FRAME, FRAME[:1]]), "Trial b has duplicate rows at time 2020-01-04"),
        (FRAME.set_index("t"), "no column 't'.*reset_index"),
        (FRAME.assign(seal=["a", None, "b"]), "missing trial labels"),
        (FRAME[:0], "no data"),
    ],
)
def test_stack_frame_refusals(frame, message):
    with pytest.raises(ValueError, match=message):
        stack_frame(frame, trial="seal", time="t", columns=["y"], unit="D")
