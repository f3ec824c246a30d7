"""The noise that a chain needs where the model has none, or nearly none.

No Gaussian chain has a finite ELBO under a singular step, so the chain is fitted with a *scaffold*:
a variance added to each state at each step. The filter runs without it. It has two parts.

The *floor* keeps float64 accurate, and is too small to change any figure. The *slack* lets a
Gaussian follow a nonlinear step. If that misses its best line by a variance r, a slack s costs the
bound r / 2s, and changes a state's variance P by a share s / P. The two balance at s = √(r P).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import compiled
from .._model import Problem, Values, outline, read
from ..chain import Chain, matmul, previous
from ..chain.linalg import invert_lower, transpose
from ..distributions import Dynamics, Steps, padded_root
from .elbo import Chains
from .plan import bare
from .rules import Rule

# Shares of a state's variance and of its squared range. With less, the chain's precision loses
# the data to rounding, and a step's residual, from which the gradient comes, is rounded away.
_FLOOR, _RANGE_FLOOR = 1e-10, 1e-13
# Far from the origin, a floor has to leave four digits of that residual: it is this share of the
# state's size times its sd, but no more than this share of its variance.
_SIZE_FLOOR, _MOST_FLOOR = 2e-12, 1e-4
# Where the data pin a state far less than a floor would, it rises until it costs so many nats in
# each trial. The data's pull on the state is that residual over the floor, and so gains digits.
_AFFORDABLE = 1e-7
# Where they pin it so closely that the range's floor would cost more nats than this, that falls,
# but keeps its sd over this share of the state's size.
_HARMFUL, _LEAST_SD = 1e-3, 3e-13
_LEAST_EXTENT = 1e-3  # of a state's size; the data are taken to tell at least its extent
_BLUR = 1e-13  # of a step's precision: what the data add to it is known no better
_LEAST_RANGE = 1e-6  # of its size, which keeps a floor's sd over a thousand rounding errors
_NEAR_FLOOR = 100.0  # a step with more than this many floors of its own noise needs none
# The multiple of that balance, and the share of P at most. With less slack the chain's optimum lies
# in a narrow, bent valley, and takes many steps; the filter hardly notices more.
_SLACK, _MOST_SLACK = 4.0, 0.05
_THIN = 10.0  # a path whose usual step needs this many times its own noise gets slack


class Need(NamedTuple):
    """``floor`` and ``slack`` are ``(B, T, D)`` variances, and ``own`` is the model's."""

    floor: np.ndarray
    slack: np.ndarray
    own: np.ndarray  # of each state, given the others


def _mismatch(sde: Dynamics, mean: Array, root: Array, sd: Array, step: Steps) -> Array:
    """The variance by which an Euler step from N(mean, root rootᵀ) misses a linear Gaussian one."""
    nodes = jnp.asarray(Rule("cubature", len(mean), max(16, 4 * len(mean))).table()[0])
    states = mean + nodes @ root.T
    moves = step.dt * jax.vmap(sde.velocity, (0, None))(states, step)
    moves -= moves.mean(0)
    bend = jnp.mean((moves - nodes @ (nodes.T @ moves) / len(nodes)) ** 2, 0)
    # Only a turn of the noise counts: the chain can afford to miss a change in its size.
    usual = sde.noise_matrix(mean, step) / sd[:, None]
    others = jax.vmap(sde.noise_matrix, (0, None))(states, step) / sd[:, None]
    gram = matmul(usual.T, usual)
    across = matmul(
        invert_lower(padded_root(gram + 1e-12 * jnp.trace(gram) * np.eye(len(gram)))), usual.T
    )
    turn = jnp.mean(jnp.sum((others - matmul(matmul(across.T, across), others)) ** 2, -1), 0)
    return bend + step.dt * turn * sd**2


@compiled(brief=True)
def _measure(problem: Problem, values: Values, chains: Chains) -> dict[str, list[Array]]:
    """Each step's true covariance and its mismatch; the real points; the known first states."""
    sdes, found = read(problem, values | {n: c.mean for n, c in chains.items()}).sdes, {}
    for path in problem.structure.paths:
        sde, chain = sdes[path.name], chains[path.name]
        mismatch = jnp.zeros_like(chain.mean)
        if sde.method == "exact":
            covariance = jnp.broadcast_to(
                sde.exact_steps()[2], (*sde.batch_shape, *chain.gain.shape[1:])
            )
        else:
            before, steps = previous(chain.mean), sde.items(sde.batch_shape)
            factor = jax.vmap(jax.vmap(sde.noise_matrix))(before, steps)
            covariance = steps.dt[..., None] * matmul(factor, transpose(factor))
            if not (path.linear or path.determined):
                sd = jnp.sqrt(jnp.diagonal(chain.covariance, axis1=-2, axis2=-1))
                root = previous(padded_root(chain.covariance), -3)
                mismatch = jax.vmap(jax.vmap(partial(_mismatch, sde)))(before, root, sd, steps)
        prior = outline(sde)
        found[path.name] = [
            covariance.reshape(chain.gain.shape),
            mismatch,
            prior.valid,
            prior.known,
        ]
    return found


def _information(chain: Chain, covariance: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The precision that later data add to each state, summed over a trial's steps.

    ``covariance`` is that of the steps under which the chain was fitted.
    """
    scale, eye = np.asarray(chain.scale), np.eye(covariance.shape[-1])
    with np.errstate(all="ignore"):
        fitted, prior = (
            1 / _given_the_others(own, np.finfo(float).tiny ** 0.5 + 0 * eye[0])
            for own in (scale @ scale.mT, covariance)
        )
        added = np.abs(fitted - prior) + _BLUR * prior
    return np.sum(np.where(valid[..., None], added, 0.0)[:, 1:], 1, keepdims=True)


def _floor(
    mean: np.ndarray,
    variance: np.ndarray,
    valid: np.ndarray,
    raising: np.ndarray,
    lowering: np.ndarray,
) -> np.ndarray:
    """``raising`` and ``lowering`` are the data's information, as far as it may do either."""
    span, size = (
        np.ptp(mean[:, min(1, mean.shape[1] - 1) :], 1, keepdims=True),
        np.abs(mean).max(1, keepdims=True),
    )
    usual = np.median(variance, 1, keepdims=True)
    if (later := valid[:, 1:]).any():  # a trial of one known state has only its floor to go by
        has_later = np.any(later[..., None], 1, keepdims=True)
        usual = np.where(has_later, usual, np.median(variance[:, 1:][later], 0))
    rounding = np.minimum(_SIZE_FLOOR * size * np.sqrt(usual), _MOST_FLOOR * usual)
    span = np.where(size > 0, np.maximum(span, _LEAST_RANGE * size), 1.0)
    harmless = (
        _HARMFUL / np.maximum(lowering, np.finfo(float).tiny ** 0.5) + (_LEAST_SD * size) ** 2
    )
    by_range = np.fmin(_RANGE_FLOOR * span**2, harmless)
    least = _FLOOR * np.maximum(variance, usual) + by_range + rounding
    extent = np.maximum(np.ptp(mean, 1, keepdims=True), np.maximum(span, _LEAST_EXTENT * size))
    return np.fmax(least, _AFFORDABLE / (raising + mean.shape[1] / extent**2))


def _given_the_others(covariance: np.ndarray, floor: np.ndarray) -> np.ndarray:
    covariance = np.nan_to_num(covariance, posinf=0.0, neginf=0.0)
    variance = np.einsum("...ii->...i", covariance) + 1e-3 * floor
    sd, eye = np.sqrt(variance), np.eye(floor.shape[-1])
    correlation = np.where(eye, 1 + 1e-14, covariance / sd[..., None] / sd[..., None, :])
    return variance / np.abs(np.einsum("...ii->...i", np.linalg.inv(correlation)))


def needs(
    problem: Problem, values: Values, chains: Chains, corrected: bool, settled: bool = False
) -> dict[str, Need]:
    """What each path needs at these marginals.

    Unless the fit will be ``corrected``, only a singular step gets slack. A floor may fall below
    its usual size only for chains that are ``settled`` at their optimum.
    """
    found, measured = {}, _measure(bare(problem), values, chains)
    for name, (covariance, mismatch, valid, known) in jax.device_get(measured).items():
        mean = np.asarray(chains[name].mean)
        variance = np.einsum("...ii->...i", np.asarray(chains[name].covariance))
        raising, lowering = np.array(np.inf), np.array(0.0)
        if (present := problem.layout.scaffolds.get(name)) is not None:
            held = covariance + np.asarray(present)[..., None] * np.eye(mean.shape[-1])
            information = _information(chains[name], held, valid)
            raising = information if problem.structure.valued else raising
            lowering = information if settled else lowering
        floor = _floor(mean, variance, valid, raising, lowering)
        own = _given_the_others(covariance, floor)
        singular = own < _NEAR_FLOOR * floor
        slack = _SLACK * np.sqrt(np.nan_to_num(mismatch, nan=np.inf, posinf=np.inf) * variance)
        slack = np.minimum(slack, _MOST_SLACK * variance)
        ratio = slack / own
        thin = corrected and np.median(ratio.max(-1)[valid]) > _THIN
        slack = slack * (ratio / (ratio + 1) if thin else singular)
        # The first step is a stand-in, which has to be finite like those of the padding.
        slack[:, 0], singular[:, 0], own[:, 0] = 0.0, True, np.where(known, 0.0, np.inf)
        singular |= ~valid[..., None]
        found[name] = Need(
            floor * singular, slack * valid[..., None], np.where(valid[..., None], own, np.inf)
        )
    return found
