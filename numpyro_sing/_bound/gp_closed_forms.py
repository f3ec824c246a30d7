"""A GP drift's expectations in closed form, for a kernel that has them and a constant diffusion.

They cost M² operations a grid point, where quadrature costs M for each of a few nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..chain import matmul
from ..chain.linalg import cholesky, log_diagonal, matvec
from ..distributions import Dynamics, Steps
from .transitions import Pair, noise_precision


def _moments(sde: Dynamics, pair: Pair, item: Steps) -> tuple[Array, Array, Array]:
    """With d the increment less the forcing and k the kernel's basis: E[d dᵀ], E[d kᵀ], E[k kᵀ]."""
    covariance, turn = matmul(pair.root, pair.root.T), pair.gain - jnp.eye(len(pair.mean))
    first, slope, second = sde.drift.kernel.expectations(pair.before, covariance, sde.drift.points)
    step = item
    mean = pair.mean - pair.before - (0.0 if step.forcing is None else step.dt * step.forcing)
    with_state = matmul(turn, covariance)
    square = mean[:, None] * mean + matmul(with_state, turn.T) + pair.noise
    return square, mean[:, None] * first + matvec(with_state, slope).T, second


def closed_form_sums(
    sde: Dynamics, pairs: Pair, items: Steps, counted: Array
) -> tuple[Array, Array]:
    """The Gram matrix and the information of the ``counted`` transitions, not yet whitened."""
    _, cross, second = jax.vmap(lambda pair, item: _moments(sde, pair, item))(pairs, items)
    precision = noise_precision(sde, pairs.mean[0], None)
    gram = jnp.tensordot(counted * items.dt[:, 0], second, 1)
    return gram, precision @ jnp.tensordot(1.0 * counted, cross, 1)


def closed_form_integrand(sde: Dynamics, excess: Array, relaxation: Array) -> Callable[..., Array]:
    """A function of one transition. ``kᵀ excess k`` is what the data change in tr(Σ⁻¹ Cov f)."""
    drift, origin = sde.drift, jnp.zeros(sde.event_shape[1])
    precision, weights = noise_precision(sde, origin, None), drift.whitened @ drift.whitener
    quadratic = weights.T @ precision @ weights + excess
    prior = jnp.trace(precision) * drift.kernel.diagonal(origin)

    def expectation(pair: Pair, item: Steps, _: Array) -> Array:
        square, cross, second = _moments(sde, pair, item)
        dt, span = item.dt[0] * relaxation
        squares = jnp.sum(precision * square) - 2 * dt * jnp.sum(precision @ weights * cross)
        squares += dt**2 * (jnp.sum(quadratic * second) + prior)
        constant = log_diagonal(cholesky(precision)) - 0.5 * len(origin) * jnp.log(
            2 * math.pi * span
        )
        return constant - 0.5 * squares / span

    return expectation
