"""Fitting independent Gaussians to many sampled values, by the search that ``param`` sites get."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from .._jax import generator
from .._model import explain
from .blocked import blank_estimate
from .collapsed import Collapsed
from .mirrored import Mirrored, Widths, halves
from .progress import Progress
from .search import advance, begin_search
from .stopping import WINDOW, is_spent, tolerance_for

_INNER = 1e-3  # nats, for the chains where a round begins


def search_guide(
    run: Progress, centre: np.ndarray, place: Callable[[np.ndarray, np.ndarray], PyTree]
) -> Progress:
    """In rounds, each with the widths measured anew, until that changes little.

    ``place`` turns the unconstrained means and standard deviations into a state's ``search``.
    """
    problem, state, size = run.problem, run.state, len(centre)
    plain = Collapsed(problem, state.centred, run.learner.fixed(state.step))
    widths = Widths.blank(state.structure, generator(state.rng_key, 7))
    point = plain.at(centre, state.chains, _INNER, steps=plain.rough_steps)
    if not (np.isfinite(point.value) and np.isfinite(np.asarray(point.gradient)).all()):
        raise explain(problem, point.values, state.chains)
    first = blank_estimate(problem, point.values).measured(plain, point)
    widths = widths.measured(plain, point, first.as_diagonal())
    position = np.append(centre, np.zeros(widths.members.shape[1]))
    estimate = blank_estimate(problem, point.values, len(position) - size)
    chains, longest = point.solution.chains, WINDOW
    while run.left:
        bound = Mirrored(problem, plain.centred, plain.fixed, widths=widths)
        point = bound.at(position, chains, _INNER, steps=plain.rough_steps)
        search = begin_search(bound, point, estimate.resumed(bound, point))
        chains, values = point.solution.chains, [point.value]
        run = run.rebased(-point.value) if run.losses and -point.value > run.losses[-1] else run
        while run.left and len(values) <= longest and not is_spent(values, size):
            search, chains, _ = advance(bound, search, chains)
            values.append(float(search.value))
            own = place(np.asarray(search.position[:size]), widths.at(np.asarray(search.position)))
            state = run.state.replace(search=own, chains=halves(chains)[0], step=run.state.step + 1)
            run = run._replace(state=state).recorded(-values[-1])
        if not run.left:
            break
        position, estimate, longest = np.asarray(search.position), search.curvature, 3 * longest
        point = bound.at(position, chains, _INNER, steps=plain.rough_steps)
        old = widths.base[widths.base > 0]
        widths = widths.measured(bound, point, estimate.measured(bound, point).as_diagonal())
        gain = np.sum(np.log(widths.base[widths.base > 0] / old) ** 2)
        if is_spent(values, size) and gain < tolerance_for(size):
            return run.settled(point.solution)
    return run
