"""The algebra of one time step, shared by the sequential and the parallel scans."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._product import matmul
from .linalg import cholesky, invert_lower, matvec, transpose

Moments = tuple[Array, Array]  # a mean and a covariance


class Conditional(NamedTuple):
    """``x[i] = gain @ x[i-1] + offset + scale @ eps``."""

    gain: Float[Array, "... D D"]
    offset: Float[Array, "... D"]
    scale: Float[Array, "... D D"]


def inverse_cholesky(a: Float[Array, "... D D"]) -> Float[Array, "... D D"]:
    """Return the inverse of the lower Cholesky factor."""
    return invert_lower(cholesky(a))


def condition(
    precision: Float[Array, "... D D"],
    lower: Float[Array, "... D D"],
    information: Float[Array, "... D"],
) -> tuple[tuple[Array, Array], Conditional]:
    """Integrate out the last state of a chain, given its natural parameters.

    Returns what to subtract from the precision and the information of the state before it, and
    its distribution given that state.
    """
    # Factorising in reversed order makes the inverse factor, the scale, lower triangular.
    whiten = jnp.flip(inverse_cholesky(jnp.flip(precision, (-2, -1))), (-2, -1))
    scale, coupling, white = transpose(whiten), matmul(whiten, lower), matvec(whiten, information)
    message = matmul(transpose(coupling), coupling), matvec(transpose(coupling), white)
    return message, Conditional(-matmul(scale, coupling), matvec(scale, white), scale)


def push_rows(gain: Float[Array, "... D D"], rows: Float[Array, "... N D"]) -> Array:
    """Apply ``gain`` to each row."""
    return matmul(rows, transpose(gain))


def push_covariance(gain: Float[Array, "... D D"], covariance: Float[Array, "... D D"]) -> Array:
    """Return the covariance of ``gain @ x`` from that of ``x``."""
    return matmul(matmul(gain, covariance), transpose(gain))


def advance(before: Moments, given: Conditional) -> Moments:
    """Return a state's moments from those of the one before."""
    noise = matmul(given.scale, transpose(given.scale))
    mean = matvec(given.gain, before[0]) + given.offset
    return mean, push_covariance(given.gain, before[1]) + noise
