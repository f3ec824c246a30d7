"""The Cholesky factor of one large matrix, and its inverse, without LAPACK.

At these sizes LAPACK starts threads of its own. They fight XLA's for the cores, and a call can then
take a hundred times longer than its arithmetic.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_BLOCK = 150


def _eliminate(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)

    def step(work: Array, k: Array) -> tuple[Array, Array]:
        row = work[k] / jnp.sqrt(work[k, k])
        return work - row[:size, None] * row, row

    work = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    rows = jax.lax.scan(step, work, jnp.arange(size))[1]
    return jnp.tril(rows[:, :size].T), jnp.tril(rows[:, size:])


@jax.custom_jvp
def root_and_inverse(matrix: Float[Array, "M M"]) -> tuple[Array, Array]:
    if len(matrix) <= _BLOCK:
        return _eliminate(0.5 * (matrix + matrix.T))
    half = len(matrix) // 2
    top, top_inverse = root_and_inverse(matrix[:half, :half])
    side = matrix[half:, :half] @ top_inverse.T
    bottom, bottom_inverse = root_and_inverse(matrix[half:, half:] - side @ side.T)
    zero, corner = jnp.zeros_like(side.T), -bottom_inverse @ side @ top_inverse
    return jnp.block([[top, zero], [side, bottom]]), jnp.block(
        [[top_inverse, zero], [corner, bottom_inverse]]
    )


@root_and_inverse.defjvp
def _tangents(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    root, inverse = root_and_inverse(*primals)
    size, change = len(root), 0.5 * (tangents[0] + tangents[0].T)
    half = inverse @ change @ inverse.T * (jnp.tri(size) - 0.5 * jnp.eye(size)).astype(root.dtype)
    return (root, inverse), (root @ half, -half @ inverse)
