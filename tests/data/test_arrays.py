import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from numpyro_sing.data._arrays import as_array, is_array_like

GAPPY = [
    [1, None, 3],
    [1, pd.NA, 3],
    pd.Series([1, None, 3], dtype="Int64"),
    pd.Series([1, None, 3], dtype="Float64"),
    pd.Series([1, None, 3], dtype=object),
    pd.Series([1, None, 3], dtype="category"),
    pd.Index([1, None, 3], dtype="Int32"),
    xr.DataArray([1, np.nan, 3]),
    np.ma.array([1, 2, 3], mask=[0, 1, 0]),
]


@pytest.mark.parametrize("value", GAPPY)
def test_missing_entries_become_nan(value):
    array = as_array(value, "y")
    assert type(array) is np.ndarray and array.dtype == np.float64
    np.testing.assert_array_equal(array, [1, np.nan, 3])
    assert is_array_like(value)


def test_frames_and_lists_of_masked_rows():
    frame = pd.DataFrame({"a": pd.array([1, None], dtype="Int64"), "b": [True, False]})
    rows = [np.ma.array([1, 1]), np.ma.array([5, 0], mask=[1, 0])]
    for value in (frame, rows):
        np.testing.assert_array_equal(as_array(value, "y"), [[1, 1], [np.nan, 0]])


@pytest.mark.float32
@pytest.mark.parametrize(
    ("value", "dtype"),
    [
        ([[1, 2]], np.int64),
        ([True], bool),
        ([1.7e9 + 0.5], np.float64),
        (pd.Series([1], dtype="Int16"), np.int16),
        (pd.Series([True], dtype="boolean"), bool),
        (np.ma.array([1, 2]), np.int64),
        (np.ones(2, np.float32), np.float32),
    ],
)
def test_types_are_kept(value, dtype):
    assert as_array(value, "y").dtype == dtype


def test_tracers_pass_through():
    result = jax.jit(lambda x: as_array([[x, 1.0], [None, 2 * x]], "y"))(jnp.array(2.0))
    np.testing.assert_array_equal(result, [[2, 1], [np.nan, 4]])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([[1, 2], [3]], "ragged.*stack_trials"),
        ([jnp.ones(2), jnp.ones(3)], "ragged"),
        (["1", "2"], "strings"),
        (pd.DataFrame({"a": [1], "name": ["x"]}), "'name'.*strings"),
        (pd.date_range("2020", periods=2, tz="UTC"), "time_grid"),
        (np.array([1], "m8[s]"), "time_grid"),
        ([datetime.date(2020, 1, 1)], "time_grid"),
        ({"a": 1}, "dict"),
        (np.array([1j]), "real numbers"),
    ],
)
def test_refusals(value, message):
    with pytest.raises(ValueError, match=f"^Site y.*{message}"):
        as_array(value, "Site y")
    assert not is_array_like(value)


@pytest.mark.parametrize(
    "value", [1, 2.0, np.float64(1), "a", None, (1, 2), [(1, 2)], [], [[]], [None], len, np.ndarray]
)
def test_other_values_are_not_array_like(value):
    assert not is_array_like(value)
