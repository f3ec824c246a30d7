"""Learning hyperparameters by a quasi-Newton search on the collapsed bound."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._bound import check_quadrature
from .._jax import has_tracers
from .._model import (
    Problem,
    Structure,
    Survey,
    Values,
    explain,
    flatten,
    per_coordinate,
    standardize,
    to_values,
)
from .bfgs import MAX_FAILURES, Search, advance, begin_search
from .collapsed import MAX_INNER_STEPS, NEWTON_LIMIT, TIGHT, Collapsed, Point, measure_curvature
from .learner import Learner
from .param_marginal import in_priors
from .progress import Progress

_SEARCH_TOLERANCE = 1e-6  # nats a hyperparameter; far more for many of them and much data
_REVIEW = 10  # steps of a search between checks of its expectations


class QuasiNewton(Learner):
    """Each update is one evaluation of the collapsed bound, with the chains refitted."""

    has_curvature = True

    def collapsed(self, problem: Problem, state: Any) -> Collapsed:
        held = None
        if not has_tracers(problem.holding) and problem.holding:
            held = np.asarray(state.search.position), in_priors(state.structure)
        return Collapsed(problem, state.centred, self.fixed(state.step), None, state.effects, held)

    def blank(self, problem: Problem, found: Survey, key: Array, given: Values) -> Search:
        return Search.blank(flatten(problem.structure.hypers, found.free))

    def begin(self, problem: Problem, state: Any) -> Any:
        collapsed, position = self.collapsed(problem, state), state.search.position
        point = collapsed.at(position, state.chains, 1e-4, steps=2 * collapsed.rough_steps)
        if not np.isfinite(point.value) or not np.isfinite(np.asarray(point.gradient)).all():
            raise explain(problem, self.central_values(problem, state), state.chains)
        search = begin_search(collapsed, point, collapsed.fixed_chain_curvature(point))
        return state.replace(search=search).at(point)

    def update(self, problem: Problem, state: Any) -> tuple[Any, Array]:
        search, chains, effects = advance(
            self.collapsed(problem, state), state.search, state.chains
        )
        return state.replace(search=search, chains=chains, effects=effects), -search.value

    def climb(self, run: Progress) -> Progress:
        return _find_mode(run, self)

    def values(
        self, problem: Problem, state: Any, key: ArrayLike | None = None
    ) -> tuple[Values, Any]:
        return to_values(problem, state.search.position, state.centred)

    def placed(self, problem: Problem, state: Any, point: Point) -> Any:
        search = begin_search(
            self.collapsed(problem, state), point, np.asarray(state.search.curvature)
        )
        return state.replace(search=search).at(point)

    def forget(self, search: Any, stale: ArrayLike) -> Any:
        xp: ModuleType = jnp if has_tracers((search, stale)) else np
        trial = xp.where(stale, search.position, search.trial)
        return search._replace(trial=trial, failures=xp.where(stale, MAX_FAILURES, search.failures))

    def position(self, state: Any) -> Any:
        return state.search.position

    def curvature(self, collapsed: Collapsed, mode: Point, state: Any, free: np.ndarray) -> Any:
        known = np.asarray(state.search.curvature)[np.ix_(free, free)]
        if len(free) <= NEWTON_LIMIT:
            return known
        return measure_curvature(collapsed, mode, known, free).matrix


def _remeasured(
    run: Progress, learner: QuasiNewton, full: bool, rough: bool = False
) -> tuple[Progress, Point]:
    """With the search begun anew at its position, and the curvature measured if ``full``."""
    search, collapsed = run.state.search, learner.collapsed(run.problem, run.state)
    steps = collapsed.rough_steps if rough else MAX_INNER_STEPS
    point = collapsed.at(search.position, run.state.chains, TIGHT if full else 1e-3, steps=steps)
    curvature, escape = np.asarray(search.curvature), None
    if collapsed.held is not None:
        curvature = np.where(
            collapsed.held[1] | collapsed.held[1][:, None], np.eye(len(curvature)), curvature
        )
    if full:
        found = measure_curvature(collapsed, point, curvature, np.ones(len(curvature), bool))
        curvature = found.matrix
        escape = found.axes[:, 0] / np.sqrt(-found.sizes[0]) if found.sizes[0] < -0.05 else None
    search = begin_search(collapsed, point, curvature)
    if escape is not None and search.decrement < 1e-2:  # a saddle point
        escape = escape * np.copysign(1, escape @ np.asarray(point.gradient))
        escape /= max(1.0, np.max(np.abs(escape) / collapsed.reach(point.position)))
        search = search._replace(trial=search.position + escape, decrement=np.float64(1e-2))
    latest = point.solution if point.solution.effects is None else None
    return run._replace(state=run.state.replace(search=search).at(point), latest=latest), point


def _find_mode(run: Progress, learner: QuasiNewton) -> Progress:
    run = _remeasured(run, learner, False, rough=True)[0]
    first = run.state
    size = len(first.search.position)
    small = size <= NEWTON_LIMIT
    points = first.structure.points
    tolerance = _SEARCH_TOLERANCE * size * (1 if small else np.clip(points / 2, 100, 10_000))
    window, since, confirmed = 4 if small else 10, 0, -np.inf
    while run.left:
        run, loss = run.stepped()
        run, since = run.recorded(loss), since + 1
        search = run.state.search
        if _hierarchy_collapses(run, first):
            free = standardize(run.problem, first.search.position)[0]
            blank = Search.blank(flatten(first.structure.hypers, free))
            state = first.replace(centred=jax.device_put(np.False_), step=run.state.step)
            state = learner.begin(run.problem, state.replace(search=blank))
            return _find_mode(run._replace(state=state), learner)
        if (finer := _finer_rules(run)) is not None:
            return _find_mode(run.under(finer), learner)
        slow = since > window and run.losses[-window - 1] - run.losses[-1] < 10 * tolerance
        if slow or (small and float(search.decrement) < tolerance):
            run, point = _remeasured(run, learner, small)
            decrement = float(run.state.search.decrement)
            spent = not small or point.value - confirmed < 100 * tolerance
            if decrement < tolerance or (slow and spent):
                return _at_peak(run, point, decrement if small else 0.0)
            since, confirmed = 0, point.value
        elif small and since >= max(10, 2 * size):
            run, since = _remeasured(run, learner, True)[0], 0
    return run


def _finer_rules(run: Progress) -> Structure | None:
    """For the expectations, once their error exceeds the search's recent gain.

    A search that went on would climb that error, towards drifts that the rule cannot resolve.
    """
    if (
        len(run.losses) % _REVIEW
        or not (run.may_refine and run.left)
        or not run.state.structure.rules()
        or run.problem.layout.slack
    ):
        return None
    check = check_quadrature(run.problem, *run.here())
    gain = run.losses[-_REVIEW // 2] - run.losses[-1]
    return check.finer if check.too_large and abs(check.error) >= max(gain, 1.0) else None


def _at_peak(run: Progress, point: Point, decrement: float) -> Progress:
    if decrement > 0.1:
        names = per_coordinate(run.state.structure, "name")
        search: Any = run.state.search
        pull = np.abs(search.gradient) / np.sqrt(np.diag(search.curvature))
        stuck = (
            f"The bound still rises along '{names[np.argmax(pull)]}', but no step finds a "
            "higher value. Give that site a constraint or a firmer prior, or a better starting "
            "value."
        )
        return run._replace(stuck=stuck)
    return run.settled(point.solution)


def _hierarchy_collapses(run: Progress, first: Any) -> bool:
    """Whether a centred hierarchy is running down its funnel, where there is no mode."""
    if not run.state.centred or not any(h.hierarchical for h in run.state.structure.hypers):
        return False
    before = standardize(run.problem, first.search.position)[1]
    now = standardize(run.problem, run.state.search.position)[1]
    return any(float(now[name]) < 0.02 * float(before[name]) for name in now)
