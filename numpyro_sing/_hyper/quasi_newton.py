"""Learning hyperparameters by a quasi-Newton search on the collapsed bound."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._bound import check_quadrature
from .._jax import Numbers, has_tracers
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
from .._paths import among_the_others
from .blocked import blank_estimate, is_one_block
from .collapsed import MAX_INNER_STEPS, NEWTON_LIMIT, TIGHT, Collapsed, Point, measure_curvature
from .dense import Dense
from .host import numbers
from .learner import Iterate, Learner, State
from .param_marginal import in_priors
from .progress import Progress
from .search import MAX_FAILURES, Search, advance, begin_search
from .stopping import is_spent
from .storing import restored_search

_SEARCH_TOLERANCE, _WINDOW = 1e-6, 4  # nats for each of a few hyperparameters; and steps
_REVIEW = 10  # steps of a search between checks of its expectations
_REVISIT, _BETTER = 4, 0.5  # steps between second starts of random effects; nats that one must gain
_STAGE, _COOLING = 20, 30.0  # steps at each relaxation of the noise, and its ratio to the next


class QuasiNewton(Learner):
    """Each update is one evaluation of the collapsed bound, with the chains refitted.

    While a flexible drift is far from learned, the true noise would drag the paths off the data. So
    its variance may start relaxed, and fall to the true one in stages.
    """

    searches = True

    def collapsed(self, problem: Problem, state: Iterate) -> Collapsed:
        held, xp = None, numbers()
        if not has_tracers(problem.holding) and problem.holding:
            held = np.asarray(state.search.position), in_priors(state.structure)
        relaxed = problem.replace(relaxation=xp.array([1.0, state.relaxation]))
        return Collapsed(relaxed, state.centred, self.fixed(state.step), None, state.effects, held)

    def anneals(self, problem: Problem) -> bool:
        return not is_one_block(problem) and not any(path.gp for path in problem.structure.paths)

    def blank(self, problem: Problem, found: Survey, key: Array, given: Values) -> Search:
        position = flatten(problem.structure.hypers, found.free)
        return Search.blank(position, blank_estimate(problem, found.values))

    def restored(
        self, structure: Structure, blank: Search, arrays: dict[str, Array]
    ) -> Search | bool:
        return restored_search(structure, blank, arrays) or False

    def begin(self, problem: Problem, state: State) -> State:
        collapsed, (position, _, _, blank) = self.collapsed(problem, state), state.search[:4]
        point = collapsed.at(position, state.chains, 1e-4, steps=2 * blank.inner_steps(collapsed))
        if not np.isfinite(point.value) or not np.isfinite(np.asarray(point.gradient)).all():
            raise explain(problem, self.central_values(problem, state), state.chains)
        search = begin_search(collapsed, point, blank.measured(collapsed, point))
        return state.replace(search=search).at(point)

    def update(self, problem: Problem, state: State) -> tuple[State, Numbers]:
        xp, relaxation = numbers(), numbers().asarray(state.relaxation)
        cools = (relaxation > 1) & (xp.asarray(state.step) % _STAGE == _STAGE - 1)
        relaxation = xp.where(cools, xp.maximum(relaxation / _COOLING, 1.0), relaxation)
        state = state.replace(relaxation=relaxation, search=self.forget(state.search, cools))
        search, chains, effects = advance(
            self.collapsed(problem, state), state.search, state.chains
        )
        return state.replace(search=search, chains=chains, effects=effects), -search.value

    def climb(self, run: Progress) -> Progress:
        run = _find_mode(run, self)
        if run.state.relaxation > 1 and run.problem.penalty == 1:
            return run.rebased(float(self.loss(run.problem, run.state)))
        return run

    def values(
        self, problem: Problem, state: Iterate, key: ArrayLike | None = None
    ) -> tuple[Values, Numbers]:
        return to_values(problem, state.search.position, state.centred)

    def loss(self, problem: Problem, state: Iterate) -> Array:
        if problem.structure.minibatch is None:
            return super().loss(problem, state)
        collapsed = Collapsed(problem, state.centred)
        point = collapsed.at(state.search.position, state.chains, 1e-5, gradient=False, steps=0)
        return -(point.elbo + point.log_jacobian)

    def placed(self, problem: Problem, state: State, point: Point) -> State:
        search = begin_search(self.collapsed(problem, state), point, _on_host(state).curvature)
        return state.replace(search=search).at(point)

    def forget(self, search: Search, stale: ArrayLike) -> Search:
        xp = numbers()
        trial = xp.where(stale, search.position, search.trial)
        return search._replace(trial=trial, failures=xp.where(stale, MAX_FAILURES, search.failures))

    def position(self, state: Iterate) -> Numbers:
        return state.search.position

    def curvature(
        self, collapsed: Collapsed, mode: Point, state: Iterate, free: np.ndarray
    ) -> np.ndarray:
        known = _on_host(state).curvature.as_matrix()[np.ix_(free, free)]
        if len(free) <= NEWTON_LIMIT:
            return known
        return measure_curvature(collapsed, mode, known, free).matrix


def _on_host(state: Iterate) -> Search:
    return jax.device_get(state.search)


def _remeasured(
    run: Progress, learner: QuasiNewton, full: bool, rough: bool = False
) -> tuple[Progress, Point]:
    """With the search begun anew at its position, and the curvature measured if ``full``."""
    search, collapsed = _on_host(run.state), learner.collapsed(run.problem, run.state)
    curvature, escape = search.curvature, None
    steps = curvature.inner_steps(collapsed) if rough else MAX_INNER_STEPS
    point = collapsed.at(search.position, run.state.chains, TIGHT if full else 1e-3, steps=steps)
    curvature = curvature.resumed(collapsed, point)
    if full:
        free = np.ones(len(search.position), bool)
        found = measure_curvature(collapsed, point, curvature.as_matrix(), free)
        curvature = Dense(found.matrix)
        escape = found.axes[:, 0] / np.sqrt(-found.sizes[0]) if found.sizes[0] < -0.05 else None
    search = begin_search(collapsed, point, curvature)
    if escape is not None and search.decrement < 1e-2:  # a saddle point
        escape = escape * np.copysign(1, escape @ np.asarray(point.gradient))
        escape /= max(1.0, np.max(np.abs(escape) / collapsed.reach(point.position)))
        search = search._replace(trial=search.position + escape, decrement=np.array(1e-2))
    plain = point.solution.effects is None and run.state.structure.minibatch is None
    latest = point.solution if plain and run.state.relaxation == 1 else None
    return run._replace(state=run.state.replace(search=search).at(point), latest=latest), point


def _find_mode(run: Progress, learner: QuasiNewton) -> Progress:
    run, point = _remeasured(run, learner, False, rough=True)
    first, size = run.state, len(point.position)
    tolerance, since, confirmed = _SEARCH_TOLERANCE * size, 0, -np.inf
    was_near = False
    if run.losses and -point.value > run.losses[-1]:  # it has another objective from here on
        run = run.rebased(-point.value)
    while run.left:
        relaxation, (run, loss) = run.state.relaxation, run.stepped()
        if run.state.relaxation != relaxation and run.losses:
            run, since = run.rebased(loss), 0
        run, since = run.recorded(loss), since + 1
        if _hierarchy_collapses(run, first):
            free = standardize(run.problem, first.search.position)[0]
            blank = Search.blank(flatten(first.structure.hypers, free), first.search.curvature)
            state = first.replace(centred=jax.device_put(np.False_), step=run.state.step)
            state = learner.begin(run.problem, state.replace(search=blank))
            return _find_mode(run._replace(state=state), learner)
        if run.state.relaxation > 1:
            continue
        if (finer := _finer_rules(run)) is not None:
            return _find_mode(run.under(finer), learner)
        is_near = float(run.state.search.decrement) < 1
        if (since % _REVISIT == 0 or (is_near and not was_near)) and run.left:
            if (better := _with_strays_back(run, learner)) is not None:
                return _find_mode(better, learner)
        was_near = is_near
        if size > NEWTON_LIMIT:
            if is_spent([-loss for loss in run.losses[-since:]], size):
                run, point = _remeasured(run, learner, False)
                return run.with_last_loss(-point.value).settled(point.solution)
            continue
        slow = since > _WINDOW and run.losses[-_WINDOW - 1] - run.losses[-1] < 10 * tolerance
        if slow or float(run.state.search.decrement) < tolerance:
            run, point = _remeasured(run, learner, True)
            decrement = float(run.state.search.decrement)
            if decrement < tolerance or (slow and point.value - confirmed < 100 * tolerance):
                return _at_peak(run, point, decrement)
            since, confirmed = 0, point.value
        elif since >= max(10, 2 * size):
            run, since = _remeasured(run, learner, True)[0], 0
    return run


def _with_strays_back(run: Progress, learner: QuasiNewton) -> Progress | None:
    """Under poor hyperparameters, a trial's effects can settle in a far optimum, and stay there."""
    state = run.state
    if state.structure.exact or state.effects is None:
        return None
    if (start := among_the_others(state.effects)) is None:
        return None
    search, collapsed = (
        _on_host(state),
        learner.collapsed(run.problem, state.replace(effects=start)),
    )
    point = collapsed.at(search.position, state.chains, _BETTER / 1e3)
    if not point.value > search.value + _BETTER:
        return None
    curvature = search.curvature.measured(collapsed.from_point(point), point)
    state = state.replace(search=begin_search(collapsed, point, curvature)).at(point)
    return run._replace(state=state, latest=None).with_last_loss(-point.value)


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
        search: Search = run.state.search
        pull = np.abs(search.gradient) / np.sqrt(search.curvature.as_diagonal())
        stuck = (
            f"The bound still rises along '{names[np.argmax(pull)]}', but no step finds a "
            "higher value. Give that site a constraint or a firmer prior, or a better starting "
            "value."
        )
        return run._replace(stuck=stuck)
    return run.settled(point.solution)


def _hierarchy_collapses(run: Progress, first: Iterate) -> bool:
    """Whether a centred hierarchy is running down its funnel, where there is no mode."""
    if not run.state.centred or not any(h.hierarchical for h in run.state.structure.hypers):
        return False
    before = standardize(run.problem, first.search.position)[1]
    now = standardize(run.problem, run.state.search.position)[1]
    return any(float(now[name]) < 0.02 * float(before[name]) for name in now)
