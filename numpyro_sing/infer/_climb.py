"""The three ways to an optimum: of the paths alone, by quasi-Newton search, and by EM."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from . import _search, _stochastic
from ._collapsed import MAX_INNER_STEPS, TIGHT, Collapsed, Point
from ._coordinates import flatten, per_coordinate, standardize
from ._failure import POSITIVE_REMEDY
from ._initialize import begin_search
from ._progress import Progress
from ._review import check_quadrature
from ._solution import HISTORY, Solution
from ._step import solve

_PATH_TOLERANCE, SLOW_TOLERANCE = 1e-6, 1e-2  # nats a trial; the second from step 28 on
_SEARCH_TOLERANCE = 1e-6  # nats a hyperparameter; far more for many of them and much data
_REVIEW = 10  # steps of a search between checks of its expectations
NEWTON_LIMIT = 40  # hyperparameters whose whole curvature is worth measuring during a search


def climb(run: Progress) -> bool:
    """Update until the stopping rule is met or the steps run out; return whether it was met."""
    run.stuck = None
    if run.state.optim_state is not None:
        return _train(run)
    return _fit_paths(run) if run.state.search is None else _find_mode(run)


def _fit_paths(run: Progress) -> bool:
    run.latest = None
    per_call = 1 if callable(run.engine.step_size) else 4
    while True:
        state, fixed = run.state, run.engine.fixed(run.state.step)
        steps = min(run.left, per_call)
        slow = np.clip((len(run.losses) - 10) / 18, 0, 1) if not fixed else 0
        tolerance = _PATH_TOLERANCE ** (1 - slow) * SLOW_TOLERANCE**slow
        found = solve(
            run.problem,
            {},
            state.chains,
            tolerance,
            steps,
            step_sizes=state.step_sizes,
            fixed=fixed,
        )
        taken = int(found.steps)
        step = jax.device_put(np.asarray(state.step) + taken)
        run.state = state.replace(chains=found.chains, step_sizes=found.step_sizes, step=step)
        run.record(*-np.asarray(found.history)[:taken] if taken else [-float(found.elbo)])
        if not run.left and state.structure.conjugate:  # its steps do not look ahead
            found = solve(run.problem, {}, found.chains, tolerance, 0, fixed=fixed)
        if np.all(found.finished):
            run.latest = found
            return _settled(run, found)
        if not run.left:
            return False
        per_call = 1 if callable(run.engine.step_size) else min(2 * per_call, HISTORY)
        del state, found


def _settled(run: Progress, solution: Solution) -> bool:
    settled = np.asarray(solution.converged) | (np.asarray(solution.decrement) < SLOW_TOLERANCE)
    if not (good := bool(settled.all())):
        names = ", ".join(repr(path.name) for path in run.state.structure.paths)
        trials = np.flatnonzero(~settled).tolist()
        where = f" in trials {trials}" if run.state.structure.groups > 1 else ""
        run.stuck = (
            f"The path {names} is not at an optimum{where}. The model may not be finite for all "
            f"states near it, or its noise may be too small for float64. {POSITIVE_REMEDY}"
        )
    return good


def _remeasure(run: Progress, full: bool, steps: int = MAX_INNER_STEPS) -> Point:
    """Begin the search anew at its position, with the curvature measured if ``full``."""
    search, collapsed = run.state.search, run.collapsed()
    assert search is not None
    point = collapsed.at(search.position, run.state.chains, TIGHT if full else 1e-3, steps=steps)
    curvature, escape = np.asarray(search.curvature), None
    if full:
        found = measure_curvature(collapsed, point, curvature, np.ones(len(curvature), bool))
        curvature = found.matrix
        escape = found.axes[:, 0] / np.sqrt(-found.sizes[0]) if found.sizes[0] < -0.05 else None
    search = _search.begin(collapsed, point, curvature)
    if escape is not None and search.decrement < 1e-2:  # a saddle point
        escape = escape * np.copysign(1, escape @ np.asarray(point.gradient))
        escape /= max(1.0, np.max(np.abs(escape) / collapsed.reach(point.position)))
        search = search._replace(trial=search.position + escape, decrement=np.float64(1e-2))
    run.state = run.state.replace(search=search, chains=point.solution.chains)
    run.latest = point.solution
    return point


def _find_mode(run: Progress) -> bool:
    _remeasure(run, False, run.collapsed().rough_steps)
    first = run.state
    assert first.search is not None
    size = len(first.search.position)
    small = size <= NEWTON_LIMIT
    points = sum(path.points for path in first.structure.paths)
    tolerance = _SEARCH_TOLERANCE * size * (1 if small else np.clip(points / 2, 100, 10_000))
    window, since, confirmed = 4 if small else 10, 0, -np.inf
    while run.left:
        run.state, loss = run.engine.update(run.problem, run.state)
        run.record(loss)
        since += 1
        search = run.state.search
        assert search is not None
        if _hierarchy_collapses(run, first):
            free = standardize(run.problem, first.search.position)[0]
            state = first.replace(centred=jax.device_put(np.False_), step=run.state.step)
            run.state = begin_search(
                run.engine, run.problem, state, flatten(state.structure.hypers, free)
            )
            return _find_mode(run)
        if _outruns_its_rule(run):
            return _find_mode(run)
        slow = since > window and run.losses[-window - 1] - run.losses[-1] < 10 * tolerance
        if slow or (small and float(search.decrement) < tolerance):
            point = _remeasure(run, small)
            decrement = float(run.state.search.decrement)  # type: ignore[union-attr]
            spent = not small or point.value - confirmed < 100 * tolerance
            if decrement < tolerance or (slow and spent):
                return _at_peak(run, point, decrement if small else 0.0)
            since, confirmed = 0, point.value
        elif small and since >= max(10, 2 * size):
            _remeasure(run, True)
            since = 0
    return False


def _outruns_its_rule(run: Progress) -> bool:
    """Refine the expectations once their error exceeds the search's recent gain.

    A search that went on would climb that error, towards drifts that the rule cannot resolve.
    """
    if len(run.losses) % _REVIEW or not run.may_refine or not run.state.structure.rules():
        return False
    check = check_quadrature(run.problem, *run.here())
    gain = run.losses[-_REVIEW // 2] - run.losses[-1]
    if not check.too_large or check.finer is None or abs(check.error) < max(gain, 1.0):
        return False
    run.adopt(check.finer)
    return True


def _at_peak(run: Progress, point: Point, decrement: float) -> bool:
    if decrement > 0.1:
        names = per_coordinate(run.state.structure, "name")
        search: Any = run.state.search
        pull = np.abs(search.gradient) / np.sqrt(np.diag(search.curvature))
        run.stuck = (
            f"The bound still rises along '{names[np.argmax(pull)]}', but no step finds a higher "
            "value. Give that site a constraint or a firmer prior, or a better starting value."
        )
        return False
    return _settled(run, point.solution)


def _hierarchy_collapses(run: Progress, first: Any) -> bool:
    """Whether a centred hierarchy is running down its funnel, where there is no mode."""
    if not run.state.centred or not any(h.hierarchical for h in run.state.structure.hypers):
        return False
    before = standardize(run.problem, first.search.position)[1]
    now = standardize(run.problem, run.engine.position(run.state))[1]
    return any(float(now[name]) < 0.02 * float(before[name]) for name in now)


def _train(run: Progress) -> bool:
    structure = run.state.structure
    learner, begun = run.engine.learner(structure), len(run.losses)
    noisy = learner.guide is not None or structure.minibatch is not None
    size = sum(hyper.size for hyper in structure.hypers)
    shortest = max(100 if learner.guide else 10, len(_stochastic.all_batches(structure)))
    level = False
    while run.left and not level:
        run.state, loss = run.engine.update(run.problem, run.state)
        if not np.isfinite(loss) and not learner.guide:
            run.stuck = (
                "The optimiser reached values where the model is not finite. Lower its rate."
            )
            run.record(run.losses[-1] if run.losses else np.inf)
            return False
        run.record(loss)
        begun = len(run.losses) if run.state.relaxation > 1 else begun
        level = _has_levelled(np.array(run.losses[begun:]), shortest, noisy, size)
    values = run.engine.central_values(run.problem, run.state)
    extra = run.engine.values(run.problem, run.state)[1]
    totals = []
    for batch in _stochastic.all_batches(structure):
        solution, chains = _stochastic.solve_batch(
            run.problem, values, run.state.chains, batch, 1e-4, MAX_INNER_STEPS
        )
        run.state = run.state.replace(chains=chains)
        totals.append(float(solution.elbo) + float(extra))
    if learner.guide is None:
        run.losses[-1] = -float(np.mean(totals))
    return level


def measure_curvature(
    collapsed: Collapsed, point: Point, guess: np.ndarray, free: np.ndarray
) -> Any:
    """Measure the curvature, and once more if the guess made for poor differences."""
    found = collapsed.curvature(point, guess, free)
    if (
        len(guess) <= NEWTON_LIMIT
        and not 0.02 < np.abs(found.sizes).min() <= np.abs(found.sizes).max() < 50
    ):
        found = collapsed.curvature(point, found.matrix, free)
    return found


def _has_levelled(losses: np.ndarray, shortest: int, noisy: bool, size: int) -> bool:
    """Whether the last quarter of the run is no better than the quarter before."""
    window = max(shortest, len(losses) // 4)
    if len(losses) < 3 * shortest or len(losses) % max(1, shortest // 4):
        return False
    earlier, later = (part[np.isfinite(part)] for part in np.split(losses[-2 * window :], 2))
    if min(len(earlier), len(later)) < 0.8 * window:
        return False
    noise = np.std(np.diff(later)) / np.sqrt(window) if noisy else 0.0
    return bool(abs(earlier.mean() - later.mean()) < noise + 1e-3 * size + 1e-3)
