"""From derivatives of the expected log density to the natural-gradient target."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chain import following, matmul
from ..chain.linalg import invert_lower, symmetrize, transpose


class Target(NamedTuple):
    """With F the expected log density: dF/dm, and the precision blocks -2 dF/dS and -dF/dX."""

    gradient: Float[Array, "B T D"]
    diag: Float[Array, "B T D D"]
    lower: Float[Array, "B T D D"]


class Edge(NamedTuple):
    """A transition's share of the target, at its own point and the one before."""

    gradient: Array
    gradient_before: Array
    diag: Array
    diag_before: Array
    lower: Array


def join(edges: Edge, active: Array) -> Target:
    """Add up the ``active`` ones of ``(B, T, ...)`` edges."""

    def keep(array: Array, rank: int) -> Array:
        return jnp.where(active.reshape(active.shape + (1,) * rank), array, 0.0)

    return Target(
        keep(edges.gradient, 1) + following(keep(edges.gradient_before, 1), 1),
        keep(edges.diag, 2) + following(keep(edges.diag_before, 2), 1),
        keep(edges.lower, 2),
    )


def through_root(root: Array, slope: Array, inverse: Array | None = None) -> Array:
    """The derivative in a covariance, from the ``slope`` in its Cholesky factor ``root``."""
    inverse = invert_lower(root) if inverse is None else inverse
    dim = root.shape[-1]
    half = matmul(transpose(root), slope) * (jnp.tri(dim) - 0.5 * jnp.eye(dim))
    return symmetrize(matmul(matmul(transpose(inverse), half), inverse))


def blocks(
    root: Array, gain: Array, by_root: Array | None, by_gain: Array, by_noise: Array
) -> tuple[Array, Array, Array]:
    """An edge's ``diag``, ``diag_before`` and ``lower``.

    The derivatives are in the Cholesky factor of the earlier marginal, the gain A = X S⁻¹ and the
    conditional covariance S' - A Xᵀ.
    """
    inverse = invert_lower(root)
    by_cross = matmul(matmul(by_gain, transpose(inverse)), inverse)
    pulled = matmul(by_noise, gain)
    before = symmetrize(matmul(transpose(gain), pulled - by_cross))
    if by_root is not None:
        before += through_root(root, by_root, inverse)
    return -2 * by_noise, -2 * before, 2 * pulled - by_cross
