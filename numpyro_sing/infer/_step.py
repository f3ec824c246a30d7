"""Natural-gradient steps on the chains, at fixed hyperparameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..chain import Chain, factorize, precision
from ..chain.linalg import invert_lower, matmul, transpose
from ..distributions._latent_sde import previous
from ._elbo import Chains, Evaluation, evaluate
from ._inducing import Inducing
from ._loops import hoist
from ._problem import Problem, Structure, Values, compiled
from ._reading import read, real_points
from ._targets import Target

HISTORY = 16
_SMALLEST_STEP = 1e-14


class Solution(NamedTuple):
    """The outcome of some steps. Each group is a trial, or all of them if they are coupled."""

    chains: Chains
    elbo: Array
    local: dict[str, Array]
    inducing: dict[str, Inducing]
    step_sizes: Array  # for each group's next step
    steps: Array
    history: Array  # the ELBO after each of the first steps
    finished: Array  # for each group: further steps would not help
    converged: Array  # for each group: finished, at an optimum


class _Proposal(NamedTuple):
    chains: Chains
    step_size: Array
    distance: Array  # squared, in the Fisher metric
    modest: Array  # variances change little enough for a quadratic model of the ELBO


class _Loop(NamedTuple):
    chains: Chains
    current: Evaluation
    proposal: _Proposal
    steps: Array
    history: Array
    progress: Array
    stalls: Array
    finished: Array
    converged: Array


def _by_group(structure: Structure, parts: Any) -> Array:
    """Sum ``(B, ...)`` arrays within each group."""
    return sum(part.reshape(structure.groups, -1).sum(1) for part in jax.tree.leaves(parts))


def _choose(structure: Structure, flags: Array, new: Any, old: Any) -> Any:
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


def _propose(
    structure: Structure,
    chains: Chains,
    targets: dict[str, Target],
    step_size: Array,
    valid: Values,
    wanted: Array,
) -> _Proposal:
    """The paper's update, centred, with each step halved until the precision is positive."""

    def attempt(state: tuple[Chains, Array, Array]) -> tuple[Chains, Array, Array]:
        step_size = jnp.where(state[2], 0.5 * state[1], state[1])
        rho, moves = step_size[:, None, None, None], {}
        for name, target in targets.items():
            diag, lower = precision(chains[name])
            moves[name] = factorize(
                (1 - rho) * diag + rho * target.diag,
                (1 - rho) * lower + rho * target.lower,
                rho[..., 0] * target.gradient,
                parallel=structure.parallel,
            )
        sums = _by_group(structure, [(move.mean, move.covariance) for move in moves.values()])
        return moves, step_size, wanted & ~jnp.isfinite(sums) & (step_size > _SMALLEST_STEP)

    start = (jax.tree.map(jnp.zeros_like, chains), 2 * step_size, jnp.ones_like(wanted))
    moves, step_size, _ = jax.lax.while_loop(lambda state: state[2].any(), attempt, start)
    proposal, distances, large = {}, [], []
    for name, move in moves.items():
        proposal[name] = hold_padding(
            move._replace(mean=chains[name].mean + move.mean), valid[name]
        )
        distance, changed = _distance(chains[name], proposal[name], valid[name])
        along = step_size[:, None] * jnp.sum(move.mean * targets[name].gradient, -1)
        distances.append(distance + along)
        large.append(changed)
    return _Proposal(
        proposal, step_size, _by_group(structure, distances), _by_group(structure, large) == 0
    )


def _next_step_size(tried: _Proposal, gain: Array, predicted: Array, accepted: Array) -> Array:
    """Aim at the maximum of the parabola through the slope and the gain just seen."""
    ideal = 0.5 / jnp.maximum(1 - gain / predicted, 1e-3)
    factor = jnp.where(tried.modest, jnp.clip(ideal, 0.5, 3.0), 3.0)
    cut = jnp.where(
        tried.modest & (ideal > 0.1), ideal, jnp.where(gain > -1e6 * predicted, 0.4, 0.1)
    )
    step_size = tried.step_size * jnp.where(accepted, factor, cut)
    return jnp.where(step_size > 0.93, 1.0, step_size)


@compiled()
def _solve(
    problem: Problem, values: Values, chains: Chains, step_sizes: Array, limits: Array
) -> Solution:
    structure = problem.structure
    tolerance, max_steps, fixed = limits
    valid = {name: real_points(sde) for name, sde in read(problem, values).sdes.items()}
    assess = hoist(lambda chains: evaluate(problem, values, chains, gradient=True), chains)
    points = sum(path.points for path in structure.paths) / structure.groups

    def body(loop: _Loop) -> _Loop:
        tried, first = loop.proposal, loop.steps < 0
        new, old = assess(tried.chains), loop.current
        gain = _by_group(structure, jax.tree.map(jnp.subtract, new.local, old.local))
        rounding = _by_group(structure, jax.tree.map(jnp.abs, old.local))
        if not structure.separable:
            gain, rounding = gain + new.rest - old.rest, rounding + jnp.abs(old.rest)
        rounding = 1e-10 + 1e-13 * rounding
        predicted = structure.weight * tried.distance / tried.step_size
        finite = jnp.isfinite(gain + _by_group(structure, new.targets))
        # Below the ELBO's rounding error only the length of the step tells of progress.
        minute = ~first & (predicted < 1e3 * rounding)
        good = finite & ((fixed > 0) | (gain >= -rounding))
        accepted = first | (good & ~loop.finished)

        chains = _choose(structure, accepted, tried.chains, loop.chains)
        if structure.separable:
            kept = _choose(structure, accepted, (new.local, new.targets), (old.local, old.targets))
            current = Evaluation(kept[0], jnp.where(first, new.rest, old.rest), {}, kept[1])
        else:
            current = _choose(structure, accepted, new, old)

        step_size = _next_step_size(tried, gain, predicted, accepted)
        step_size = jnp.where(minute & accepted, tried.step_size * 0.7**loop.stalls, step_size)
        step_size = jnp.where((fixed > 0) & accepted & ~first, fixed, step_size)
        step_size = jnp.where(first | loop.finished, tried.step_size, step_size)
        ended = loop.finished | (first & ~finite)
        proposal = _propose(structure, chains, current.targets, step_size, valid, ~ended)

        decrement = proposal.distance / proposal.step_size**2
        shrinking = decrement < 0.98 * tried.distance / tried.step_size**2
        stalls = jnp.where(minute, loop.stalls + ~shrinking, 0)
        progress = jnp.where(
            first, 1e3 * tolerance + 1, 0.5 * loop.progress + jnp.abs(gain) * accepted
        )
        crawling = (progress < jnp.maximum(tolerance, 1e-6)) & (proposal.step_size < 0.02)
        halted = (stalls >= 4) | (crawling & (fixed == 0)) | (proposal.step_size <= _SMALLEST_STEP)
        # At a kink of the likelihood the gradient stays small but does not vanish.
        converged = (decrement < tolerance) | (halted & (decrement < 0.02 * points))
        return _Loop(
            chains,
            current,
            proposal,
            loop.steps + 1,
            loop.history.at[jnp.minimum(loop.steps + 1, HISTORY + 1)].set(current.total),
            progress,
            stalls,
            ended | converged | halted,
            jnp.where(ended, loop.converged, converged),
        )

    zeros, no = jnp.zeros(structure.groups), jnp.zeros(structure.groups, bool)
    loop = _Loop(
        chains,
        jax.tree.map(jnp.zeros_like, jax.eval_shape(assess, chains)),
        _Proposal(chains, jnp.where(fixed > 0, fixed, step_sizes), zeros, no),
        jnp.array(-1),
        jnp.zeros(HISTORY + 2),
        zeros,
        zeros,
        no,
        no,
    )
    loop = jax.lax.while_loop(lambda s: (s.steps < max_steps) & ~s.finished.all(), body, loop)
    return Solution(
        loop.chains,
        loop.current.total,
        loop.current.local,
        loop.current.inducing,
        jnp.where(loop.finished, 1.0, loop.proposal.step_size),
        loop.steps,
        loop.history[1:-1],
        loop.finished,
        loop.converged,
    )


def solve(
    problem: Problem,
    values: Values,
    chains: Chains,
    tolerance: Any,
    max_steps: int,
    *,
    step_sizes: Any = None,
    fixed: Any = 0.0,
) -> Solution:
    """Step until the squared natural gradient of every group is under ``tolerance`` nats.

    A step that lowers a group's ELBO is undone and shortened. A ``fixed`` step size above zero
    takes the paper's plain update instead, shortened only where that is not a Gaussian or its ELBO
    is not finite.
    """
    step_sizes = np.ones(problem.structure.groups) if step_sizes is None else step_sizes
    limits = (tolerance, max_steps, fixed)
    xp: Any = jnp if any(isinstance(limit, jax.core.Tracer) for limit in limits) else np
    return _solve(problem, values, chains, step_sizes, xp.array(limits, float))
