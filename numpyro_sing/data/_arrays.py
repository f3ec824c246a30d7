"""Turning the containers that users hold into arrays with NaN for missing entries."""

import datetime
import decimal
import numbers
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._jax import Numbers

if TYPE_CHECKING:
    import pandas

_DATETIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)

Moment = datetime.date | np.datetime64 | str
Data = ArrayLike  # what a user may give for an array: also a list, a table or a masked array


def as_array(value: object, what: str) -> Any:
    """Convert ``value`` to a numeric array in which NaN marks a missing entry.

    JAX arrays, tracers and lists that hold them give a JAX array. Everything else (numbers, lists,
    pandas and xarray objects, masked arrays) gives a NumPy array. Integers and booleans keep their
    type unless an entry is missing, and floats keep their width.

    Raises:
        ValueError: for ragged lists, text and datetimes. The message starts with ``what``.
    """
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, (list, tuple)):
        return _from_sequence(value, what)
    if isinstance(value, np.ma.MaskedArray):
        return _from_masked(value, what)
    if _is_pandas(value):
        return _from_pandas(value, what)
    if value is None:
        raise ValueError(f"{what} is None. Pass an array of numbers, with NaN for missing entries.")
    return _numeric(np.asarray(value), what)


def is_array_like(value: object) -> bool:
    """Whether ``value`` is a container of numbers that :func:`as_array` converts faithfully.

    Python and NumPy scalars, strings, dicts, tuples, empty or ragged lists and tables with text
    or datetime columns are not.
    """
    if isinstance(value, jax.Array):
        return True
    if isinstance(value, list):
        if not _holds_only_arrays(value) or not jax.tree.leaves(value):
            return False
    elif isinstance(value, (np.generic, type)) or not hasattr(value, "__array__"):
        return False
    try:
        array = as_array(value, "value")
    except (ValueError, TypeError):
        return False
    return array.size > 0 or not isinstance(value, list)


def _holds_only_arrays(items: list) -> bool:
    """Tuples inside a list are records, whose meaning an array would lose."""
    return all(
        _holds_only_arrays(item) if isinstance(item, list) else not isinstance(item, (tuple, dict))
        for item in items
    )


def _is_pandas(value: object) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "isna")


def _is_missing(item: object) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _from_sequence(items: list | tuple, what: str) -> Numbers:
    if set(map(type, items)) <= {int, float, bool}:
        return _numeric(np.asarray(items), what)
    rows = [np.asarray(np.nan) if _is_missing(item) else as_array(item, what) for item in items]
    shapes = list(dict.fromkeys(row.shape for row in rows))
    if len(shapes) > 1:
        raise ValueError(
            f"{what} is ragged: it has entries of shapes {shapes[0]} and {shapes[1]}. "
            "Pad trials of unequal length with stack_trials, and pass on the lengths it returns."
        )
    if any(isinstance(row, jax.Array) for row in rows):
        return jnp.stack(rows)
    return np.stack(rows)


def _from_masked(value: np.ma.MaskedArray, what: str) -> np.ndarray:
    data, mask = _numeric(np.asarray(value.data), what), np.ma.getmaskarray(value)
    return np.where(mask, np.nan, data) if mask.any() else data


def _from_pandas(value: "pandas.Series | pandas.DataFrame", what: str) -> np.ndarray:
    if value.ndim == 2:
        columns = [
            _from_pandas(column, f"{what} (column {name!r})") for name, column in value.items()
        ]
        return np.stack(columns, axis=1) if columns else np.empty(value.shape)
    dtype = getattr(value.dtype, "numpy_dtype", None)
    if dtype is None or dtype.kind not in "biuf":
        return _numeric(np.asarray(value), what)
    if not value.isna().any():
        return value.to_numpy(dtype=dtype)
    return value.to_numpy(dtype=dtype if dtype.kind == "f" else np.float64, na_value=np.nan)


def _numeric(array: np.ndarray, what: str) -> np.ndarray:
    kind = array.dtype.kind
    if kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if kind == "O":
        return _from_objects(array, what)
    if kind in "mM":
        raise _datetime_error(what)
    if kind in "SUT":
        raise _text_error(what)
    raise ValueError(f"{what} has type {array.dtype}. Pass real numbers, one to an entry.")


def _from_objects(array: np.ndarray, what: str) -> np.ndarray:
    items: list[object] = []
    for item in array.flat:
        if _is_missing(item):
            items.append(np.nan)
        elif isinstance(item, _DATETIMES):
            raise _datetime_error(what)
        elif isinstance(item, (str, bytes)):
            raise _text_error(what)
        elif isinstance(item, (numbers.Integral, np.bool_)) and abs(int(item)) < 2**63:
            items.append(item)
        elif isinstance(item, (numbers.Real, decimal.Decimal)):
            items.append(float(item))
        elif isinstance(item, (list, tuple, np.ndarray, jax.Array)):
            return np.asarray(_from_sequence(array.tolist(), what))
        else:
            raise ValueError(
                f"{what} holds an object of type {type(item).__name__}. "
                "Pass an array of real numbers, with NaN for missing entries."
            )
    return np.asarray(items).reshape(array.shape)


def _datetime_error(what: str) -> ValueError:
    return ValueError(
        f"{what} holds datetimes or timedeltas, which have no scale until a unit is chosen. "
        "Convert them with time_grid(observation_times, max_step, unit='h') or another unit."
    )


def _text_error(what: str) -> ValueError:
    return ValueError(
        f"{what} holds strings. Convert them to numbers, with NaN for missing entries, or leave "
        "the text columns out. Dates go through pandas.to_datetime and then time_grid."
    )
