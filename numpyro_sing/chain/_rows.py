"""Algebra on one matrix as loops over its rows, for a CPU and sizes too large to write out.

XLA would fuse a product with the transposes and sums around it, into code that is not vectorised.
A loop is a wall to fusion. None of these calls a library, so all can be part of native code.
"""

import functools
import operator

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_LANES = 4  # float64 numbers in a vector


def _widened(a: Float[Array, "M N"]) -> Array:
    """With rows of whole vectors."""
    return jnp.pad(a, [(0, 0), (0, -a.shape[1] % _LANES)])


def _combined(weights: Float[Array, " K"], rows: Float[Array, "K N"]) -> Float[Array, " N"]:
    return functools.reduce(operator.add, (weights[k] * rows[k] for k in range(len(rows))))


def _inverse_root(pivot: Array) -> Array:
    return 1 / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))


def product(a: Float[Array, "M K"], b: Float[Array, "K N"]) -> Float[Array, "M N"]:
    wide = _widened(b)
    return lax.map(lambda row: _combined(row, wide), a)[:, : b.shape[1]]


def cholesky(a: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """The lower factor of a symmetric matrix; with NaN if that is not positive definite."""
    wide = _widened(a)

    def step(i: Array, upper: Array) -> Array:
        rest = wide[i] - _combined(upper[:, i], upper[:-1])
        return upper.at[i].set(rest * _inverse_root(rest[i]))

    return jnp.triu(lax.fori_loop(0, len(a), step, jnp.zeros_like(wide))[:, : len(a)]).T


def invert_lower(lower: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """Entries above the diagonal are not read."""
    size = len(lower)
    eye, below = _widened(jnp.eye(size, dtype=lower.dtype)), jnp.tril(lower, -1)

    def step(i: Array, inverse: Array) -> Array:
        return inverse.at[i].set((eye[i] - _combined(below[i], inverse[:-1])) * (1 / lower[i, i]))

    return lax.fori_loop(0, size, step, jnp.zeros_like(eye))[:, :size]


def whitener(a: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """The upper triangular W with W a Wᵀ = I, by elimination in place from the last row up."""
    size = len(a)

    def step(work: Array, k: Array) -> tuple[Array, Array]:
        own, shrink = jnp.arange(work.shape[1]) == k, _inverse_root(work[k, k])
        row = jnp.where(own, 1.0, work[k]) * shrink
        return jnp.where(own, 0.0, work) - (work[k, :size] * shrink)[:, None] * row, row

    return jnp.triu(lax.scan(step, _widened(a), jnp.arange(size), reverse=True)[1][:, :size])
