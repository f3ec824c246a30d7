"""Scans of depth T over one chain. Time is the leading axis of every array here."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax import on_cpu
from ._product import MAX_FUSED, MAX_UNROLLED, matmul
from ._steps import Conditional, condition, inverse_cholesky, push_covariance
from .linalg import matvec, symmetrize, transpose

Moments = tuple[Array, Array]


def is_native(size: int) -> bool:
    """Whether the scans at this state dimension are free of LAPACK, ``dot`` and reductions."""
    return on_cpu() and size <= MAX_FUSED


def _row_reduce(a: Array) -> Array:
    """Return the inverse Cholesky factor of one matrix, by Gaussian elimination on [a, I]."""
    size = a.shape[-1]
    index = jnp.arange(size)

    def step(work: Array, k: Array) -> tuple[Array, Array]:
        pivot = work[k, k]
        row = work[k] / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        return work - row[:size, None] * row, row[size:]

    return lax.scan(step, jnp.hstack([symmetrize(a), jnp.eye(size, dtype=a.dtype)]), index)[1]


def eliminate(diag: Array, lower: Array, information: Array) -> Conditional:
    """Return each state's distribution given the one before, working back from the last."""
    size = diag.shape[-1]
    factor = _row_reduce if size > MAX_UNROLLED and is_native(size) else inverse_cholesky

    def step(
        message: tuple[Array, Array], blocks: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], Conditional]:
        return condition(blocks[0] - message[0], blocks[1], blocks[2] - message[1], factor)

    silence = jnp.zeros_like(diag[0]), jnp.zeros_like(information[0])
    return lax.scan(step, silence, (diag, lower, information), reverse=True)[1]


def propagate(act: Callable[[Array, Array], Array], gain: Array, offset: Array) -> Array:
    """Solve ``y[i] = act(gain[i], y[i-1]) + offset[i]``."""

    def step(y: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
        y = act(blocks[0], y) + blocks[1]
        return y, y

    return lax.scan(step, jnp.zeros_like(offset[0]), (gain, offset))[1]


def moments(conditionals: Conditional) -> tuple[Array, Array]:
    """Return the mean and covariance of each state."""

    def step(state: Moments, given: Conditional) -> tuple[Moments, Moments]:
        noise = matmul(given.scale, transpose(given.scale))
        covariance = push_covariance(given.gain, state[1]) + noise
        mean = matvec(given.gain, state[0]) + given.offset
        return (mean, covariance), (mean, symmetrize(covariance))

    start = jnp.zeros_like(conditionals.offset[0]), jnp.zeros_like(conditionals.scale[0])
    return lax.scan(step, start, conditionals)[1]
