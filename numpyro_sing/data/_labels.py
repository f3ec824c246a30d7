"""Grouping a table's rows into trials by their labels."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._warnings import SINGWarning, warn
from ._tables import Column, loosely

_MOST_NAMED = 5  # groups of labels in one warning, which should stay readable


def group_rows(columns: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's trial, and the trials' sorted labels: tuples, if there are several columns."""
    for column in columns:
        _check_blanks(column)
        _warn_of_lookalikes(column)
    codes = np.zeros(len(columns[0].rows), np.int64)
    for ranks in (column.ranks().astype(np.int64) for column in columns):
        combined = codes * (ranks.max() + 1) + ranks
        _, firsts, codes = np.unique(combined, return_index=True, return_inverse=True)
    if len(columns) == 1:
        return codes, columns[0].cells[firsts]
    parts = [_plain(column.cells[firsts]) for column in columns]
    return codes, np.fromiter(zip(*parts, strict=True), object)


def _plain(cells: np.ndarray) -> Iterable[object]:
    return cells if cells.dtype.kind in "mM" else cells.tolist()  # nanoseconds would become ints


def _check_blanks(column: Column) -> None:
    """A null is no label. Blank text can be one, but is more often a cell left unfilled."""
    is_null = column.blank & ~column.text_where(lambda text: True)
    column.refuse(is_null, "Rows with missing trial labels must be filled or dropped.")
    if column.blank.any():
        warn(
            f"{column.locate(column.blank)} That text is taken as the label of a trial of its own. "
            "If those rows belong to other trials, fill their labels in.",
            SINGWarning,
        )


def _warn_of_lookalikes(column: Column) -> None:
    spellings: dict[str, list[object]] = {}
    for label in dict.fromkeys(column.cells if column.text else ()):
        spellings.setdefault(loosely(str(label)), []).append(label)
    if groups := [group for group in spellings.values() if len(group) > 1]:
        named = "; ".join(map(_spelled_out, groups[:_MOST_NAMED]))
        more = f"; and {len(groups) - _MOST_NAMED} more" if len(groups) > _MOST_NAMED else ""
        warn(
            f"Column {column.name!r} has labels that differ only in case, spaces or Unicode form: "
            f"{named}{more}. Each is a trial of its own. If they are one, spell them alike.",
            SINGWarning,
        )


def _spelled_out(labels: list[object]) -> str:
    """With escapes too, since two forms of an accent look the same."""
    shown, escaped = (" and ".join(map(show, labels)) for show in (repr, ascii))
    return shown if shown == escaped else f"{shown} ({escaped})"
