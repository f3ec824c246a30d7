"""Where observations lie in their distributions, one number at a time."""

from __future__ import annotations

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from jaxtyping import Array
from numpyro.distributions import Distribution

from ..chain import matmul
from ..chain.linalg import cholesky, invert_lower, matvec, transpose
from ._missing import Entries

_SUMMED = 256  # counts up to which a probability is summed, though a distribution function exists
_SIMULATIONS = 16  # for each state, of a distribution that can only be sampled
_JOINTLY_NORMAL = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


class Position(NamedTuple):
    """Each component of a vector is taken given those before it."""

    log_prob: Array
    below: Array  # the probability of a lower value
    above: Array  # of a higher one


def present(entries: Entries) -> Array:
    """Which numbers were observed, in the shape of a ``Position``."""
    rank, shape = entries.base.event_dim, entries.log_prob().shape + entries.base.event_shape
    counted = (
        True
        if entries.counted is None
        else jnp.expand_dims(entries.counted, tuple(range(-rank, 0)))
    )
    return jnp.broadcast_to(counted if entries.gaps is None else counted & ~entries.gaps, shape)


def has_quantiles(base: Distribution) -> bool:
    return not base.event_dim or isinstance(base, _JOINTLY_NORMAL)


def is_normal(base: Distribution) -> bool:
    return type(base) in (dist.Normal, dist.LogNormal, *_JOINTLY_NORMAL)


def standardised(entries: Entries) -> tuple[Array, Array]:
    """Of a distribution that ``is_normal``: independent standard normals, and their log scales."""
    base: Distribution = entries.base
    if not base.event_dim:
        value = jnp.log(entries.value) if type(base) is dist.LogNormal else entries.value
        return (value - base.loc) / base.scale, jnp.log(base.scale)
    gaps = jnp.zeros(base.event_shape, bool) if entries.gaps is None else entries.gaps
    matrix = matmul(base.scale_tril, transpose(base.scale_tril))
    root = cholesky(
        jnp.where(gaps[..., :, None] | gaps[..., None, :], jnp.eye(gaps.shape[-1]), matrix)
    )
    white = matvec(invert_lower(root), jnp.where(gaps, 0.0, entries.value - base.loc))
    return white, jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1))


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
        white, log_scale = standardised(entries)
        parts = -0.5 * white**2 - log_scale, ndtr(white), ndtr(-white)
    else:
        log_prob, at_most = entries.log_prob(), _at_most(entries.base, entries.value, key)
        tie = jnp.exp(log_prob) if entries.base.is_discrete else 0.0
        parts = log_prob, jnp.maximum(at_most - tie, 0.0), jnp.maximum(1 - at_most, 0.0)
    return Position(*(jnp.where(present(entries), part, 0.0) for part in parts))
