"""Exact transitions of a linear SDE."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import anywhere
from ..chain import matmul
from ..chain.linalg import cholesky, transpose

_TERMS = 11
_MAX_DOUBLINGS = 40
_SMALL = 0.125
_PADDING = (
    1e3  # rounding errors added to a covariance's diagonal, so that a singular one has a root
)


def padded_root(covariance: Array) -> Array:
    """A lower triangular root of a covariance that may be singular."""
    limits, eye = jnp.finfo(covariance.dtype), np.eye(covariance.shape[-1], dtype=covariance.dtype)
    padding = min(_PADDING * float(limits.eps), 2e-6)
    return cholesky(covariance + eye * (padding * covariance + limits.tiny**0.5))


def _mean_growth(x: Array, change: Array) -> Array:
    """``change / x``, for ``change = expm1(x)``, with accurate derivatives near zero."""
    small = jnp.abs(x) < _SMALL
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = functools.reduce(
        lambda total, n: 1 + near * (1 / n) * total, range(_TERMS, 1, -1), 1.0 + 0 * near
    )
    return jnp.where(small, series, change / far)


@jax.jit  # so that it is traced once, however often a step is
def discretize(
    matrix: Float[Array, "... D D"], noise: Float[Array, "D D"], dt: Float[Array, "..."]
) -> tuple[Array, Array, Array]:
    """Return ``exp(A dt) - I``, the integral of ``exp(A s)``, and the transition covariance.

    A Taylor series over a short step is doubled up to ``dt``. Unlike a block-matrix exponential,
    this cannot overflow over a long gap, and keeps the relative accuracy of the tiny covariance
    entries of a singular diffusion.
    """
    if matrix.shape[-1] == 1:
        step, scaled = dt[..., None, None], matrix * dt[..., None, None]
        change = jnp.expm1(scaled)
        integral = step * _mean_growth(scaled, change)
        return change, integral, noise * integral * (1 + change / 2)
    shape = (*jnp.broadcast_shapes(matrix.shape[:-2], dt.shape), *matrix.shape[-2:])
    size = jax.lax.stop_gradient(jnp.abs(matrix).sum((-2, -1)) * dt)
    doublings = jnp.ceil(jnp.log2(jnp.maximum(size / _SMALL, 1.0)))[..., None, None]
    step = dt[..., None, None] * 0.5**doublings
    scaled = matrix * step
    eye = jnp.broadcast_to(jnp.eye(shape[-1], dtype=scaled.dtype), shape)

    def horner(sums: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        integral, covariance = sums
        spread = matmul(scaled, covariance)
        covariance = noise + (spread + transpose(spread)) / order
        return (eye + matmul(scaled, integral) / order, covariance), None

    orders = jnp.arange(_TERMS + 2 * min(shape[-1] - 1, 3), 1, -1).astype(scaled.dtype)
    (integral, covariance), _ = jax.lax.scan(horner, (eye, jnp.zeros_like(eye)), orders)

    def double(parts: tuple[Array, ...], level: Array) -> tuple[Array, ...]:
        change, integral, covariance = parts
        full = eye + change
        doubled = (
            change + matmul(full, change),
            integral + matmul(full, integral),
            covariance + matmul(matmul(full, covariance), transpose(full)),
        )
        return tuple(
            jnp.where(level < doublings, *pair) for pair in zip(doubled, parts, strict=True)
        )

    def is_due(level: Array) -> Array:
        return anywhere(jnp.any(level < doublings))

    def maybe_double(parts: tuple[Array, ...], level: Array) -> tuple[tuple[Array, ...], None]:
        return jax.lax.cond(is_due(level), double, lambda p, _: p, parts, level), None

    def many(parts: tuple[Array, ...], levels: Array) -> tuple[tuple[Array, ...], None]:
        def run(parts: tuple[Array, ...]) -> tuple[Array, ...]:
            return jax.lax.scan(maybe_double, parts, levels)[0]

        return jax.lax.cond(is_due(levels[0]), run, lambda p: p, parts), None

    # Two levels of skipping keep both the idle work and the gradient's memory small.
    levels = jnp.arange(_MAX_DOUBLINGS, dtype=scaled.dtype).reshape(-1, 5)
    parts: tuple[Array, ...] = (matmul(scaled, integral), integral * step, covariance * step)
    parts = jax.lax.scan(jax.checkpoint(many), parts, levels)[0]
    change, integral, covariance = parts
    return change, integral, jnp.where(doublings > _MAX_DOUBLINGS, jnp.nan, covariance)
