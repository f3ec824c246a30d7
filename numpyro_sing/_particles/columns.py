"""Many short vectors, held as one array for each component.

On ``(N, 2)`` arrays XLA:CPU fuses a chain of small products into a loop that recomputes each for
every entry of the next, at ten times the cost. Long vectors stay one ``(N, D)`` array.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..chain import MAX_UNROLLED
from ..chain.linalg import matvec

Columns = Any  # a list of (N,) arrays, or one (N, D) array


def to_columns(vectors: Array) -> Columns:
    size = vectors.shape[-1]
    return [vectors[..., i] for i in range(size)] if size <= MAX_UNROLLED else vectors


def from_columns(columns: Columns) -> Array:
    return jnp.stack(columns, -1) if isinstance(columns, list) else columns


def times(matrix: Array, vectors: Columns) -> Columns:
    """The product with one matrix, or with one for each vector."""
    if max(matrix.shape[-2:]) > MAX_UNROLLED:
        whole = from_columns(vectors)
        return to_columns(whole @ matrix.T if matrix.ndim == 2 else matvec(matrix, whole))
    rows = range(matrix.shape[-2])
    return [sum(matrix[..., i, k] * column for k, column in enumerate(vectors)) for i in rows]


def inner(a: Columns, b: Columns) -> Any:
    return sum(map(jnp.multiply, a, b)) if isinstance(a, list) else jnp.sum(a * b, -1)


def plus(a: Columns, b: Columns, factor: float = 1.0) -> Columns:
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def either(flags: Array, a: Columns, b: Columns) -> Columns:
    flags = flags if isinstance(a, list) else flags[:, None]
    return jax.tree.map(partial(jnp.where, flags), a, b)
