"""Natural-gradient steps on the chains, at fixed hyperparameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._bound import Chains, Evaluation, evaluate
from .._jax import compiled, hoist
from .._model import Problem, Structure, Values, read
from .conjugate import solve_exactly
from .control import Outcome, Watch, accept, decide_to_stop, next_step_size
from .proposal import Proposal, by_group, choose, propose
from .solution import HISTORY, Solution

ROUGH = 1e-2  # a tolerance for comparing optima, in nats
# A rough tolerance counts for each stretch of this many points, up to a limit: a long trial often
# has one, far from any data, where the last hundredths of a nat come slowly.
_STRETCH, _MOST_STRETCHES = 100, 25


class _Loop(NamedTuple):
    chains: Chains
    current: Evaluation
    proposal: Proposal
    watch: Watch
    steps: Array  # from -1: the first pass evaluates the start, so that one evaluation is compiled
    history: Array


def _outcome(structure: Structure, tried: Proposal, old: Evaluation, new: Evaluation) -> Outcome:
    gain = by_group(structure, jax.tree.map(jnp.subtract, new.local, old.local))
    magnitude = by_group(structure, jax.tree.map(jnp.abs, old.local))
    if structure.groups == 1 and not structure.separable:
        gain, magnitude = gain + new.rest - old.rest, magnitude + jnp.abs(old.rest)
    predicted = structure.weight * tried.distance / tried.step_size
    finite = jnp.isfinite(by_group(structure, (gain, new.targets)))
    return Outcome.of(gain, predicted, magnitude, finite)


def _try(
    problem: Problem,
    values: Values,
    assess: Callable[[Chains], Evaluation],
    fixed: Array,
    loop: _Loop,
) -> tuple[_Loop, Outcome, Array, Array]:
    """Move the groups whose proposal is accepted. Also returns which, and which are done."""
    structure, old, first = problem.structure, loop.current, loop.steps < 0
    new = assess(loop.proposal.chains)
    outcome = _outcome(structure, loop.proposal, old, new)
    accepted = first | (accept(outcome, fixed) & ~loop.watch.finished)
    chains = choose(structure, accepted, loop.proposal.chains, loop.chains)
    if structure.separable:
        kept = choose(structure, accepted, (new.local, new.targets), (old.local, old.targets))
        current = Evaluation(kept[0], jnp.where(first, new.rest, old.rest), {}, kept[1])
    else:
        current = choose(structure, accepted, new, old)
    return loop._replace(chains=chains, current=current), outcome, accepted, loop.watch.finished


def _try_under_old_drift(
    problem: Problem,
    values: Values,
    assess: Callable[[Chains], Evaluation],
    fixed: Array,
    loop: _Loop,
) -> tuple[_Loop, Outcome, Array, Array]:
    """The same for trials that share a GP drift, each judged alone under its last posterior.

    That posterior then moves, so no trial is done until all are.
    """
    structure, old, first = problem.structure, loop.current, loop.steps < 0
    new = evaluate(problem, values, loop.proposal.chains, gradient=False, inducing=old.inducing)
    outcome = _outcome(structure, loop.proposal, old, new)
    accepted = first | accept(outcome, fixed)
    chains = choose(structure, accepted, loop.proposal.chains, loop.chains)
    current = assess(chains)
    sound = jnp.isfinite(by_group(structure, (current.local, current.targets)))
    outcome = outcome._replace(finite=jnp.where(first, sound, outcome.finite))
    return loop._replace(chains=chains, current=current), outcome, accepted, jnp.zeros_like(sound)


@compiled(shared=True)
def _solve(
    problem: Problem, values: Values, chains: Chains, step_sizes: Array, limits: Array
) -> Solution:
    structure, (tolerance, max_steps, fixed, judged) = problem.structure, limits
    valid = {name: sde.real_points for name, sde in read(problem, values).sdes.items()}
    assess = hoist(lambda chains: evaluate(problem, values, chains, gradient=True), chains)
    attempt = _try_under_old_drift if structure.groups > 1 and not structure.separable else _try
    stretches = np.clip(structure.points / structure.groups / _STRETCH, 1, _MOST_STRETCHES)
    limits = limits.at[0].multiply(jnp.where(tolerance >= ROUGH, stretches, 1))

    def body(loop: _Loop) -> _Loop:
        tried, last, first = loop.proposal, loop.watch, loop.steps < 0
        loop, outcome, accepted, done = attempt(problem, values, assess, fixed, loop)
        size = next_step_size(tried, outcome, accepted, last.stalls, fixed)
        size = jnp.where(first | done | (last.finished & accepted), tried.step_size, size)
        done |= first & ~outcome.finite
        idle = done | ((judged == 0) & (loop.steps + 1 >= max_steps))
        proposal = propose(structure, loop.chains, loop.current.targets, size, valid, ~idle)
        watch = decide_to_stop(structure, last, outcome, accepted, proposal, limits[:3])
        watch = jax.tree.map(partial(jnp.where, idle), last._replace(finished=done), watch)
        if problem.layout.scaffolds and attempt is _try:
            # The gradient in the hyperparameters is a step's residual over its variance. Under a
            # floor it is lost in what the tolerance leaves, so the last, tiny step is taken too.
            close = ~idle & (watch.decrement < limits[0]) & (fixed == 0) & (max_steps > 0)
            loop = loop._replace(chains=choose(structure, close, proposal.chains, loop.chains))
        history = loop.history.at[jnp.minimum(loop.steps + 1, HISTORY + 1)].set(loop.current.total)
        return loop._replace(proposal=proposal, watch=watch, steps=loop.steps + 1, history=history)

    zeros, no = jnp.zeros(structure.groups), jnp.zeros(structure.groups, bool)
    loop = _Loop(
        chains,
        jax.tree.map(jnp.zeros_like, jax.eval_shape(assess, chains)),
        Proposal(chains, jnp.where(fixed > 0, fixed, step_sizes), zeros, no, no),
        Watch(zeros, zeros, no, no, zeros + jnp.inf),
        jnp.array(-1),
        jnp.zeros(HISTORY + 2),
    )
    loop = jax.lax.while_loop(lambda s: (s.steps < max_steps) & ~s.watch.finished.all(), body, loop)
    current, watch = loop.current, loop.watch
    sizes = jnp.where(watch.finished, 1.0, loop.proposal.step_size)
    found = loop.chains, current.total, current.local, current.inducing, sizes, loop.steps
    return Solution(*found, loop.history[1:-1], watch.finished, watch.converged, watch.decrement)


def solve(
    problem: Problem,
    values: Values,
    chains: Chains,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    *,
    step_sizes: ArrayLike | None = None,
    fixed: ArrayLike = 0.0,
    judged: bool = True,
) -> Solution:
    """Step until the squared natural gradient of every group is under ``tolerance`` nats.

    A step that lowers a group's ELBO is undone and shortened. A ``fixed`` step size above zero
    takes the paper's plain update instead, shortened only where that is not a Gaussian or its ELBO
    is not finite. Unless the result is to be ``judged``, the last step does not look ahead to
    tell whether it has converged.
    """
    step_sizes = np.ones(problem.structure.groups) if step_sizes is None else step_sizes
    limits = (tolerance, max_steps, fixed, judged)
    xp: ModuleType = jnp if any(isinstance(limit, jax.core.Tracer) for limit in limits) else np
    if problem.structure.conjugate and isinstance(fixed, int | float) and fixed in (0, 1):
        return solve_exactly(
            problem,
            values,
            chains,
            xp.array(limits[:2], float),
            once=isinstance(max_steps, int) and max_steps == 1,
        )
    return _solve(problem, values, chains, step_sizes, xp.array(limits, float))


def solve_ahead(problem: Problem, values: Values, chains: Chains) -> Solution | None:
    """Begin to compile ``solve`` for adaptive steps. Returns as ``ahead`` does."""
    if problem.structure.conjugate:
        return solve_exactly.ahead(problem, values, chains, np.zeros(2), once=False)
    return _solve.ahead(problem, values, chains, np.ones(problem.structure.groups), np.zeros(4))


@jax.jit
def take_trials(chains: Chains, index: Array) -> Chains:
    return jax.tree.map(lambda array: array[index], chains)


@jax.jit
def _put(chains: Chains, index: Array, part: Chains) -> Chains:
    return jax.tree.map(lambda array, new: array.at[index].set(new), chains, part)


def solve_batch(
    problem: Problem,
    values: Values,
    chains: Chains,
    batch: Values,
    *limits: ArrayLike,
    **options: PyTree,
) -> tuple[Solution, Chains]:
    """Solve for the trials in ``batch``; also return all the chains with those replaced."""
    if not batch:
        solution = solve(problem, values, chains, *limits, **options)
        return solution, solution.chains
    (index,) = batch.values()
    solution = solve(problem, values | batch, take_trials(chains, index), *limits, **options)
    return solution, _put(chains, index, solution.chains)
