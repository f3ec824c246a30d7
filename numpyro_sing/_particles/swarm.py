"""One step of the ψ-auxiliary particle filter (Guarniero, Johansen and Lee 2017).

A particle moves by the true transition times ψ + c, and is weighted by the true likelihood over
ψ + c. The constant c, a ``share`` of ψ's mean under the prediction, lets some particles ignore ψ,
which heavy tails and second modes need. The product is Gaussian in the step's noise, so the
diffusion may be singular or depend on the state.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import anywhere, mirrored_normals, resample, stream, uniform
from ..chain import matmul
from ..chain.linalg import cholesky, invert_lower, log_diagonal, transpose
from .columns import Columns, either, inner, plus, times, to_columns

_LEAST_ESS = 0.7  # of the number of particles; above it resampling adds more noise than it removes
_GOLDEN = 0.6180339887  # spaces the particles' uniforms evenly, whatever their number
_RUNAWAY = 1e13  # squared standard deviations from ψ; past it, rounding would invent weight
DEAD = -1e30  # the log weight where the model is not finite; unlike -inf, it can be subtracted


class Swarm(NamedTuple):
    """The weights sum to the estimate of the likelihood so far."""

    states: Columns
    log_weights: Array


class Lookahead(NamedTuple):
    """ψ at one grid point."""

    centre: Array
    precision: Array
    slope: Array


def alive(log_weights: Array) -> Array:
    return jnp.where(jnp.isfinite(log_weights), jnp.maximum(log_weights, DEAD), DEAD)


def spread_uniforms(offset: Array, count: int) -> Array:
    """Each is uniform, and together they are stratified."""
    points = offset + jnp.asarray(_GOLDEN * np.arange(count) % 1, offset.dtype)
    return points - jnp.floor(points)


def _normalised(log_weights: Array) -> tuple[Array, Array]:
    """The weights over their sum, and the log of that sum."""
    top = log_weights.max()
    scaled = jnp.exp(log_weights - top)
    return scaled * (1 / scaled.sum()), top + jnp.log(scaled.sum())


def _tilt(psi: Lookahead, noise: Array) -> Array:
    """The inverse root of the precision of a step's noise, once ψ has multiplied its density."""
    precision = jnp.eye(noise.shape[1]) + matmul(matmul(noise.T, psi.precision), noise)
    return invert_lower(cholesky(precision))


def _inherit(due: Array, weights: Array, offset: Array, arrays: Any) -> tuple[Array, Any]:
    """The parents and their ``arrays``. The branch also keeps gathers out of vectorised loops."""
    same = jnp.arange(len(weights), dtype=jnp.int32)

    def resampled() -> tuple[Array, Any]:
        parents = jnp.where(due, resample(weights, offset), same)
        return parents, jax.tree.map(lambda a: a.at[parents].get(mode="promise_in_bounds"), arrays)

    return jax.lax.cond(anywhere(due), resampled, lambda: (same, arrays))


def advance_swarm(
    swarm: Swarm,
    means: Array,
    noise: Array,
    psi: Lookahead,
    share: Array,
    moving: Array,
    seed: Any,
) -> tuple[Swarm, Array, Array]:
    """Take the step x ← ``means`` + ``noise`` ε, but for the likelihood's part of the weights.

    ``noise`` is ``(D, K)``, or one such for each particle. Also returns the parents, and the log
    estimate of the likelihood so far times ψ.
    """
    count, width = len(means), noise.shape[-1]
    whiten = _tilt(psi, noise) if noise.ndim == 2 else jax.vmap(partial(_tilt, psi))(noise)
    after, centre, slope = map(to_columns, (means, psi.centre, psi.slope))
    u = plus(after, centre, -1)
    pull = plus(slope, times(psi.precision, u), -1)
    shift = times(matmul(whiten, transpose(noise)), pull)
    gain = inner(shift, shift)
    ahead = 0.5 * (inner(u, plus(slope, pull)) + gain) + log_diagonal(whiten)
    ahead = jnp.where(gain < _RUNAWAY, ahead, -jnp.inf)

    guided, total = _normalised(alive(swarm.log_weights + ahead))
    plain, before = _normalised(swarm.log_weights)
    weights, log_constant = guided + share * plain, jnp.log(share) + total - before

    due = moving & ((1 + share) ** 2 < _LEAST_ESS * count * jnp.sum(weights**2))
    own = (noise, whiten) if noise.ndim == 3 else None
    parents, (odds, shift, after, own) = _inherit(
        due, weights, uniform(stream(seed, 0)), (guided / weights, shift, after, own)
    )
    noise, whiten = own or (noise, whiten)
    follows = spread_uniforms(uniform(stream(seed, 1)), count) < odds
    if isinstance(shift, list):
        normal: Any = [mirrored_normals(stream(seed, 2 + k), (count,)) for k in range(width)]
    else:
        normal = mirrored_normals(seed, (count, width))
    kick = either(follows, times(transpose(whiten), plus(shift, normal)), normal)
    states = plus(after, times(noise, kick))

    u = plus(states, centre, -1)
    log_psi = inner(u, plus(slope, times(psi.precision, u), -0.5))
    carried = jnp.where(due, (1 + share) / count, weights)
    log_weights = jnp.log(carried / (1 + jnp.exp(-jnp.abs(log_psi - log_constant))))
    log_weights += total - jnp.maximum(log_psi, log_constant)
    moved = Swarm(states, log_weights)
    return jax.tree.map(partial(jnp.where, moving), moved, swarm), parents, total
