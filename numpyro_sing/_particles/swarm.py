"""One step of the ψ-auxiliary particle filter (Guarniero, Johansen and Lee 2017).

A particle moves by the true transition times ψ + c, and is weighted by the true likelihood over
ψ + c. The constant c, a ``share`` of ψ's mean under the prediction, lets some particles ignore ψ,
which heavy tails and second modes need. The product is Gaussian in the step's noise, so the
diffusion may be singular or depend on the state.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import mirrored_normals, resample, stream, uniforms
from ..chain import MAX_UNROLLED, matmul
from ..chain.linalg import cholesky, invert_lower, log_diagonal, matvec, sum_last, transpose

_LEAST_ESS = 0.7  # of the number of particles; above it resampling adds more noise than it removes
_GOLDEN = 0.6180339887  # spaces the particles' uniforms evenly, whatever their number
_RUNAWAY = 1e13  # squared standard deviations from ψ; past it, rounding would invent weight
DEAD = -1e30  # the log weight where the model is not finite; unlike -inf, it can be subtracted


class Swarm(NamedTuple):
    """The weights sum to the estimate of the likelihood so far."""

    states: Array  # (N, D)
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


def _tilt(psi: Lookahead, noise: Array) -> Array:
    """The inverse root of the precision of a step's noise, once ψ has multiplied its density."""
    precision = jnp.eye(noise.shape[1]) + matmul(matmul(noise.T, psi.precision), noise)
    return invert_lower(cholesky(precision))


def _apply(matrix: Array, vectors: Array) -> Array:
    """For one matrix and many vectors, a large product is better left whole."""
    large = matrix.ndim == 2 and max(matrix.shape) > MAX_UNROLLED
    return vectors @ matrix.T if large else matvec(matrix, vectors)


def advance_swarm(
    swarm: Swarm,
    means: Array,
    noise: Array,
    psi: Lookahead,
    share: Array,
    moving: Array,
    seed: Array,
) -> tuple[Swarm, Array, Array]:
    """Take the step x ← ``means`` + ``noise`` ε, but for the likelihood's part of the weights.

    ``noise`` is ``(D, K)``, or one such for each particle. Also returns the parents, and the log
    estimate of the likelihood so far times ψ.
    """
    count, width = len(means), noise.shape[-1]
    whiten = _tilt(psi, noise) if noise.ndim == 2 else jax.vmap(partial(_tilt, psi))(noise)
    u = means - psi.centre
    pull = psi.slope - _apply(psi.precision, u)
    shift = _apply(whiten, _apply(transpose(noise), pull))
    gain = sum_last(shift**2)
    ahead = 0.5 * (sum_last(u * (psi.slope + pull)) + gain) + log_diagonal(whiten)
    ahead = jnp.where(gain < _RUNAWAY, ahead, -jnp.inf)

    both = jnp.stack([alive(swarm.log_weights + ahead), swarm.log_weights])
    tops = both.max(1)
    scaled = jnp.exp(both - tops[:, None])
    sums = scaled.sum(1)
    totals = tops + jnp.log(sums)
    guided = scaled[0] / sums[0]
    weights = guided + share * scaled[1] / sums[1]
    log_constant = jnp.log(share) + totals[0] - totals[1]

    offsets = uniforms(stream(seed, 1), (2,))
    due = moving & ((1 + share) ** 2 < _LEAST_ESS * count * jnp.sum(weights**2))
    parents = jnp.where(due, resample(weights, offsets[0]), jnp.arange(count, dtype=jnp.int32))

    def inherit(array: Array) -> Array:
        return array.at[parents].get(mode="promise_in_bounds")

    follows = spread_uniforms(offsets[1], count) < inherit(guided / weights)
    if noise.ndim == 3:
        noise, whiten = inherit(noise), inherit(whiten)
    normal = mirrored_normals(seed, (count, width))
    kick = jnp.where(follows[:, None], _apply(transpose(whiten), inherit(shift) + normal), normal)
    states = inherit(means) + _apply(noise, kick)

    u = states - psi.centre
    log_psi = sum_last(u * (psi.slope - 0.5 * _apply(psi.precision, u)))
    carried = jnp.where(due, (1 + share) / count, weights)
    log_weights = jnp.log(carried / (1 + jnp.exp(-jnp.abs(log_psi - log_constant))))
    log_weights += totals[0] - jnp.maximum(log_psi, log_constant)
    moved = Swarm(states, log_weights)
    return jax.tree.map(partial(jnp.where, moving), moved, swarm), parents, totals[0]
