"""What an array of times remembers of how it was made.

The array stays a plain ``ndarray``. The mark is on its ``base``, which views share and the results
of arithmetic do not. It holds only while the array has the values that it was made with.
"""

import datetime
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._jax import digest


class Clock(NamedTuple):
    """How datetimes or timedeltas were turned into numbers."""

    origin: np.datetime64 | np.timedelta64
    unit: str
    zone: datetime.tzinfo | None = None


class _Marked(np.ndarray):
    clock: Clock | None = None
    has_added_points = False
    as_made: int | None = None  # the digest of its values

    @property
    def is_unchanged(self) -> bool:
        return self.as_made == digest([self])


def with_marks(
    times: np.ndarray, clock: Clock | None, *, has_added_points: bool = False
) -> np.ndarray:
    """A plain array that remembers its clock, and whether ``time_grid`` added points to it."""
    if clock is None and not has_added_points:
        return times
    owner = _Marked(times.shape, times.dtype)
    owner[...] = times
    owner.clock, owner.has_added_points, owner.as_made = clock, has_added_points, digest([owner])
    return owner.view(np.ndarray)


def find_clocks(leaves: Iterable[object]) -> tuple[Clock, ...]:
    """The distinct clocks of those leaves that were once datetimes or timedeltas.

    There are none if any of those was changed in place, since it may be the one that counts.
    """
    found = []
    for owner in map(_owner, leaves):
        if owner is None or owner.clock is None:
            continue
        if not owner.is_unchanged:
            return ()
        if owner.clock not in found:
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
        and owner.is_unchanged
    ]


def _owner(array: object) -> _Marked | None:
    while type(array) is np.ndarray:
        array = array.base
    return array if isinstance(array, _Marked) else None
