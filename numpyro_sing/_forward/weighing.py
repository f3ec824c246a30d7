"""Averaging each number's density and tails over the weighted particles of its stop.

The n-th particles of all stops make one path, on which the whole model is run.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from .._jax import compiled, from_key_bits
from .._model import Problem, Values
from ..distributions import log_densities, position_of
from .numbers import Numbers, entries_of
from .setting import Setting
from .simulation import batches, reading_at, seeds

_LEAST_TAIL = 1e-15  # a probability that float64 can tell from none, eight standard deviations out
_FLOOR = -1e6  # of a log density, so that sums of many stay accurate


class Swarms(NamedTuple):
    """Arrays with a leading axis of particles."""

    paths: Values
    effects: np.ndarray
    logs: np.ndarray  # (N, stops): the log weights
    stops: np.ndarray  # that of each number


class Average:
    """A weighted mean along the first axis of batches, with log weights."""

    def __init__(self) -> None:
        self._top: np.ndarray | float = -np.finfo(float).max
        self._sums, self.count = np.zeros((1, 1)), np.zeros(1, int)

    def add(self, logs: np.ndarray, *parts: np.ndarray) -> None:
        """Entries whose weight is NaN, or whose ``parts`` are, do not count."""
        sound = ~np.isnan(sum(parts, logs))
        logs, self.count = np.where(sound, logs, -np.inf), self.count + sound.sum(0)
        top = np.maximum(self._top, logs.max(0))
        weights, factor = np.exp(logs - top), np.exp(self._top - top)
        each = (weights**2, weights, *(weights * np.where(sound, part, 0.0) for part in parts))
        factors = np.stack([factor**2, *[factor] * (1 + len(parts))])
        self._top, self._sums = top, self._sums * factors + np.stack([own.sum(0) for own in each])

    @property
    def log_total(self) -> np.ndarray:
        return self._top + np.log(self._sums[1])

    @property
    def log_mean(self) -> np.ndarray:
        """Of the weights; NaN if none counts."""
        return self.log_total - np.log(self.count)

    @property
    def size(self) -> np.ndarray:
        """The effective number of draws."""
        return np.nan_to_num(self._sums[1] ** 2 / self._sums[0])

    @property
    def means(self) -> np.ndarray:
        return self._sums[2:] / self._sums[1]


@compiled("names", "in_order", "tails")
def _evaluated(
    problem: Problem,
    values: Values,
    paths: Values,
    effects: Array,
    keys: Array,
    *,
    names: tuple[str, ...],
    in_order: bool,
    tails: bool,
) -> dict[str, tuple[Array, ...]]:
    def one(paths: Values, effects: Array, bits: Array) -> dict[str, tuple[Array, ...]]:
        entries, found = entries_of(reading_at(problem, values, paths, effects)), {}
        for name in names:
            position = position_of(entries[name], from_key_bits(bits)) if tails else ()
            found[name] = log_densities(entries[name], None if in_order else False), *position
        return found

    return jax.vmap(one)(paths, effects, keys)


class Weighing(NamedTuple):
    """The methods give an array for the numbers that are ``wanted``, and NaN for the others."""

    setting: Setting
    numbers: Numbers
    wanted: np.ndarray
    swarms: Swarms
    random: np.random.Generator

    def _averages(self, in_order: bool, tails: bool) -> tuple[np.ndarray, Average, Average]:
        """The order of the numbers; their tails under the prediction; and their densities."""
        problem, numbers, swarms = self.setting.problem, self.numbers, self.swarms
        order = np.flatnonzero(self.wanted)[np.argsort(swarms.stops[self.wanted], kind="stable")]
        stops, before, after = swarms.stops[order], Average(), Average()
        firsts, names = (
            np.searchsorted(stops, stops),
            tuple(n for n, a in numbers.split(self.wanted).items() if a.any()),
        )
        for index, count in batches(problem, len(swarms.logs)):
            own = jax.tree.map(lambda a, index=index: a[index], (swarms.paths, swarms.effects))
            options = {"names": names, "in_order": in_order, "tails": tails}
            found = _evaluated(
                problem, self.setting.values, *own, seeds(self.random, len(index)), **options
            )
            each = zip(*jax.device_get(found).values(), strict=True)
            logs, *parts = (
                numbers.gather(dict(zip(found, a, strict=True)), 1)[:count, order] for a in each
            )
            weights = swarms.logs[index[:count]][:, stops]
            if in_order:
                earlier = np.cumsum(floored := np.fmax(logs, _FLOOR), 1) - floored
                weights = weights + earlier - earlier[:, firsts]
            before.add(weights, *parts)
            if not tails:
                after.add(weights + logs)
        return order, before, after

    def _scattered(self, order: np.ndarray, found: np.ndarray) -> np.ndarray:
        whole = np.full(len(self.wanted), np.nan)
        whole[order] = found
        return whole

    def residuals(self) -> np.ndarray:
        if not self.wanted.any():
            return np.full(len(self.wanted), np.nan)
        order, average, _ = self._averages(True, True)
        below, above = average.means
        tie, share = 1 - below - above, self.random.random(len(order))
        tie = np.where(tie > _LEAST_TAIL, tie, 0.0)
        below, above = (
            np.maximum(p, _LEAST_TAIL) for p in (below + share * tie, above + (1 - share) * tie)
        )
        return self._scattered(order, np.where(below < above, ndtri(below), -ndtri(above)))

    def log_densities(self, in_order: bool) -> tuple[np.ndarray, np.ndarray]:
        """Also the effective number of particles behind each."""
        if not self.wanted.any():
            return (np.full(len(self.wanted), np.nan),) * 2
        order, before, after = self._averages(in_order, False)
        return self._scattered(
            order, np.where(after.count > 0, after.log_total - before.log_total, np.nan)
        ), self._scattered(order, after.size)
