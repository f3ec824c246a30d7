"""One natural-gradient update of the chains, and how far it moves them."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..chain import Chain, factorize, precision
from ..chain.linalg import invert_lower, matmul, transpose
from ..distributions._latent_sde import previous
from ._devices import by_trial
from ._elbo import Chains
from ._problem import Structure, Values
from ._targets import Target

SMALLEST_STEP = 1e-14


class Proposal(NamedTuple):
    chains: Chains
    step_size: Array
    distance: Array  # squared, in the Fisher metric
    modest: Array  # variances change little enough for a quadratic model of the ELBO


def by_group(structure: Structure, parts: Any) -> Array:
    """Sum ``(B, ...)`` arrays within each group."""
    sums = (part.reshape(structure.groups, -1).sum(1) for part in jax.tree.leaves(parts))
    return functools.reduce(jnp.add, sums)


def choose(structure: Structure, flags: Array, new: Any, old: Any) -> Any:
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


def _distance(old: Chain, new: Chain, valid: Array | None) -> tuple[Array, Array]:
    """Per point: the change in all but the mean, and whether a variance changes by much."""
    whiten, eye = invert_lower(old.scale), jnp.eye(old.mean.shape[-1])
    turn, stretch = matmul(whiten, new.gain - old.gain), matmul(whiten, new.scale)
    squares = matmul(turn, previous(old.covariance, -3)) * turn
    squares += 0.5 * (matmul(stretch, transpose(stretch)) - eye) ** 2
    ratio = jnp.sum(new.covariance * eye, -1) / jnp.sum(old.covariance * eye, -1)
    distance, large = squares.sum((-2, -1)), ((ratio > 1.5) | (ratio < 1 / 1.5)).any(-1)
    return (distance if valid is None else jnp.where(valid, distance, 0.0)), large


def move_to(structure: Structure, target: Target) -> Chain:
    """The chain with the target's precision, and as its mean the Newton step."""
    scan = functools.partial(factorize, parallel=structure.parallel)
    return by_trial(structure.mesh, scan, target.diag, target.lower, target.gradient)


def propose(
    structure: Structure,
    chains: Chains,
    targets: dict[str, Target],
    step_size: Array,
    valid: Values,
    wanted: Array,
) -> Proposal:
    """The paper's update, centred, with each step cut until the precision is positive."""

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step_size = jnp.where(state[2], jnp.where(state[1] == 1, 0.8, 0.5) * state[1], state[1])
        rho, moves = step_size[:, None, None, None], {}
        for name, target in targets.items():
            diag, lower = precision(chains[name])
            blocks = (1 - rho) * diag + rho * target.diag, (1 - rho) * lower + rho * target.lower
            moves[name] = move_to(structure, Target(rho[..., 0] * target.gradient, *blocks))
        sums = by_group(structure, [(move.mean, move.covariance) for move in moves.values()])
        return moves, step_size, wanted & ~jnp.isfinite(sums) & (step_size > SMALLEST_STEP), False

    start = (jax.tree.map(jnp.zeros_like, chains), step_size, jnp.zeros_like(wanted), True)
    moves, step_size, *_ = jax.lax.while_loop(lambda s: s[3] | s[2].any(), attempt, start)
    proposal, distances, large = {}, [], []
    for name, move in moves.items():
        proposal[name] = hold_padding(
            move._replace(mean=chains[name].mean + move.mean), valid[name]
        )
        distance, changed = _distance(chains[name], proposal[name], valid[name])
        along = step_size[:, None] * jnp.sum(move.mean * targets[name].gradient, -1)
        distances.append(distance + along)
        large.append(changed)
    return Proposal(
        proposal, step_size, by_group(structure, distances), by_group(structure, large) == 0
    )
