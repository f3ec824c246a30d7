"""Reading the columns of a pandas or polars data frame, without importing either."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np

from ._arrays import _DATETIMES, _is_missing, as_array

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

_BLANKS = ("", ".")
_MISSING_NUMBERS = (*_BLANKS, "NA", "N/A")  # pandas reads the last two as NaN; polars keeps them
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))  # a byte-order mark, a space of zero width


class Frame(Protocol):
    """A pandas or polars data frame."""

    @property
    def columns(self) -> Iterable[Hashable]: ...

    def __len__(self) -> int: ...


def loosely(text: str) -> str:
    """``text`` without its case, spaces and choice of Unicode form."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    return "".join(folded.translate(_INVISIBLE).split())


@dataclass(frozen=True)
class Column:
    """Some rows of one column."""

    name: Hashable
    series: pd.Series | pl.Series
    rows: np.ndarray  # their positions in the user's frame

    @cached_property
    def cells(self) -> np.ndarray:
        cells = np.asarray(self.series)
        return cells.astype(object) if cells.dtype.kind in "UT" else cells

    @cached_property
    def text(self) -> dict[int, str]:
        """The cells that hold text, stripped, by their place in ``cells``."""
        cells = self.cells if self.cells.dtype == object else ()
        return {i: cell.strip() for i, cell in enumerate(cells) if isinstance(cell, str)}

    @cached_property
    def blank(self) -> np.ndarray:
        is_null = self.series.isna if hasattr(self.series, "isna") else self.series.is_null
        blank = np.array(is_null(), bool) | self.text_where(_BLANKS.__contains__)
        return blank | np.isnan(self.cells) if self.cells.dtype.kind == "f" else blank

    def text_where(self, test: Callable[[str], object]) -> np.ndarray:
        """Which cells hold text that passes ``test``."""
        found = np.zeros(len(self.rows), bool)
        found[[i for i, text in self.text.items() if test(text)]] = True
        return found

    def ranks(self) -> np.ndarray:
        """Integers that sort as the cells do, or as their categories do."""
        if hasattr(self.series, "factorize"):
            return np.asarray(self.series.factorize(sort=True)[0])
        return np.asarray(self.series.rank("dense"))

    def numbers(
        self,
        remedy: str = "Write a number or leave it blank; give categories numeric codes.",
        parse: Callable[[str], float] = float,
        needed: np.ndarray | None = None,
    ) -> np.ndarray:
        """The cells as numbers, with NaN for blanks. Text is parsed, in the ``needed`` rows."""
        kind, what = self.cells.dtype.kind, f"Column {self.name!r}"
        if kind in "mM" or kind == "O" and any(isinstance(x, _DATETIMES) for x in self.cells):
            self.refuse(~self.blank, f"That is not a plain number. {remedy}")
            return np.full(len(self.rows), np.nan)
        if not self.text:
            return as_array(self.series, what)
        cells, unread = np.where(self.blank, np.nan, self.cells), np.zeros(len(self.rows), bool)
        for i, text in self.text.items():
            try:
                cells[i] = np.nan if text in _MISSING_NUMBERS else parse(text)
            except ValueError:
                cells[i], unread[i] = np.nan, needed is None or needed[i]
        self.refuse(unread, f"That is not a number. {remedy}")
        return as_array(cells, what)

    def locate(self, found: np.ndarray) -> str:
        """Names the first of the ``found`` cells, and counts the others."""
        first, others = int(found.argmax()), int(found.sum()) - 1
        cell = self.cells[first]
        holds = "is blank" if self.blank[first] else f"has {cell!r}" if self.text else f"has {cell}"
        more = f", and {others} more like it" if others else ""
        return f"Column {self.name!r} {holds} in row {self.rows[first]} (counting from 0){more}."

    def refuse(self, faulty: np.ndarray, why: str) -> None:
        """Raise a ValueError that names the first ``faulty`` cell, if there is one."""
        if faulty.any():
            raise ValueError(f"{self.locate(faulty)} {why}")


@dataclass(frozen=True)
class Table:
    """Some rows of a data frame, whose columns are found by name."""

    headers: list[Hashable]
    read: Callable[[int, np.ndarray], pd.Series | pl.Series]  # a column by position, at some rows
    rows: np.ndarray
    stand_ins: Mapping[Hashable, str] = field(default_factory=dict)  # for names that are absent

    @staticmethod
    def of(frame: Frame, caller: str) -> Table:
        kind = type(frame)
        if hasattr(kind, "iloc") and hasattr(kind, "columns"):
            read = _read_pandas
        elif hasattr(kind, "to_series") and hasattr(kind, "get_column"):
            read = _read_polars
        else:
            remedy = "Call its collect() first" if hasattr(kind, "collect") else "Convert it to one"
            raise ValueError(
                f"{caller} takes a data frame of pandas or polars, and cannot read this "
                f"{kind.__module__}.{kind.__name__}. {remedy}, or use stack_trials for a list of "
                "arrays."
            )
        return Table(list(frame.columns), lambda *at: read(frame, *at), np.arange(len(frame)))

    def names(self, given: Hashable | Iterable[Hashable]) -> list[Hashable]:
        """One name or several, as a list. A tuple is one name if it is a header."""
        if isinstance(given, tuple) and given in self.headers:
            return [given]
        return (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )

    def has(self, name: Hashable) -> bool:
        return bool(self._positions(name))

    def has_stand_in(self, name: Hashable) -> bool:
        """Whether ``name`` is found only under its other name."""
        return self.has(name) and not replace(self, stand_ins={}).has(name)

    def require(self, names: Sequence[Hashable]) -> None:
        """Refuse names that find no column, and different names that find the same one."""
        if absent := [name for name in names if not self.has(name)]:
            raise ValueError(
                f"The frame has no column {', '.join(map(repr, absent))}; it has {self.headers}. "
                "Rename its columns or, if one is in the index, call frame.reset_index() first."
            )
        finder: dict[int, Hashable] = {}
        for name in names:
            position = self._positions(name)[0]
            if isinstance(name, str) and finder.setdefault(position, name) != name:
                raise ValueError(
                    f"{finder[position]!r} and {name!r} both find the column "
                    f"{self.headers[position]!r}. Spell each as it is in {self.headers}."
                )

    def at(self, position: int) -> Column:
        return Column(self.headers[position], self.read(position, self.rows), self.rows)

    def columns(self, name: Hashable) -> list[Column]:
        """The columns of that name: several, if it is a repeated header or the top of a level."""
        return [self.at(position) for position in self._positions(name)]

    def column(self, name: Hashable) -> Column:
        first, *others = self.columns(name)
        if others:
            raise ValueError(
                f"The frame has {len(others) + 1} columns named {name!r}. Drop or rename all but "
                "one."
            )
        return first

    def without(self, dropped: np.ndarray) -> Table:
        return replace(self, rows=self.rows[~dropped])

    def without_blank_rows(self, names: Iterable[Hashable]) -> Table:
        """Leave out the rows that are blank in all of these columns."""
        return self.without(np.all([own.blank for n in names for own in self.columns(n)], axis=0))

    def _positions(self, name: Hashable) -> list[int]:
        """Of the headers that equal ``name``; failing that, of the one that does so loosely."""
        exact = [
            i
            for i, header in enumerate(self.headers)
            if (header is name if _is_missing(header) else header == name)
            or (isinstance(header, tuple) and header[:1] == (name,))
        ]
        if exact or not isinstance(name, str):
            return exact
        key = _header_key(name)
        loose = [i for i, own in enumerate(self.headers) if _header_key(own) == key]
        if len(loose) > 1:
            raise ValueError(
                f"The frame has no column {name!r}, and {[self.headers[i] for i in loose]} each "
                "differ from it only in case or spaces. Rename one, or spell the name exactly."
            )
        if not loose and name in self.stand_ins:
            return self._positions(self.stand_ins[name])
        return loose


def _header_key(header: Hashable) -> Hashable:
    """A file's header line may be marked as a comment, as in ``#ID``."""
    return loosely(header).lstrip("#@") if isinstance(header, str) else header


def _read_pandas(frame: Frame, position: int, rows: np.ndarray) -> pd.Series | pl.Series:
    return cast("pd.DataFrame", frame).iloc[:, position].iloc[rows]


def _read_polars(frame: Frame, position: int, rows: np.ndarray) -> pd.Series | pl.Series:
    return cast("pl.DataFrame", frame).to_series(position).gather(rows)
