"""The update of all chains, shortened until it gives a Gaussian, and how far it moves them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._bound import Chains, Target
from .._jax import by_trial
from .._model import Structure, Values
from ..chain import Chain, matmul, previous
from ..chain.linalg import invert_lower, transpose
from .update import natural_gradient_step

SMALLEST_STEP = 1e-14  # a shorter step is lost in the rounding of the precision
_LARGE_RATIO = 1.5  # of variances; past it the ELBO is far from quadratic along the step
_FAR = 0.25  # standard deviations: the agreement with MCMC that the package aims for
_FIRST_CUT, _LATER_CUT = 0.8, 0.5  # a full step often fails only just


class Proposal(NamedTuple):
    chains: Chains
    step_size: Array
    distance: Array  # squared, in the Fisher metric
    modest: Array  # variances change little enough for a quadratic model of the ELBO
    near: Array  # a full step would move no mean far

    @property
    def decrement(self) -> Array:
        """The squared natural gradient, in nats."""
        return self.distance / self.step_size**2


def _sum_by(groups: int, parts: PyTree) -> Array:
    return reduce(jnp.add, (part.reshape(groups, -1).sum(1) for part in jax.tree.leaves(parts)))


def by_group(structure: Structure, parts: PyTree) -> Array:
    """Sum ``(B, ...)`` arrays within each group."""
    return _sum_by(structure.groups, parts)


def choose(structure: Structure, flags: Array, new: PyTree, old: PyTree) -> PyTree:
    def pick(a: Array, b: Array) -> Array:
        chosen = flags.reshape(-1, *(1,) * (a.ndim - 1)) if structure.groups > 1 else flags[0]
        return jnp.where(chosen, a, b)

    return jax.tree.map(pick, new, old)


def hold_padding(chain: Chain, valid: Array | None) -> Chain:
    """Copy each trial's last real marginal through its padding, where the model is then finite."""
    if valid is None:
        return chain
    last = (jnp.arange(len(valid)), valid.sum(1) - 1)
    real = valid[..., None, None]
    return Chain(
        jnp.where(valid[..., None], chain.mean, chain.mean[last][:, None]),
        jnp.where(real, chain.gain, 0.0),
        jnp.where(real, chain.scale, chain.scale[last][:, None]),
        jnp.where(real, chain.covariance, chain.covariance[last][:, None]),
    )


def _distance(old: Chain, whiten: Array, new: Chain, valid: Array | None) -> tuple[Array, Array]:
    """Per point: the change in all but the mean, and whether a variance changes by much."""
    eye = jnp.eye(old.mean.shape[-1])
    turn, stretch = matmul(whiten, new.gain - old.gain), matmul(whiten, new.scale)
    squares = matmul(turn, previous(old.covariance, -3)) * turn
    squares += 0.5 * (matmul(stretch, transpose(stretch)) - eye) ** 2
    ratio = jnp.sum(new.covariance * eye, -1) / jnp.sum(old.covariance * eye, -1)
    distance, large = (
        squares.sum((-2, -1)),
        ((ratio > _LARGE_RATIO) | (ratio < 1 / _LARGE_RATIO)).any(-1),
    )
    return (distance if valid is None else jnp.where(valid, distance, 0.0)), large


def _move(
    parallel: bool | None, chain: Chain, target: Target, step_size: Array, valid: Array | None
) -> tuple[Chain, Array, Array, Array]:
    """The new chain; and per point the ``distance``, and whether it is not modest, and not near."""
    whiten = invert_lower(chain.scale)
    new, shift = natural_gradient_step(chain, whiten, target, step_size, parallel)
    new = hold_padding(new, valid)
    distance, large = _distance(chain, whiten, new, valid)
    along = step_size[:, None] * jnp.sum(shift * target.gradient, -1)
    variance = jnp.sum(chain.covariance * jnp.eye(shift.shape[-1]), -1)
    far = (shift**2 > (_FAR * step_size[:, None, None]) ** 2 * variance).any(-1)
    return new, distance + along, large, far


def _shorten(
    move: Callable[..., PyTree], parts: PyTree, step_size: Array, wanted: Array
) -> Proposal:
    """Cut each group's step until its precision is positive. ``parts`` are ``move``'s, by path."""

    def attempt(state: tuple[Proposal, Array, PyTree]) -> tuple[Proposal, Array, PyTree]:
        step_size, failed = state[0].step_size, state[1]
        step_size = jnp.where(
            failed, jnp.where(step_size == 1, _FIRST_CUT, _LATER_CUT) * step_size, step_size
        )
        moves = [
            move(chain, target, jnp.broadcast_to(step_size, len(chain.mean)), valid)
            for chain, target, valid in parts.values()
        ]
        new, *changes = zip(*moves, strict=True)
        distance, large, far = (_sum_by(len(wanted), change) for change in changes)
        failed = wanted & ~jnp.isfinite(distance) & (step_size > SMALLEST_STEP)
        found = Proposal(
            dict(zip(parts, new, strict=True)), step_size, distance, large == 0, far == 0
        )
        return found, failed, False

    no, chains = jnp.zeros_like(wanted), {name: part[0] for name, part in parts.items()}
    blank = Proposal(chains, step_size, 0 * step_size, no, no)
    return jax.lax.while_loop(lambda s: s[2] | s[1].any(), attempt, (blank, no, wanted.any()))[0]


def propose(
    structure: Structure,
    chains: Chains,
    targets: dict[str, Target],
    step_size: Array,
    valid: Values,
    wanted: Array,
) -> Proposal:
    """The paper's update, centred, with each step cut until the precision is positive."""
    parts = {name: (chain, targets[name], valid[name]) for name, chain in chains.items()}
    move = partial(_move, structure.parallel)
    if structure.attributed:  # then a trial that has to try again holds up few others
        return by_trial(structure.mesh, partial(_shorten, move), parts, step_size, wanted)
    return _shorten(partial(by_trial, structure.mesh, move), parts, step_size, wanted)
