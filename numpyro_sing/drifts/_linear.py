"""The affine drift, whose transitions are known exactly."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..chain.linalg import matvec


@jax.tree_util.register_pytree_node_class
class LinearDrift:
    """The drift ``matrix @ x + offset``.

    With a constant diffusion, singular or not, ``latent_sde`` uses its exact transitions, so the
    grid needs no points between observations.

    Args:
        matrix: ``(*batch, D, D)``, the paper's A; a scalar stands for a 1 x 1 matrix.
        offset: broadcasts to ``(*batch, D)``, the paper's b; zero by default.
    """

    def __init__(self, matrix: ArrayLike, offset: ArrayLike | None = None) -> None:
        matrix = jnp.asarray(matrix, float)
        self.matrix = matrix.reshape(1, 1) if matrix.ndim == 0 else matrix
        size = self.matrix.shape[-1]
        if self.matrix.ndim < 2 or self.matrix.shape[-2] != size:
            raise ValueError(
                f"LinearDrift needs a square matrix (..., D, D), got shape {matrix.shape}. "
                "For independent rates use jnp.diag(rates)."
            )
        offset = jnp.asarray(0.0 if offset is None else offset, float)
        if offset.shape[-1:] not in ((), (1,), (size,)):
            raise ValueError(
                f"LinearDrift's offset has shape {offset.shape} but its matrix is {size} x {size}. "
                f"Give an offset that ends in an axis of size {size}."
            )
        self.offset = jnp.broadcast_to(offset, (*offset.shape[:-1], size))

    def __call__(
        self, x: Float[Array, "... D"], t: object = None, inputs: object = None
    ) -> Float[Array, "... D"]:
        return matvec(self.matrix, jnp.asarray(x)) + self.offset

    def tree_flatten(self) -> tuple[tuple[Array, Array], None]:
        return (self.matrix, self.offset), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Array, Array]) -> LinearDrift:
        drift = cls.__new__(cls)
        drift.matrix, drift.offset = leaves
        return drift
