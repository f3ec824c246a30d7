"""A quasi-Newton search on the collapsed bound, one evaluation a step.

Evaluations are warm-started and may fail, and a step must be a pure function of a state, so the
search is a small state machine: BFGS with damped, bounded steps and backtracking.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from ._collapsed import TIGHT, Collapsed, Point
from ._elbo import Chains
from ._problem import Problem, compiled


class Search(NamedTuple):
    position: Array
    value: Array
    gradient: Array
    curvature: Array  # an estimate of minus the Hessian
    trial: Array  # the next position to try
    decrement: Array  # twice the gain that the estimate still expects
    tolerance: Array  # for the chains at the trial
    failures: Array  # trials refused in a row


def _aim(
    problem: Problem, position: Array, value: Array, gradient: Array, curvature: Array
) -> Search:
    reach = Collapsed(problem, True).reach(position)

    def newton(matrix: Array) -> Array:
        unit = jnp.sqrt(jnp.diag(matrix))
        root = jnp.linalg.cholesky(matrix / jnp.outer(unit, unit) + 1e-14 * jnp.eye(len(unit)))
        return cho_solve((root, True), gradient / unit) / unit

    # Damping holds back a flat coordinate without slowing the others.
    damped = curvature + jnp.diag(jnp.abs(gradient) / reach)
    full, step = jax.lax.map(newton, jnp.stack([curvature, damped]))
    step = jnp.where(jnp.max(jnp.abs(full) / reach) <= 0.5, full, step)
    step /= jnp.maximum(1.0, jnp.max(jnp.abs(step) / reach))
    tolerance = jnp.clip(1e-6 * (gradient @ step), TIGHT, 1e-2)
    zero = jnp.zeros((), int)
    return Search(
        position, value, gradient, curvature, position + step, gradient @ full, tolerance, zero
    )


@compiled()
def _tell(
    problem: Problem, search: Search, point: Point, chains: Chains, anew: Any
) -> tuple[Search, Chains]:
    assert point.gradient is not None
    value, step = point.elbo + point.log_jacobian, point.position - search.position
    gain, expected = value - search.value, search.gradient @ step
    finite = jnp.isfinite(value) & jnp.isfinite(point.gradient).all()
    # The stored value is stale if the data have changed, so a vanishing step is always taken.
    accepted = anew | (finite & ((gain >= 1e-4 * expected) | (search.failures >= 12)))

    change, bent = search.gradient - point.gradient, search.curvature @ step
    old, new = step @ bent, step @ change
    floor = jnp.where(new > 0, 0.03, 0.2) * old  # Powell's damping keeps the estimate positive
    share = jnp.where(new < floor, (old - floor) / (old - new), 1.0)
    change = share * change + (1 - share) * bent
    updated = (
        search.curvature - jnp.outer(bent, bent) / old + jnp.outer(change, change) / (step @ change)
    )
    sound = ~anew & jnp.isfinite(updated).all() & (jnp.diag(updated) > 0).all() & (old > 1e-12)
    curvature = jnp.where(sound, updated, search.curvature)
    advanced = _aim(problem, point.position, value, point.gradient, curvature)
    # Rounding can leave the estimate indefinite; its diagonal is a safe new beginning.
    broken = ~jnp.isfinite(advanced.trial).all()
    diagonal = jnp.diag(curvature)
    plain = jnp.clip(point.gradient / diagonal, -1.0, 1.0)
    advanced = advanced._replace(
        curvature=jnp.where(broken, jnp.diag(diagonal), curvature),
        trial=jnp.where(broken, point.position + plain, advanced.trial),
        decrement=jnp.where(broken, jnp.inf, advanced.decrement),
        tolerance=jnp.where(broken, TIGHT, advanced.tolerance),
    )

    shorter = jnp.where(finite, jnp.clip(0.5 * expected / (expected - gain), 0.1, 0.5), 0.2)
    refused = search._replace(
        trial=search.position + shorter * step,
        tolerance=jnp.maximum(0.1 * search.tolerance, TIGHT),
        failures=search.failures + 1,
    )
    pair = (advanced, point.solution.chains), (refused, chains)
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), *pair)


def begin(problem: Problem, point: Point, curvature: Any) -> Search:
    """A search from ``point``, with a new estimate of the curvature."""
    value, zero = point.elbo, jax.device_put(0 * point.solution.steps)
    blank = Search(
        point.position, value, point.position, curvature, point.position, value, value, zero
    )
    return _tell(problem, blank, point, point.solution.chains, True)[0]


def advance(collapsed: Collapsed, search: Search, chains: Chains) -> tuple[Search, Chains]:
    point = collapsed.at(search.trial, chains, search.tolerance)
    return _tell(collapsed.problem, search, point, chains, False)
