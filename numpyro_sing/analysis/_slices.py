"""The positions at which one value of a site is held, and coordinates for them.

Under a constraint that binds entries together, such as positive definiteness, they form a curved
surface. Its coordinates are the hyperparameters' own but one, the *pivot*, and a point reaches the
surface from there along a fixed direction.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._entries import Entry

_NEWTON_STEPS, _HALVINGS = 50, 30
# Misses of the link: one that rounding explains, and the most that it may leave close to a bound.
_EXACT, _CLOSE = 1e-12, 1e-5


def _solved(
    entry: Entry, link: float, position: np.ndarray, along: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """By Newton's method, the position and the link's gradient there; NaN if there is none.

    ``along`` turns a gradient into the direction of a step.
    """
    found, gradient = entry.link_at(position)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            if not (miss := abs(link - found)) > _EXACT:
                break
            step = (link - found) * along(gradient) / (along(gradient) @ gradient)
            for share in 0.5 ** np.arange(_HALVINGS if miss > _CLOSE else 1):
                there = entry.link_at(position + share * step)
                if abs(link - there[0]) < miss:
                    position, (found, gradient) = position + share * step, there
                    break
            else:
                break
    return (position, gradient) if abs(link - found) < _CLOSE else (np.nan * position,) * 2


class Slice(NamedTuple):
    entry: Entry
    link: float  # at which the entry is held
    base: np.ndarray  # a position on it
    direction: np.ndarray
    pivot: int

    @classmethod
    def near(cls, entry: Entry, link: float, start: np.ndarray, scale: np.ndarray) -> Slice | None:
        """``scale`` is a like distance in each coordinate."""
        base, gradient = _solved(entry, link, start, lambda gradient: scale**2 * gradient)
        if not (np.isfinite(gradient).all() and gradient.any()):
            return None
        return cls(entry, link, base, scale**2 * gradient, int(np.argmax(scale * abs(gradient))))

    def own(self, array: np.ndarray) -> np.ndarray:
        """Without the pivot."""
        return np.delete(array, self.pivot)

    def place(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position, and its derivative in the ``coordinates``."""
        start = np.insert(coordinates, self.pivot, self.base[self.pivot])
        position, gradient = _solved(self.entry, self.link, start, lambda _: self.direction)
        back = np.outer(self.direction, gradient) / (self.direction @ gradient)
        return position, np.delete(np.eye(len(start)) - back, self.pivot, 1)

    def chart(self, coordinates: np.ndarray) -> np.ndarray:
        """The positions of ``(n, k)`` coordinates."""
        return np.array([self.place(own)[0] for own in coordinates])

    def coordinates(self, position: np.ndarray) -> np.ndarray:
        shift = (position - self.base)[self.pivot] / self.direction[self.pivot]
        return self.own(position - shift * self.direction)
