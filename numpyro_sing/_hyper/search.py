"""A quasi-Newton search on the collapsed bound, one evaluation a step.

Evaluations are warm-started and may fail, and a step must be a pure function of a state, so the
search is a small state machine with backtracking. Its estimate of the curvature chooses the steps.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, Self

import jax
import numpy as np

from .._bound import Chains
from .._jax import Numbers
from .._paths import Gaussians
from .collapsed import MAX_INNER_STEPS, TIGHT, Collapsed, Point
from .host import either, numbers

MAX_FAILURES = 12  # refusals in a row, which shorten a step at least 4,000 times
_ENOUGH = 1e-4  # of the gain that the slope promises, for a step to be accepted
_CUTS, _WALL_CUT = (0.1, 0.5), 0.2  # of a refused step; and of one to where nothing is finite


class Aim(NamedTuple):
    step: Numbers
    decrement: Numbers  # twice the gain that the estimate still expects


class Tried(NamedTuple):
    """What an evaluation showed."""

    aim: Aim
    point: Point
    accepted: Numbers
    fall: Numbers  # of the gradient along the step
    gain: Numbers
    promised: Numbers  # by the slope
    cut: Numbers  # the share of a refused step that is worth trying
    gradient: Numbers  # where the search now stands
    reach: Numbers  # likewise


class Estimate(Protocol):
    """Of minus the Hessian."""

    def measured(self, collapsed: Collapsed, point: Point) -> Self:
        """With the chains held at ``point``, so that the first step is EM's."""

    def resumed(self, collapsed: Collapsed, point: Point) -> Self:
        """For a search that begins anew, with what is still of use."""

    def aimed(self, gradient: Numbers, reach: Numbers) -> tuple[Self, Aim]: ...

    def after(self, collapsed: Collapsed, tried: Tried) -> tuple[Self, Aim]: ...

    def inner_steps(self, collapsed: Collapsed) -> int:
        """On the chains, for a trial that is far from the optimum."""

    def as_matrix(self) -> np.ndarray: ...

    def as_diagonal(self) -> np.ndarray: ...

    def summary(self) -> Numbers:
        """What a saved fit keeps."""

    def from_summary(self, summary: np.ndarray) -> Self:
        """Given that of any kind of estimate."""


class Search(NamedTuple):
    position: Numbers
    value: Numbers
    gradient: Numbers
    curvature: Estimate
    trial: Numbers  # the next position to try
    decrement: Numbers
    tolerance: Numbers  # for the chains at the trial
    failures: Numbers  # trials refused in a row

    @classmethod
    def blank(cls, position: np.ndarray, curvature: Estimate) -> Search:
        """Its first step evaluates the position."""
        zero, failures = np.zeros(()), np.array(MAX_FAILURES)
        return cls(position, zero, 0 * position, curvature, position, zero, zero + TIGHT, failures)


def _from(position: Numbers, value: Numbers, gradient: Numbers, own: Estimate, aim: Aim) -> Search:
    xp, (step, decrement) = numbers(), aim
    tolerance = xp.clip((1e-6 if len(step) <= 20 else 1e-4) * (gradient @ step), TIGHT, 1e-2)
    failures = xp.zeros((), np.int64)
    return Search(position, value, gradient, own, position + step, decrement, tolerance, failures)


def begin_search(collapsed: Collapsed, point: Point, curvature: Estimate) -> Search:
    position, gradient = np.asarray(point.position), np.asarray(point.gradient)
    aimed = curvature.aimed(gradient, collapsed.reach(position))
    return _from(position, np.array(point.value), gradient, *aimed)


def advance(
    collapsed: Collapsed, search: Search, chains: Chains
) -> tuple[Search, Chains, Gaussians | None]:
    """Also returns the chains and the random effects' Gaussians at the search's position."""
    # The less there is to gain, the more exactly the chains have to be fitted to see it.
    patience = 1 + search.failures + (search.decrement < 1) + 10 * (search.decrement < 1e-2)
    steps = (search.curvature.inner_steps(collapsed) * patience).clip(max=MAX_INNER_STEPS)
    point = collapsed.at(search.trial, chains, search.tolerance, steps=steps, judged=False)
    xp, found = numbers(), (search, point.elbo, point.log_jacobian, point.gradient)
    search, elbo, log_jacobian, gradient = jax.tree.map(xp.asarray, found)

    with np.errstate(all="ignore"):
        value, step = elbo + log_jacobian, search.trial - search.position
        gain, promised = value - search.value, search.gradient @ step
        finite = xp.isfinite(value) & xp.isfinite(gradient).all()
        # A vanishing step is always taken, which renews the stored value.
        accepted = finite & ((gain >= _ENOUGH * promised) | (search.failures >= MAX_FAILURES))
        peak = xp.clip(0.5 * promised / (promised - gain), *_CUTS)
        cut = xp.where(finite & (promised > gain), peak, _WALL_CUT)
        kept = search[:3], chains, collapsed.effects
        new = (search.trial, value, gradient), point.solution.chains, point.solution.effects
        here, chains, effects = either(accepted, lambda: new, kept)
        outcome = accepted, search.gradient - gradient, gain, promised, cut
        tried = Tried(
            Aim(step, search.decrement), point, *outcome, here[2], collapsed.reach(here[0])
        )
        moved = _from(*here, *search.curvature.after(collapsed, tried))
    tighter = xp.maximum(0.1 * search.tolerance, TIGHT)
    tolerance = xp.where(accepted, moved.tolerance, tighter)
    failures = xp.where(accepted, 0, search.failures + 1)
    return moved._replace(tolerance=tolerance, failures=failures), chains, effects
