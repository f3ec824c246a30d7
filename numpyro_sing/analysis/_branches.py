"""Following a profile from the estimate outwards, each maximum starting from those before it.

Distances are in the entry's link. The *depth* of a point is the root of twice its drop from the
peak, so it counts standard errors where the likelihood is Gaussian.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ._entries import Entry
from ._heights import Heights
from ._slices import Slice

_SPACING, _NOISY_SPACING = 0.45, 0.9  # in depth, between knots; noisy ones cost a correction each
_DEEPENING = 0.3  # of the depth, which the spacing grows to far from the peak
_OVERSHOOT, _RETRIES = 2.2, 4  # spacings at which a step is taken again, and how often
_MOST_CHANGE = 2.5  # of a step, from one to the next
_LONGEST = 2.0  # step; over it, what a profile has left to fall towards a bound shrinks sevenfold
_SHORTEST = 1e-3  # of the first step: how closely it finds where the model ceases to be finite
_LEVEL = 1e-3  # nats over the longest step, at which a profile has reached its limit at a bound
# Where a profile that has not fallen is given up: factors of 1e13 from a scale's estimate, which
# may be all but zero, and 1e5 standard errors from any other.
_FURTHEST_LOG, _FURTHEST = 30.0, 12.0
_CLOSE, _CLOSE_ERRORS = 1e-3, 4.0  # depths, and Monte Carlo errors, within which a line is as good
_REFINEMENTS, _LEAST_SHARE = 20, 0.02  # of an interval's end, and of its bracket that each removes


class Knot(NamedTuple):
    link: float
    position: np.ndarray
    value: float = -math.inf
    error: float = 0.0
    doubt: str | None = None


@dataclasses.dataclass(frozen=True)
class Knots:
    """Makes the points of one entry's profile. ``scale`` is a like distance in each coordinate."""

    entry: Entry
    heights: Heights
    scale: np.ndarray

    def at(self, link: float, near: Sequence[Knot]) -> Knot:
        """It starts at the last of the ``near`` knots, or on the line through the last two."""
        starts = [near[-1].position]
        if len(near) > 1 and math.isfinite(near[-2].value):
            one, other = near[-1], near[-2]
            share = (link - one.link) / (other.link - one.link)
            if not self.entry.bounds:
                ends = [self.entry.unlink(own) for own in (link, one.link, other.link)]
                share = (ends[0] - ends[1]) / (ends[2] - ends[1])
            starts.append(one.position + share * (other.position - one.position))
        slices = [own for at in starts if (own := Slice.near(self.entry, link, at, self.scale))]
        if not slices:
            return Knot(link, starts[0])
        if len(slices) > 1:
            slices.sort(key=lambda own: -np.nan_to_num(self.heights.rough(own.base), nan=-np.inf))
        coordinates, value, error, doubt = self.heights.on(slices[0])
        return Knot(link, slices[0].place(coordinates)[0], value, error, doubt)


class Branch:
    """One ``side`` of a profile. Its knots are made when first needed, and are always the same."""

    def __init__(self, knots: Knots, centre: Knot, side: int, standard_error: float) -> None:
        self.knots, self.side, self.made = knots, side, [centre]
        self.end = knots.entry.high if side > 0 else knots.entry.low
        self.spacing = _NOISY_SPACING if centre.error else _SPACING
        self.step = self.first_step = min(self.spacing * standard_error, _LONGEST)
        self.ended = self.is_level = False

    def depth(self, knot: Knot) -> float:
        return math.sqrt(2 * max(self.made[0].value - knot.value, 0.0))

    def _nears_bound(self, knot: Knot) -> bool:
        """Between two bounds, the plateau of the other must not be taken for this one's."""
        return math.isfinite(self.end) and (
            len(self.knots.entry.bounds) == 1 or self.side * knot.link > _LONGEST
        )

    def _extend(self) -> None:
        last, retries = self.made[-1], _RETRIES
        spacing = max(self.spacing, _DEEPENING * self.depth(last))
        while True:
            knot = self.knots.at(last.link + self.side * self.step, self.made)
            gained = abs(self.depth(knot) - self.depth(last))
            retries -= math.isfinite(gained)
            if gained < _OVERSHOOT * spacing or retries < 0:
                break
            if self.step < _SHORTEST * self.first_step:
                break
            self.step /= 2
        self.made.append(knot)
        noise = 2 * math.hypot(knot.error, last.error)
        flat = self.step == _LONGEST and abs(knot.value - last.value) < _LEVEL + noise
        self.is_level = flat and self._nears_bound(last)
        furthest = _FURTHEST_LOG if self.knots.entry.bounds else _FURTHEST
        far = abs(knot.link - self.made[0].link) > furthest
        self.ended = self.is_level or far or not math.isfinite(knot.value)
        change = np.clip(spacing / max(gained, _CLOSE), 1 / _MOST_CHANGE, _MOST_CHANGE)
        self.step = min(self.step * float(change), _LONGEST)

    def _outwards(self) -> Iterator[list[Knot]]:
        """The knots up to each one past the centre."""
        count = 2
        while count <= len(self.made) or not self.ended:
            if count > len(self.made):
                self._extend()
            yield self.made[:count]
            count += 1

    def down_to(self, depth: float) -> list[Knot]:
        """From the centre to the first knot that is so deep, or to the last."""
        return next((own for own in self._outwards() if self.depth(own[-1]) >= depth), self.made)

    def _between(self, link: float, inner: Knot, outer: Knot) -> Knot:
        nearer_outer = abs(link - outer.link) < abs(link - inner.link) and outer.value > -math.inf
        return self.knots.at(link, [inner, outer] if nearer_outer else [outer, inner])

    def at(self, link: float) -> Knot | None:
        """``None`` on a bound at which the profile has no limit."""
        for *_, inner, outer in self._outwards():
            if self.side * (outer.link - link) >= 0:
                return self._between(link, inner, outer)
        if self.is_level:
            return self.made[-1]._replace(link=link)
        finite = [knot for knot in self.made if math.isfinite(knot.value)]
        return self.knots.at(link, finite) if math.isfinite(link) else None

    def crossing(self, depth: float) -> tuple[float, list[Knot]]:
        """The value at which the profile first falls so deep, and the knots that tell it."""
        *within, inner, outer = self.down_to(depth)
        if self.depth(outer) < depth:
            return self.end, [*within, inner, outer]
        for left in reversed(range(_REFINEMENTS)):
            short, over = depth - self.depth(inner), self.depth(outer) - depth
            share = short / (short + over) if math.isfinite(over) else 0.5
            if min(short, over) < _CLOSE + _CLOSE_ERRORS * inner.error or not left:
                break
            share = float(np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE))
            knot = self._between(inner.link + share * (outer.link - inner.link), inner, outer)
            inner, outer = (knot, outer) if self.depth(knot) < depth else (inner, knot)
        link = inner.link + share * (outer.link - inner.link)
        return self.knots.entry.unlink(link), [*within, inner, outer]
