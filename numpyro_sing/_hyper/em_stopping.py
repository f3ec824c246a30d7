"""When variational EM has reached an optimum.

Its losses cannot tell: they are noisy under minibatches, and level along a ridge that it crawls up.
So once they seem level, a quasi-Newton search on all the data goes on, and the fit has converged
when that search has little left to gain. Half a nat is one standard error.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from .bfgs import advance, begin_search
from .collapsed import NEWTON_LIMIT, TIGHT, Collapsed, Point, measure_curvature
from .limited_memory import best_points
from .progress import Progress

_GAIN = 0.02  # nats, or a fifth of a standard error
_STALLED_GAIN = 0.1  # where no step finds the gain that the curvature promises
_GAIN_A_VALUE = 0.005  # more for each of many values, which is a tenth of a standard error in each
_MOST_GAIN = 1.0  # however many they are, since fits are compared by their losses
_WINDOW, _SLOWEST = 10, 0.75  # evaluations, and the ratio by which their gains are taken to fall
_LONG_WINDOW = 0.25  # of a long search, in which a few evaluations gain nothing by chance
_INNER = 1e-4  # nats, for the chains


def has_levelled(losses: np.ndarray, shortest: int, noisy: bool, size: int) -> bool:
    """Whether the last quarter of the run is no better than the quarter before."""
    window = max(shortest, len(losses) // 4)
    if len(losses) < 3 * shortest or len(losses) % max(1, shortest // 4):
        return False
    earlier, later = (part[np.isfinite(part)] for part in np.split(losses[-2 * window :], 2))
    if min(len(earlier), len(later)) < 0.8 * window:
        return False
    noise = np.std(np.diff(later)) / np.sqrt(window) if noisy else 0.0
    return bool(abs(earlier.mean() - later.mean()) < noise + 1e-3 * size + 1e-3)


def _gain_left(values: list[float]) -> float:
    """What a search would yet gain, if its gains kept falling as from one window to the next."""
    if len(values) <= 2 * _WINDOW:
        return np.inf
    best, window = np.maximum.accumulate(values), max(_WINDOW, int(_LONG_WINDOW * len(values)))
    later, earlier = best[-1] - best[-1 - window], best[-1 - window] - best[-1 - 2 * window]
    ratio = min(later / max(earlier, 1e-300), _SLOWEST)
    return later / (1 - ratio)


def newton_gain(collapsed: Collapsed, point: Point, guess: np.ndarray) -> tuple[float, np.ndarray]:
    """The gain that the measured curvature promises, and that curvature."""
    found = measure_curvature(collapsed, point, guess, np.ones(len(guess), bool))
    gradient = np.asarray(point.gradient)
    return 0.5 * gradient @ np.linalg.solve(found.matrix, gradient), found.matrix


def _by_bfgs(run: Progress, collapsed: Collapsed, point: Point) -> Progress:
    search = begin_search(collapsed, point, collapsed.fixed_chain_curvature(point))
    chains, values, stalled = point.solution.chains, [point.value], False
    while True:
        slow = _gain_left(values) < _GAIN / 10
        if search.decrement < _GAIN / 10 or slow or not run.left or len(values) > 4 * _WINDOW:
            point = collapsed.at(search.position, chains, TIGHT)
            gain, curvature = newton_gain(collapsed, point, search.curvature)
            run = _moved(run, point).with_last_loss(-point.value)
            if gain < _GAIN or (slow and stalled) or not run.left:
                return run._replace(converged=bool(gain < (_STALLED_GAIN if stalled else _GAIN)))
            search, chains = begin_search(collapsed, point, curvature), point.solution.chains
            values, stalled = [point.value], slow
        search, chains, _ = advance(collapsed, search, chains)
        values.append(float(search.value))
        run = run.recorded(-values[-1])


def _moved(run: Progress, point: Point) -> Progress:
    return run._replace(state=run.learner.placed(run.problem, run.state, point))


def _by_limited_memory(run: Progress, collapsed: Collapsed, best: Point) -> Progress:
    enough = min(_GAIN + _GAIN_A_VALUE * len(best.position), _MOST_GAIN)
    search, values = best_points(collapsed, best, _INNER), [best.value]
    while run.left and not _gain_left(values) < enough:
        best = next(search)
        values.append(best.value)
        run = _moved(run, best).recorded(-best.value)
    return run._replace(converged=bool(_gain_left(values) < enough))


def reach_optimum(run: Progress) -> Progress:
    """Search on from where EM is, on all the data, until little is left to gain."""
    state = run.state.replace(relaxation=jnp.ones(()))
    run, collapsed = run._replace(state=state), Collapsed(run.problem, state.centred)
    point = collapsed.at(run.learner.position(state), state.chains, _INNER)
    if not (np.isfinite(point.value) and np.isfinite(point.gradient).all()):  # type: ignore[arg-type]
        return run
    few = state.structure.num_coordinates <= NEWTON_LIMIT
    return (_by_bfgs if few else _by_limited_memory)(run, collapsed, point)
