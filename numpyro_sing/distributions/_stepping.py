"""Steps on a bounded scale, and exponential ones, each as a velocity and a diffusion."""

from __future__ import annotations

from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..chain import linalg
from ._bounds import REAL, Bounds
from ._exact import discretize, padded_root
from ._sde_arguments import Steps

_LEAST_SPREAD = 1e-12  # added to a sum's squared relative spread, which is then divided by


class Fields(Protocol):
    """What a step reads of ``Dynamics``."""

    @property
    def bounds(self) -> Bounds | None: ...
    @property
    def noiseless(self) -> bool: ...
    @property
    def has_events(self) -> bool: ...
    @property
    def is_sum(self) -> np.ndarray: ...
    def natural(self, z: Array) -> Array: ...
    def free(self, x: Array) -> Array: ...
    def between_events(self) -> Self: ...
    def after_events(self, x: Array, step: Steps) -> Array: ...
    def natural_drift(self, x: Array, step: Steps) -> Array: ...
    def natural_diffusion(self, x: Array, step: Steps) -> Array: ...
    def velocity(self, z: Array, step: Steps) -> Array: ...
    def noise_matrix(self, z: Array, step: Steps) -> Array: ...


def nonzero(dt: Array) -> Array:
    return jnp.where(dt == 0, 1.0, dt)


def _logged(sde: Fields) -> np.ndarray:
    """The bounded sums. They start from zero, where Itô's formula fails, so their steps are
    log-normal instead, with the mean and the variance of a step on the natural scale."""
    return sde.is_sum & (sde.bounds is not None and np.array(sde.bounds.kinds) != REAL)


def _shrinkage(spread: Array) -> Array:
    """The variance of a log-normal's logarithm, over its squared relative ``spread``."""
    return jnp.log1p(spread + _LEAST_SPREAD) / (spread + _LEAST_SPREAD)


def _anchor(sde: Fields, scale: Fields, z: Array, x: Array, step: Steps) -> Array:
    """The natural state ``x`` on that ``scale``. A state that no event moves keeps its digits."""
    if sde.bounds is None:
        return x
    if not sde.has_events:
        return z
    moved = sde.is_sum | (False if step.jump is None else step.jump != 0)
    return jnp.where(moved, scale.free(jnp.where(moved, x, scale.natural(0 * z))), z)


def by_ito(sde: Fields, z: Array, step: Steps) -> tuple[Array, Array]:
    """An Euler step of bounded states."""
    assert sde.bounds is not None
    bounds, dt, x = sde.bounds, nonzero(step.dt), sde.after_events(sde.natural(z), step)
    drift, factor = sde.natural_drift(x, step), sde.natural_diffusion(x, step)
    logged = _logged(sde)
    anchor = _anchor(sde, sde, z, jnp.where(logged, x + dt * drift, x) if logged.any() else x, step)
    stretch = 1 / bounds.slope(anchor)
    variance = stretch**2 * (linalg.sum_last(factor**2) if factor.ndim == 2 else factor**2)
    velocity = stretch * drift
    if logged.any():
        shrink = jnp.where(logged, _shrinkage(dt * variance), 1.0)
        velocity = jnp.where(logged, 0.0, velocity)
        variance, stretch = variance * shrink, stretch * jnp.sqrt(shrink)
    velocity -= 0.5 * bounds.bend(anchor) * variance
    velocity = velocity + (anchor - z) / dt if sde.has_events else velocity
    return velocity, (stretch[:, None] if factor.ndim == 2 else stretch) * factor


def _root(covariance: Array) -> Array:
    """With zeros, which have finite derivatives, for a state that no noise reaches."""
    still = jnp.diagonal(covariance) == 0
    return jnp.where(still[:, None], 0.0, padded_root(covariance + jnp.diag(still)))


def exponential_step(sde: Fields, z: Array, step: Steps) -> tuple[Array, Array]:
    """The exact step of the SDE whose drift is linearised, and whose noise is held, at its start.

    That is just after the events, and on the unconstrained scale.
    """
    plain, dt, calm = sde.between_events(), nonzero(step.dt), step._replace(jump=None, restart=None)
    start = _anchor(sde, plain, z, sde.after_events(sde.natural(z), step), step)
    factor = plain.noise_matrix(start, calm)
    _, integral, covariance = discretize(
        jax.jacfwd(plain.velocity)(start, calm), linalg.matmul(factor, factor.T), dt[0]
    )
    move = linalg.matvec(integral, plain.velocity(start, calm))
    root = jnp.zeros((len(z), 1), z.dtype) if sde.noiseless else _root(covariance)
    if (logged := _logged(sde)).any():
        total = jnp.where(logged, start + move, sde.natural(0 * z))
        spread = jnp.where(logged, linalg.sum_last(root**2) / total**2, 0.0)
        start = jnp.where(logged, sde.free(total), start)
        move = jnp.where(logged, -0.5 * jnp.log1p(spread), move)
        root *= jnp.where(logged, jnp.sqrt(_shrinkage(spread)) / total, 1.0)[:, None]
    return (move + (start - z) if sde.has_events else move) / dt, root / jnp.sqrt(dt)
