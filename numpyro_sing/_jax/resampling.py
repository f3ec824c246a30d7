"""Systematic resampling."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array


def resample(weights: Array, offset: Array) -> Array:
    """Parents in order, for an ``offset`` in (0, 1). Equal weights change nothing."""
    count, ends = len(weights), jnp.cumsum(weights)
    copies = jnp.floor(ends * (count / ends[-1]) + offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count + 1, jnp.int32).at[copies[:-1]].add(1, mode="drop"))[:count]


def choose_one(log_weights: Array, uniform: Array) -> Array:
    ends = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return jnp.sum(ends[:-1] < uniform * ends[-1], dtype=jnp.int32)
