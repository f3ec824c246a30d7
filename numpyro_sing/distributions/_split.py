"""The probabilities of lying below, at and above a value."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints


class Split(NamedTuple):
    """The three sum to one. Each is kept, because a small one is lost in one minus the others."""

    below: Array
    at: Array
    above: Array

    @classmethod
    def continuous(cls, below: Array, above: Array) -> Split:
        return cls(below, jnp.zeros_like(below), above)

    @classmethod
    def from_tail(cls, tail: Array, at: Array, upper: ArrayLike) -> Split:
        """From the tail above the value where ``upper``, and from that below it elsewhere."""
        return cls(tail, at, 1 - at - tail).mirrored(upper)

    @classmethod
    def of_point(cls, point: ArrayLike, value: Array) -> Split:
        """Of a distribution that is all at one point."""
        return cls(1.0 * (value > point), 1.0 * (value == point), 1.0 * (value < point))

    def where(self, condition: ArrayLike, otherwise: Split) -> Split:
        return Split(*(jnp.where(condition, a, b) for a, b in zip(self, otherwise, strict=True)))

    def mirrored(self, condition: ArrayLike = True) -> Split:
        return Split(self.above, self.at, self.below).where(condition, self)

    def without_atom(self, upward: ArrayLike) -> Split:
        """The split at a value a little higher where ``upward``, and a little lower elsewhere."""
        higher = Split.continuous(self.below + self.at, self.above)
        return higher.where(upward, Split.continuous(self.below, self.at + self.above))


def between(low: Split, high: Split) -> Array:
    """The probability strictly between two values, from whichever tails are smaller."""
    from_below, from_above = high.below - low.below - low.at, low.above - high.above - high.at
    return jnp.maximum(jnp.where(high.below < low.above, from_below, from_above), 0.0)


def bounds_of(support: constraints.Constraint) -> tuple[Array, Array]:
    """The least and the greatest value, which may be infinite."""
    if isinstance(support, type(constraints.boolean)):
        return jnp.zeros(()), jnp.ones(())
    low, high = getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)
    return jnp.asarray(low, float), jnp.asarray(high, float)
