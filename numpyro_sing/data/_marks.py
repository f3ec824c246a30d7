"""What an array of times remembers of how it was made.

The array stays a plain ``ndarray``. The mark is on its ``base``, which views share and the results
of arithmetic do not.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Clock(NamedTuple):
    """How datetimes or timedeltas were turned into numbers."""

    origin: np.datetime64 | np.timedelta64
    unit: str


class _Marked(np.ndarray):
    clock: Clock | None = None
    has_added_points = False
    span: tuple[float, float] | None = None  # as made; arithmetic in place changes it


def with_marks(
    times: np.ndarray, clock: Clock | None, *, has_added_points: bool = False
) -> np.ndarray:
    """A plain array that remembers its clock, and whether ``time_grid`` added points to it."""
    if clock is None and not has_added_points:
        return times
    owner = _Marked(times.shape, times.dtype)
    owner[...] = times
    owner.clock, owner.has_added_points, owner.span = clock, has_added_points, _span(times)
    return owner.view(np.ndarray)


def find_clocks(leaves: Iterable[object]) -> tuple[Clock, ...]:
    """The distinct clocks of those leaves that were once datetimes or timedeltas."""
    found = []
    for owner in map(_owner, leaves):
        if owner is not None and owner.clock and owner.clock not in found:
            found.append(owner.clock)
    return tuple(found)


def padded_grids(leaves: Iterable[object]) -> list[np.ndarray]:
    """The leaves that are grids to which ``time_grid`` added points, whole or reshaped."""
    return [
        leaf
        for leaf in leaves
        if isinstance(leaf, np.ndarray)
        and (owner := _owner(leaf)) is not None
        and owner.has_added_points
        and (leaf.size, leaf.dtype) == (owner.size, owner.dtype)
        and leaf.flags.c_contiguous
    ]


def _owner(array: object) -> _Marked | None:
    while type(array) is np.ndarray:
        array = array.base
    return array if isinstance(array, _Marked) and array.span == _span(array) else None


def _span(times: np.ndarray) -> tuple[float, float]:
    finite = np.asarray(times)[np.isfinite(times)]
    return float(finite.min(initial=np.inf)), float(finite.max(initial=-np.inf))
