"""Full steps for a linear Gaussian model, which need no search and no second evaluation.

A full step lands on the exact posterior, so the ELBO rises by the old chain's divergence from the
new one. Further steps only remove rounding error, which is large when the first began far away.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._bound import Chains, Target, evaluate
from .._jax import by_trial, compiled, hoist
from .._model import Problem, Values, read
from ..chain import Chain, factorize, kl
from .proposal import by_group, choose, hold_padding
from .solution import HISTORY, Solution

_ROUNDING = 1e-4  # nats a grid point


@compiled("once", shared=True)
def solve_exactly(
    problem: Problem, values: Values, chains: Chains, limits: Array, *, once: bool
) -> Solution:
    """Like ``solve``. After a step, ``local`` is right in its sum over each group.

    ``once`` leaves out the loop, which compiles to slow code inside a caller's ``jit``.
    """
    structure, (tolerance, max_steps) = problem.structure, limits
    valid = {name: sde.real_points for name, sde in read(problem, values).sdes.items()}
    assess = hoist(lambda chains: evaluate(problem, values, chains, gradient=True), chains)
    points = structure.points / structure.groups

    def land(old: Chain, target: Target, valid: Array | None) -> tuple[Chain, Array]:
        move = factorize(target.diag, target.lower, target.gradient, parallel=structure.parallel)
        new = hold_padding(move._replace(mean=old.mean + move.mean), valid)
        return new, kl(old, new) if valid is None else jnp.where(valid, kl(old, new), 0.0)

    def step(last: Solution) -> Solution:
        found, new, gains = assess(last.chains), {}, {}
        for name, old in last.chains.items():
            new[name], gains[name] = by_trial(
                structure.mesh, land, old, found.targets[name], valid[name]
            )
        decrement = 2 * jnp.abs(by_group(structure, gains))
        finite = jnp.isfinite(decrement + by_group(structure, found.local))
        raised = {name: found.local[name] + structure.weight * gains[name] for name in gains}
        chains, local = choose(
            structure, finite & (max_steps > 0), (new, raised), (last.chains, found.local)
        )
        elbo = found._replace(local=local).total
        stalled = decrement > 0.5 * last.decrement
        converged = (decrement < tolerance) | (stalled & (decrement < _ROUNDING * points))
        converged |= last.converged
        finished = last.finished | converged | stalled | ~finite
        steps = last.steps + ((max_steps > 0) & ~finished.all())  # a mere check does not count
        return last._replace(
            chains=chains,
            elbo=elbo,
            local=local,
            steps=steps,
            history=last.history.at[jnp.maximum(steps - 1, 0)].set(elbo, mode="drop"),
            finished=finished,
            converged=converged,
            decrement=decrement,
        )

    no, ones = jnp.zeros(structure.groups, bool), jnp.ones(structure.groups)
    local = {name: jnp.zeros(chain.mean.shape[:2]) for name, chain in chains.items()}
    history, steps = jnp.zeros(HISTORY), jnp.zeros((), int)
    first = Solution(chains, jnp.zeros(()), local, {}, ones, steps, history, no, no, jnp.inf * ones)

    def going(last: Solution) -> Array:
        unchecked = jnp.isposinf(last.decrement).all()
        return ((last.steps < max_steps) | unchecked) & ~last.finished.all()

    return step(first) if once else jax.lax.while_loop(going, step, first)
