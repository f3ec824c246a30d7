"""The names of the values in a row of a data frame or a series, and picking values by name."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ._arrays import as_array
from ._tables import Table

Names = tuple[Hashable, ...]


def _is_frame(value: object) -> bool:
    kind = type(value)
    return hasattr(kind, "columns") and (hasattr(kind, "iloc") or hasattr(kind, "get_column"))


def _is_series(value: object) -> bool:
    is_own = any(hasattr(type(value), name) for name in ("iloc", "is_null"))
    return is_own and hasattr(type(value), "to_frame") and not _is_frame(value)


def _row_names(series: object, expected: Names) -> Names | None:
    """The index of a pandas series that is a row of a frame, such as ``frame.iloc[0]``."""
    if not hasattr(type(series), "iloc") or getattr(series, "name", None) in expected:
        return None
    index = getattr(series, "index", ())
    return tuple(index) if len(index) and all(isinstance(label, str) for label in index) else None


def column_names(value: object, expected: Names = ()) -> Names | None:
    """``None`` for what has no names. A series is a column unless text indexes it.

    One that has an ``expected`` name is a column in any case.
    """
    if _is_frame(value):
        return tuple(getattr(value, "columns", ()))
    if not _is_series(value):
        return None
    name = getattr(value, "name", None)
    return _row_names(value, expected) or (None if name in (None, "") else (name,))


def are_numbered(names: Names) -> bool:
    """Whether these are the names that pandas or polars gives the columns of an array."""
    return all(name in (i, f"column_{i}") for i, name in enumerate(names))


def take_columns(value: object, names: Names, what: str) -> np.ndarray:
    """The ``(rows, len(names))`` values of something that has each of these names once."""
    own = column_names(value, names) or ()
    places = [own.index(name) for name in names]
    if not _is_frame(value):
        return np.reshape(as_array(value, what), (-1, len(own)))[:, places]
    table = Table.of(value, what)  # type: ignore[arg-type]
    each = (as_array(table.read(i, table.rows), f"{what} (column {own[i]!r})") for i in places)
    return np.stack(list(each), 1)
