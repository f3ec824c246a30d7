"""Where observations lie in their distributions, one number at a time."""

from __future__ import annotations

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array
from numpyro.distributions import Distribution

from ._missing import Entries
from ._numbers import is_normal, present, standardised

_SUMMED = 256  # counts up to which a probability is summed, though a distribution function exists
_SIMULATIONS = 16  # for each state, of a distribution that can only be sampled


class Position(NamedTuple):
    """Each component of a vector is taken given those before it."""

    below: Array  # the probability of a lower value
    above: Array  # of a higher one


def _count_at_most(base: Distribution, value: Array) -> Array:
    base = copy.copy(base)
    base._validate_args = False
    shape = jnp.broadcast_shapes(base.batch_shape, value.shape)
    least = getattr(base.support, "lower_bound", 0)

    def summed() -> Array:
        def add(step: Array, total: Array) -> Array:
            count = jnp.asarray(least + step, value.dtype)
            return total + jnp.where(count <= value, jnp.exp(base.log_prob(count)), 0.0)

        return jax.lax.fori_loop(0, jnp.max(value - least).astype(int) + 1, add, jnp.zeros(shape))

    try:
        return jax.lax.cond(
            jnp.max(value) > _SUMMED, lambda: jnp.broadcast_to(base.cdf(1.0 * value), shape), summed
        )
    except NotImplementedError:
        return summed()


def _at_most(base: Distribution, value: Array, key: Array) -> Array:
    if base.is_discrete:
        return _count_at_most(base, value + 0)
    try:
        return base.cdf(value)
    except NotImplementedError:
        shape = jnp.broadcast_shapes(base.batch_shape, value.shape)
        return jnp.mean(base.expand(shape).sample(key, (_SIMULATIONS,)) <= value, 0)


def position_of(entries: Entries, key: Array) -> Position:
    if is_normal(entries.base):
        white = standardised(entries)[0]
        parts = ndtr(white), ndtr(-white)
    else:
        log_prob, at_most = entries.log_prob(), _at_most(entries.base, entries.value, key)
        tie = jnp.exp(log_prob) if entries.base.is_discrete else 0.0
        parts = jnp.maximum(at_most - tie, 0.0), jnp.maximum(1 - at_most, 0.0)
    return Position(*(jnp.where(present(entries), part, 0.0) for part in parts))
