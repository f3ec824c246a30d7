"""What the data say of a GP drift, once the paths are integrated out.

The factorised posterior takes the paths for seen. Here the model is linearised under the chains,
in the states and in the inducing values alike. A Kalman filter then carries the derivative of each
predicted state in those values, and each observation adds what it can tell of that state. The sum
is zero without data, and the factorised one's where the path is known.
"""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy.linalg import solve_triangular

from .._bound import Chains, Inducing, expect_local, expect_quadratic, gp_step
from .._jax import compiled
from .._model import Path, Problem, TermKind, Values, read
from ..chain import Chain, previous
from ..chain.linalg import cholesky, invert_lower, symmetrize
from ..distributions import Dynamics, Steps

_NODE = 3**0.5  # standard deviations, at which differences match a Gaussian's fourth moment
_VAGUE = 1e-6  # of the chain's precision, for a first state whose prior has no curvature


def _seen(problem: Problem, values: Values, path: Path, valid: Array | None, chain: Chain) -> Array:
    """The precision of the expected log-likelihood, the first state's prior included."""
    structure, masks, total = problem.structure, {path.name: valid}, jnp.zeros_like(chain.gain)
    if structure.terms_of(TermKind.QUADRATIC, path.name):
        total += expect_quadratic(problem, values, masks, path, chain)[3]
    if structure.terms_of(TermKind.LOCAL, path.name):
        total += expect_local(problem, values, masks, path, chain, True)[1][1]  # type: ignore[index]
    return total / structure.weight


def _loading(sde: Dynamics, mean: Array, root: Array, step: Steps) -> Array:
    """The expected derivative of a step in the whitened inducing values, ``(D, D M)``."""

    def at(state: Array) -> Array:
        _, matrix, point = gp_step(sde, state, step)
        matrix = jnp.eye(len(state)) if matrix is None else matrix
        return matrix[:, :, None] * sde.gp.kernel(point, sde.gp.points)

    nodes = math.sqrt(len(mean)) * jnp.concatenate([root.T, -root.T])
    return step.dt * (jax.vmap(at)(mean + nodes).mean(0) @ sde.gp.whitener.T).reshape(len(mean), -1)


def _positive_part(matrices: Array, roots: Array) -> Array:
    """Without their negative eigenvalues, in the units of the ``roots``."""

    def one(matrix: Array, root: Array) -> Array:
        sizes, axes = jnp.linalg.eigh(root.T @ matrix @ root)
        half = invert_lower(root).T @ axes
        return half * jnp.maximum(sizes, 0.0) @ half.T

    return jax.lax.map(lambda pair: one(*pair), (matrices, roots))


def _linearised(sde: Dynamics, mean: Array, root: Array, step: Steps) -> tuple[Array, Array]:
    """An Euler step from N(mean, root rootᵀ): its gain, and a root of its noise."""
    offsets, dt = _NODE * jnp.concatenate([root.T, -root.T]), step.dt[0]
    up, down = jnp.split(dt * jax.vmap(sde.velocity, (0, None))(mean + offsets, step), 2)
    gain = (up - down).T / (2 * _NODE) @ invert_lower(root)
    gain = jnp.eye(len(mean)) + jnp.where(jnp.isfinite(gain), gain, 0.0)
    return gain, jnp.sqrt(dt) * sde.noise_matrix(mean, step)


def _one_trial(sde: Dynamics, rows: tuple[Chain, Array, Steps, Array]) -> Array:
    chain, precision, steps, real = rows
    eye, root = jnp.eye(chain.mean.shape[-1]), cholesky(chain.covariance)
    precision = jnp.where(real[:, None, None], _positive_part(precision, root), 0.0)
    earlier = previous(chain.mean), previous(root, -3), steps
    gain, noise = jax.vmap(partial(_linearised, sde))(*earlier)
    loading = jax.vmap(partial(_loading, sde))(*earlier)

    def step(
        carry: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (covariance, slope), (gain, noise, loading, precision, real) = carry, row
        covariance = jnp.where(real, gain @ covariance @ gain.T + noise @ noise.T, covariance)
        slope = jnp.where(real, gain @ slope + loading, slope)
        left = jnp.linalg.inv(eye + covariance @ precision)
        return (symmetrize(left @ covariance), left @ slope), (slope, precision @ left @ slope)

    first = jnp.linalg.inv(precision[0] + _VAGUE * jnp.linalg.inv(chain.covariance[0]))
    later = jax.tree.map(lambda a: a[1:], (gain, noise, loading, precision, real))
    slopes, pulls = jax.lax.scan(step, (first, jnp.zeros_like(loading[0])), later)[1]
    return jnp.tensordot(slopes, pulls, ((0, 1), (0, 1)))


@compiled()
def drift_information(problem: Problem, values: Values, chains: Chains, means: Values) -> Values:
    """For each GP, at whitened ``means``: the precision that the data add, ``(D M, D M)``."""
    sdes = read(problem, values).sdes
    found: dict[Any, Array] = {}
    for path in (path for path in problem.structure.paths if path.gp):
        sde, chain = sdes[path.name], chains[path.name]
        sde = sde.with_gp(dataclasses.replace(sde.gp, whitened=means[path.gp]))  # type: ignore[index]
        precision = _seen(problem, values, path, sde.real_points, chain)
        real = jnp.ones(chain.mean.shape[:2], bool) if sde.valid is None else sde.real_points

        def add(total: Array, rows: PyTree, sde: Dynamics = sde) -> tuple[Array, None]:
            return total + _one_trial(sde, rows), None

        start = found.get(path.gp, jnp.zeros((sde.gp.whitened.size,) * 2))
        found[path.gp] = jax.lax.scan(
            add, start, (chain, precision, sde.items(sde.batch_shape), real)
        )[0]
    return found


def widened(problem: Problem, values: Values, chains: Chains, means: Values) -> dict[str, Inducing]:
    """Gaussians with these means, and the precision of the prior and the data."""
    found = {}
    for name, added in jax.device_get(drift_information(problem, values, chains, means)).items():
        sizes, axes = np.linalg.eigh(np.nan_to_num(0.5 * (added + added.T), posinf=0.0, neginf=0.0))
        root = np.linalg.cholesky(np.eye(len(sizes)) + (axes * np.maximum(sizes, 0.0)) @ axes.T)
        found[name] = Inducing(means[name], solve_triangular(root, np.eye(len(root)), lower=True).T)
    return found
