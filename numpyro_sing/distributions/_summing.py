"""Splits from a log density alone, at a cost that does not grow with the value.

Small counts are summed. Otherwise the tail on the side where the density falls is integrated by a
trapezoid rule with a random shift. That is unbiased for any density, and nearly exact for a smooth
one. It is noisy if the tail holds a second mode that is narrow and far away.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._split import Split

LogDensity = Callable[[Array], Array]

_SMALL = 64  # counts up to which an exact sum costs little more than the rule
_MARGIN = 32  # a sum goes to twice the count and this much further, for the upper tail
_ROUNDING = 1e-5  # by which a sum may miss one: JAX's betaln is right to about six digits
_SPENT = 1e-8  # the share of a tail below which its last term shows it to be complete
_SINGLY = 8  # counts at each end of a tail that are added one by one, as spikes lie there
_LARGEST = 1e13  # beyond this count, a difference of log factorials is mostly rounding error
_NODES = 64
_FIRST_NODE = -3.0  # of u, where the distance is exp(u - exp(-u)): 1e-10 of the tail lies before it
_FINEST = 1e-13  # the least distance over which a density may change, and one over the greatest
_HALVINGS = 6  # find that distance within a factor of three
_STRETCHED = 20.0  # the greatest such distance on a stretched line
_REACH = 700.0  # on a stretched line, where its exponential is about to overflow
_SCALES = 1e7  # the reach on a plain line, which leaves out 1e-7 of a tail as heavy as Cauchy's


class _Line(NamedTuple):
    """An interval stretched over the real line, where poles and heavy tails are mild."""

    low: Array
    high: Array

    @property
    def plain(self) -> Array:
        """Whether it was the real line already."""
        return jnp.isinf(self.low) & jnp.isinf(self.high)

    def _choose(self, both: Array, low: Array, high: Array, neither: Array) -> Array:
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return jnp.where(
            has_low, jnp.where(has_high, both, low), jnp.where(has_high, high, neither)
        )

    def place(self, value: Array) -> Array:
        up, down = jnp.log(value - self.low), -jnp.log(self.high - value)
        return self._choose(up + down, up, down, value)

    def value(self, place: Array) -> tuple[Array, Array]:
        """The value at a place, and its derivative."""
        up, down, width = jnp.exp(place), jnp.exp(-place), self.high - self.low
        both = jnp.where(place < 0, self.low + width / (1 + down), self.high - width / (1 + up))
        value = self._choose(both, self.low + up, self.high - down, place)
        return value, self._choose(width / (2 + up + down), up, down, jnp.ones(()))

    def log_density(self, log_prob: LogDensity, place: Array) -> Array:
        value, slope = self.value(place)
        found = log_prob(value) + jnp.log(slope)
        return jnp.where(jnp.isfinite(found), found, jnp.finfo(float).min)


def _descent(log_prob: LogDensity, line: _Line, value: Array) -> tuple[Array, Array]:
    """Whether the density falls upwards, and the distance over which its log changes by one."""
    place, widest = line.place(value), jnp.where(line.plain, 1 / _FINEST, _STRETCHED)
    sides = jnp.arange(-1.0, 2.0).reshape((3,) + (1,) * place.ndim)

    def halve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        near, far, upper = state
        middle = jnp.sqrt(near * far)
        left, here, right = jax.vmap(lambda at: line.log_density(log_prob, at))(
            place + sides * middle
        )
        changed = jnp.maximum(jnp.abs(left - here), jnp.abs(right - here)) > 1
        upper = jnp.where(changed | (far == widest), right < left, upper)
        return jnp.where(changed, near, middle), jnp.where(changed, middle, far), upper

    start = jnp.full_like(place, _FINEST), jnp.full_like(place, widest), place > 0
    near, _, upper = jax.lax.fori_loop(0, _HALVINGS, halve, start)
    return upper, near


def _integral(
    log_prob: LogDensity, line: _Line, start: Array, upper: Array, scale: Array, key: Array
) -> Array:
    """Of the density from ``start`` to the upper or the lower end of the line."""
    place, sign = line.place(start), jnp.where(upper, 1.0, -1.0)
    step = (jnp.log(jnp.where(line.plain, _SCALES, _REACH / scale)) - _FIRST_NODE) / _NODES
    first = _FIRST_NODE + step * jax.random.uniform(key, start.shape)

    def add(node: Array, total: Array) -> Array:
        u = first + step * node
        distance = scale * jnp.exp(u - jnp.exp(-u))
        density = jnp.exp(line.log_density(log_prob, place + sign * distance))
        return total + density * distance * (1 + jnp.exp(-u))

    return step * jax.lax.fori_loop(0, _NODES, add, jnp.zeros_like(start))


def integrated(log_prob: LogDensity, value: Array, low: Array, high: Array, key: Array) -> Split:
    """Of a distribution with no atoms. The value has the shape of the result."""
    line = _Line(low, high)
    upper, scale = _descent(log_prob, line, value)
    tail = _integral(log_prob, line, value, upper, scale, key)
    return Split.from_tail(tail, jnp.zeros_like(tail), upper)


def _small_counts(log_prob: LogDensity, value: Array, low: Array, high: Array) -> Split:
    """Exact where the value is within ``_SMALL`` of the least count."""
    own = value - low
    steps = jnp.max(jnp.where(own <= _SMALL, jnp.minimum(2 * own + _MARGIN, high - low) + 1, 0))

    def add(step: Array, state: tuple[Split, Array]) -> tuple[Split, Array]:
        term = jnp.where(low + step <= high, jnp.exp(log_prob(low + step)), 0.0)
        sides = zip(state[0], Split.of_point(low + step, value), strict=True)
        return Split(*(a + term * side for a, side in sides)), jnp.broadcast_to(term, value.shape)

    zero = jnp.zeros_like(value)
    found, last = jax.lax.fori_loop(0, steps.astype(int), add, (Split(zero, zero, zero), zero))
    rest = 1 - found.below - found.at - found.above
    complete = (low + steps > high) | (rest < _ROUNDING) & (last <= _SPENT * found.above)
    return found._replace(above=found.above + jnp.where(complete, 0.0, jnp.maximum(rest, 0.0)))


def _large_counts(log_prob: LogDensity, value: Array, low: Array, high: Array, key: Array) -> Split:
    """The sum over a tail is the integral of a staircase, with a step for each count."""
    line, largest = _Line(low - 0.5, high + 0.5), jnp.maximum(_LARGEST, 2 * jnp.abs(value))

    def staircase(least: Array, most: Array) -> LogDensity:
        def log_height(x: Array) -> Array:
            count = jnp.round(x)
            inside = (count >= least) & (count <= most) & (jnp.abs(count) <= largest)
            return jnp.where(inside, log_prob(jnp.where(inside, count, value)), -math.inf)

        return log_height

    upper, scale = _descent(staircase(low, high), line, value)
    sign, end = jnp.where(upper, 1.0, -1.0), jnp.where(upper, high, low)

    def add(step: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        near = step <= _SINGLY
        count = jnp.where(near, value + sign * step, end - sign * (step - _SINGLY - 1))
        term = jnp.exp(staircase(low, high)(count))
        fresh = jnp.where(near, step > 0, sign * (count - value) > _SINGLY)
        return jnp.where(step == 0, term, sums[0]), sums[1] + jnp.where(fresh, term, 0.0)

    at, ends = jax.lax.fori_loop(0, 2 * _SINGLY + 1, add, (jnp.zeros_like(value),) * 2)
    inner, start = staircase(low + _SINGLY, high - _SINGLY), value + sign * (_SINGLY + 0.5)
    return Split.from_tail(ends + _integral(inner, line, start, upper, scale, key), at, upper)


def summed(log_prob: LogDensity, value: Array, low: Array, high: Array, key: Array) -> Split:
    """Of a distribution on the whole numbers. The value has the shape of the result."""
    small, exact = value - low <= _SMALL, _small_counts(log_prob, value, low, high)
    return jax.lax.cond(
        jnp.all(small),
        lambda: exact,
        lambda: exact.where(small, _large_counts(log_prob, value, low, high, key)),
    )
