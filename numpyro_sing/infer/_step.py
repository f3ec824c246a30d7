"""Natural-gradient steps on the chains, at fixed hyperparameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._compile import compiled
from ._conjugate import solve_exactly
from ._elbo import Chains, Evaluation, evaluate
from ._loops import hoist
from ._problem import Problem, Values
from ._proposal import SMALLEST_STEP, Proposal, by_group, choose, propose
from ._reading import read, real_points
from ._solution import HISTORY, Solution

ROUGH = 1e-2  # a tolerance for comparing optima, in nats


class _Loop(NamedTuple):
    chains: Chains
    current: Evaluation
    proposal: Proposal
    steps: Array
    history: Array
    progress: Array
    stalls: Array
    finished: Array
    converged: Array
    decrement: Array


def _next_step_size(tried: Proposal, gain: Array, predicted: Array, accepted: Array) -> Array:
    """Aim at the maximum of the parabola through the slope and the gain just seen."""
    ideal = 0.5 / jnp.maximum(1 - gain / predicted, 1e-3)
    factor = jnp.where(tried.modest, jnp.clip(ideal, 0.5, 3.0), 3.0)
    cut = jnp.where(
        tried.modest & (ideal > 0.1), ideal, jnp.where(gain > -1e6 * predicted, 0.4, 0.1)
    )
    step_size = tried.step_size * jnp.where(accepted, factor, cut)
    return jnp.where(step_size > 0.93, 1.0, step_size)


@compiled(shared=True)
def _solve(
    problem: Problem, values: Values, chains: Chains, step_sizes: Array, limits: Array
) -> Solution:
    structure = problem.structure
    tolerance, max_steps, fixed = limits
    valid = {name: real_points(sde) for name, sde in read(problem, values).sdes.items()}
    assess = hoist(lambda chains: evaluate(problem, values, chains, gradient=True), chains)
    # A GP drift ties the trials together, but each can be judged alone under its old posterior.
    lagged = structure.groups > 1 and not structure.separable
    alone = structure.separable or lagged
    points = sum(path.points for path in structure.paths) / structure.groups
    tolerance *= jnp.where(tolerance >= ROUGH, np.clip(points / 100, 1, 25), 1)

    def body(loop: _Loop) -> _Loop:
        tried, first = loop.proposal, loop.steps < 0
        old = loop.current
        if lagged:
            new = evaluate(problem, values, tried.chains, gradient=False, inducing=old.inducing)
        else:
            new = assess(tried.chains)
        gain = by_group(structure, jax.tree.map(jnp.subtract, new.local, old.local))
        rounding = by_group(structure, jax.tree.map(jnp.abs, old.local))
        if not alone:
            gain, rounding = gain + new.rest - old.rest, rounding + jnp.abs(old.rest)
        rounding = 1e-10 + 1e-13 * rounding
        predicted = structure.weight * tried.distance / tried.step_size
        finite = jnp.isfinite(by_group(structure, (gain, new.targets)))
        # Below the ELBO's rounding error only the length of the step tells of progress.
        minute = ~first & (predicted < 1e3 * rounding)
        good = finite & ((fixed > 0) | (gain >= -rounding))
        accepted = first | (good & (lagged | ~loop.finished))

        chains = choose(structure, accepted, tried.chains, loop.chains)
        if lagged:
            current = assess(chains)
            sound = jnp.isfinite(by_group(structure, (current.local, current.targets)))
            finite = jnp.where(first, sound, finite)
        elif alone:
            kept = choose(structure, accepted, (new.local, new.targets), (old.local, old.targets))
            current = Evaluation(kept[0], jnp.where(first, new.rest, old.rest), {}, kept[1])
        else:
            current = choose(structure, accepted, new, old)

        step_size = _next_step_size(tried, gain, predicted, accepted)
        step_size = jnp.where(minute & accepted, tried.step_size * 0.7**loop.stalls, step_size)
        step_size = jnp.where((fixed > 0) & accepted & ~first, fixed, step_size)
        resting = loop.finished & (accepted | (not lagged))
        step_size = jnp.where(first | resting, tried.step_size, step_size)
        ended = (loop.finished & (not lagged)) | (first & ~finite)
        proposal = propose(structure, chains, current.targets, step_size, valid, ~ended)

        decrement = proposal.distance / proposal.step_size**2
        shrinking = decrement < 0.98 * tried.distance / tried.step_size**2
        stalls = jnp.where(minute, loop.stalls + ~shrinking, 0)
        progress = jnp.where(
            first, 1e3 * tolerance + 1, 0.5 * loop.progress + jnp.abs(gain) * accepted
        )
        crawling = (progress < jnp.maximum(tolerance, 1e-6)) & (proposal.step_size < 0.02)
        halted = (stalls >= 4) | (crawling & (fixed == 0)) | (proposal.step_size <= SMALLEST_STEP)
        # Where a node sits on a kink of the model, the gradient is small but does not vanish.
        residue = jnp.where(finite & bool(structure.rules()), 0.5, 1e-4) * points
        converged = (decrement < tolerance) | (halted & (decrement < residue))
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
            jnp.where(ended, loop.decrement, decrement),
        )

    zeros, no = jnp.zeros(structure.groups), jnp.zeros(structure.groups, bool)
    loop = _Loop(
        chains,
        jax.tree.map(jnp.zeros_like, jax.eval_shape(assess, chains)),
        Proposal(chains, jnp.where(fixed > 0, fixed, step_sizes), zeros, no),
        jnp.array(-1),
        jnp.zeros(HISTORY + 2),
        zeros,
        zeros,
        no,
        no,
        zeros + jnp.inf,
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
        loop.decrement,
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

    A tolerance of ``ROUGH`` or more counts for each 100 points of a group, up to 25 times: a long
    trial often has one stretch, far from any data, where the last hundredths of a nat come slowly.
    """
    step_sizes = np.ones(problem.structure.groups) if step_sizes is None else step_sizes
    limits = (tolerance, max_steps, fixed)
    xp: Any = jnp if any(isinstance(limit, jax.core.Tracer) for limit in limits) else np
    if problem.structure.conjugate and isinstance(fixed, int | float) and fixed in (0, 1):
        return solve_exactly(
            problem,
            values,
            chains,
            xp.array(limits[:2], float),
            once=isinstance(max_steps, int) and max_steps == 1,
        )
    return _solve(problem, values, chains, step_sizes, xp.array(limits, float))
