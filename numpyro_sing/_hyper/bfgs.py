"""BFGS on the collapsed bound, one evaluation a step.

Evaluations are warm-started and may fail, and a step must be a pure function of a state, so the
search is a small state machine: BFGS with damped, bounded steps and backtracking. It runs in NumPy,
which needs no compiling, unless the caller is tracing.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._bound import Chains
from .._jax import has_tracers
from .collapsed import MAX_INNER_STEPS, TIGHT, Collapsed, Point

MAX_FAILURES = 12  # refusals in a row, which shorten a step at least 4,000 times


class Search(NamedTuple):
    position: ArrayLike
    value: Any
    gradient: ArrayLike
    curvature: Any  # an estimate of minus the Hessian
    trial: Any  # the next position to try
    decrement: Any  # twice the gain that the estimate still expects
    tolerance: Any  # for the chains at the trial
    failures: Any  # trials refused in a row

    @classmethod
    def blank(cls, position: np.ndarray) -> Search:
        zero, square = np.zeros(()), np.zeros((len(position),) * 2)
        return cls(position, zero, position, square, position, zero, zero, zero)


def _aim(
    xp: ModuleType,
    position: ArrayLike,
    value: Any,
    gradient: ArrayLike,
    curvature: ArrayLike,
    reach: ArrayLike,
) -> Search:
    def newton(matrix: Any) -> Any:
        unit = xp.sqrt(xp.diag(matrix))
        scaled = matrix / xp.outer(unit, unit) + 1e-13 * xp.eye(len(unit))
        return xp.linalg.solve(scaled, gradient / unit) / unit

    # Rounding can leave the estimate indefinite; its diagonal is a safe new beginning.
    full = newton(curvature)
    sound, diagonal = gradient @ full >= 0, xp.diag(curvature)
    curvature = xp.where(sound, curvature, xp.diag(diagonal))
    full = xp.where(sound, full, gradient / diagonal)
    # Damping holds back a flat coordinate without slowing the others.
    damped = newton(curvature + xp.diag(xp.abs(gradient) / reach))
    step = xp.where(xp.max(xp.abs(full) / reach) <= 0.5, full, damped)
    step = step / xp.maximum(1.0, xp.max(xp.abs(step) / reach))
    tolerance = xp.clip((1e-6 if len(step) <= 20 else 1e-4) * (gradient @ step), TIGHT, 1e-2)
    failures = xp.zeros((), np.int64)
    return Search(
        position, value, gradient, curvature, position + step, gradient @ full, tolerance, failures
    )


def _updated(xp: ModuleType, curvature: ArrayLike, step: Any, change: ArrayLike) -> Any:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    bent = curvature @ step
    old, new = step @ bent, step @ change
    floor = xp.where(new > 0, 0.03, 0.2) * old
    share = xp.where(new < floor, (old - floor) / (old - new), 1.0)
    change = share * change + (1 - share) * bent
    updated = curvature - xp.outer(bent, bent) / old + xp.outer(change, change) / (step @ change)
    sound = xp.isfinite(updated).all() & (xp.diag(updated) > 0).all() & (old > 1e-12)
    return xp.where(sound, updated, curvature)


def begin_search(collapsed: Collapsed, point: Point, curvature: np.ndarray) -> Search:
    """A search from ``point``, with a new estimate of the curvature."""
    position, gradient = np.asarray(point.position), np.asarray(point.gradient)
    return _aim(
        np, position, np.float64(point.value), gradient, curvature, collapsed.reach(position)
    )


def advance(collapsed: Collapsed, search: Search, chains: Chains) -> tuple[Search, Chains, Any]:
    """Also returns the chains and the random effects' Gaussians at the search's position."""
    # The less there is to gain, the more exactly the chains have to be fitted to see it.
    patience = 1 + search.failures + (search.decrement < 1) + 10 * (search.decrement < 1e-2)
    point = collapsed.at(
        search.trial,
        chains,
        search.tolerance,
        steps=(collapsed.rough_steps * patience).clip(max=MAX_INNER_STEPS),
    )
    traced = has_tracers(point.elbo)
    xp: ModuleType = jnp if traced else np
    found = (search, point.elbo, point.log_jacobian, point.gradient)
    search, elbo, log_jacobian, gradient = jax.tree.map(xp.asarray, found)

    with np.errstate(all="ignore"):
        value, step = elbo + log_jacobian, search.trial - search.position
        gain, expected = value - search.value, search.gradient @ step
        finite = xp.isfinite(value) & xp.isfinite(gradient).all()
        # A vanishing step is always taken, which renews the stored value.
        accepted = finite & ((gain >= 1e-4 * expected) | (search.failures >= MAX_FAILURES))
        shorter = xp.where(
            finite & (expected > gain), xp.clip(0.5 * expected / (expected - gain), 0.1, 0.5), 0.2
        )
        refused = search._replace(
            trial=search.position + shorter * step,
            tolerance=xp.maximum(0.1 * search.tolerance, TIGHT),
            failures=search.failures + 1,
        )
        if not traced and not accepted:
            return refused, chains, collapsed.effects
        curvature = _updated(xp, search.curvature, step, search.gradient - gradient)
        advanced = _aim(xp, search.trial, value, gradient, curvature, collapsed.reach(search.trial))
    taken = (advanced, point.solution.chains, point.solution.effects)
    if not traced:
        return taken
    return jax.tree.map(
        lambda a, b: jnp.where(accepted, a, b), taken, (refused, chains, collapsed.effects)
    )
