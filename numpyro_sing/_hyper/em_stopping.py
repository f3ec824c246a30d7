"""When variational EM has reached an optimum.

Its losses cannot tell: they are noisy under minibatches, and level along a ridge that it crawls up.
So once they seem level, a quasi-Newton search on all the data goes on, and the fit has converged
when that search has little left to gain. Half a nat is one standard error.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from .blocked import blank_estimate
from .collapsed import NEWTON_LIMIT, TIGHT, Collapsed, Point, measure_curvature
from .dense import Dense
from .progress import Progress
from .search import Search, advance, begin_search
from .stopping import GAIN, WINDOW, gain_left, is_spent

_STALLED_GAIN = 0.1  # nats, where no step finds the gain that the curvature promises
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


def newton_gain(collapsed: Collapsed, point: Point, guess: np.ndarray) -> tuple[float, np.ndarray]:
    """The gain that the measured curvature promises, and that curvature."""
    found = measure_curvature(collapsed, point, guess, np.ones(len(guess), bool))
    gradient = np.asarray(point.gradient)
    return 0.5 * gradient @ np.linalg.solve(found.matrix, gradient), found.matrix


def _over_few(run: Progress, collapsed: Collapsed, point: Point, search: Search) -> Progress:
    chains, values, stalled = point.solution.chains, [point.value], False
    while True:
        slow = gain_left(values) < GAIN / 10
        if search.decrement < GAIN / 10 or slow or not run.left or len(values) > 4 * WINDOW:
            point = collapsed.at(search.position, chains, TIGHT)
            gain, curvature = newton_gain(collapsed, point, search.curvature.as_matrix())
            run = _moved(run, point).with_last_loss(-point.value)
            if gain < GAIN or (slow and stalled) or not run.left:
                return run._replace(converged=bool(gain < (_STALLED_GAIN if stalled else GAIN)))
            search, chains = begin_search(collapsed, point, Dense(curvature)), point.solution.chains
            values, stalled = [point.value], slow
        search, chains, _ = advance(collapsed, search, chains)
        values.append(float(search.value))
        run = run.recorded(-values[-1])


def _moved(run: Progress, point: Point) -> Progress:
    return run._replace(state=run.learner.placed(run.problem, run.state, point))


def _over_many(run: Progress, collapsed: Collapsed, point: Point, search: Search) -> Progress:
    chains, values, size = point.solution.chains, [point.value], len(point.position)
    while run.left and not is_spent(values, size):
        search, chains, _ = advance(collapsed, search, chains)
        values.append(float(search.value))
        point = point._replace(
            position=search.position, solution=point.solution._replace(chains=chains)
        )
        run = _moved(run, point).recorded(-values[-1])
    return run._replace(converged=is_spent(values, size))


def reach_optimum(run: Progress) -> Progress:
    """Search on from where EM is, on all the data, until little is left to gain."""
    state = run.state.replace(relaxation=jnp.ones(()))
    run, collapsed = run._replace(state=state), Collapsed(run.problem, state.centred)
    point = collapsed.at(run.learner.position(state), state.chains, _INNER)
    if not (np.isfinite(point.value) and np.isfinite(np.asarray(point.gradient)).all()):
        return run
    few = state.structure.num_coordinates <= NEWTON_LIMIT
    curvature = blank_estimate(run.problem, point.values).measured(collapsed, point)
    search = begin_search(collapsed, point, curvature)
    return (_over_few if few else _over_many)(run, collapsed, point, search)
