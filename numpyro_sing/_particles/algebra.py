"""Small matrices whose own axes come first, before those of particles and rows.

The long axes are then innermost, so that plain elementwise code runs on whole vectors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_LIBRARY = 8  # rows and columns, past which a library's product beats an elementwise one

_Carry = TypeVar("_Carry")


def transposed(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def identity(like: Array) -> np.ndarray:
    """An identity matrix that broadcasts against ``like``."""
    return np.eye(len(like)).reshape(len(like), len(like), *(1,) * (like.ndim - 2))


def product(a: Array, b: Array) -> Array:
    if len(b) == 1:
        return a * b
    if min(*a.shape[:2], b.shape[1]) > _LIBRARY:
        return jnp.einsum("ik...,kj...->ij...", a, b)
    return (a[:, :, None] * b[None]).sum(1)


def times(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[:, None])[:, 0]


def inner(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def square(root: Array) -> Array:
    """``root rootᵀ``."""
    return product(root, transposed(root))


def _over_columns(step: Callable[[Array, _Carry], _Carry], start: _Carry, size: int) -> _Carry:
    return jax.lax.fori_loop(0, size, step, start)


def whitener(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a positive definite matrix's Cholesky factor, and its log determinant."""
    if len(matrix) == 1:
        return jax.lax.rsqrt(matrix), -0.5 * jnp.log(matrix[0, 0])
    eye = identity(matrix)
    number = jnp.arange(len(matrix)).reshape(-1, *(1,) * (matrix.ndim - 1))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, found = carry
        pivot = jax.lax.rsqrt(left[k, k])
        column, row = (left[k] * pivot)[:, None], found[k] * pivot
        found = jnp.where(number == k, row, found - jnp.where(number > k, column * row, 0.0))
        return left - column * transposed(column), found

    found = _over_columns(eliminate, (matrix, eye + jnp.zeros_like(matrix)), len(matrix))[1]
    return found, jnp.log((found * eye).sum(0)).sum(0)


def positive_root(matrix: Array) -> Array:
    """The Cholesky factor of a symmetric matrix that may be singular.

    Of one with negative eigenvalues, it is the factor of a nearby matrix without them: no entry is
    let grow past what the diagonal allows.
    """
    if len(matrix) == 1:
        return jnp.sqrt(jnp.maximum(matrix, 0.0))
    eye = identity(matrix)
    number = jnp.arange(len(matrix)).reshape(-1, *(1,) * (matrix.ndim - 2))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, found = carry
        limit = jnp.sqrt(jnp.maximum((left * eye).sum(0), 0.0))
        column = jnp.clip(left[k] / limit[k], -limit, limit)
        column = jnp.where((limit[k] > 0) & (number >= k), column, 0.0)[:, None]
        return left - column * transposed(column), jnp.where(number == k, column, found)

    return _over_columns(eliminate, (matrix, jnp.zeros_like(matrix)), len(matrix))[1]
