"""A global search for a path: the particle filter, with no chain to guide it."""

from __future__ import annotations

import numpy as np

from .._model import Problem, Structure, Values
from .._particles import (
    Filters,
    Reference,
    Tuning,
    Wishes,
    first_tuning,
    one_lane,
    power_of_two,
    work,
)

_MOST_STATES = 4  # with more, particles that follow the prior alone miss the data
_WORK = 5e7  # of one filter, which then takes a second or two
_FEWEST_PARTICLES, _MOST_PARTICLES = 128, 1024
_DRAWS = 2


def can_search(structure: Structure) -> bool:
    path = structure.paths[0]
    small = path.dim <= _MOST_STATES and _FEWEST_PARTICLES * work(structure) <= 10 * _WORK
    return structure.time_resolved and small and path.size > 1


def search_globally(
    problem: Problem, values: Values, known: np.ndarray, random: np.random.Generator
) -> list[np.ndarray]:
    """Draws of the ``(B, T, D)`` path, the likeliest first. Those that fail are the ``known`` one.

    Any random effects are among the ``values``, and are taken for known.
    """
    structure = problem.structure.with_effects_known()
    problem, usual = problem.replace(structure=structure), first_tuning(structure, Wishes())
    if structure.concave:  # such data hold the particles together, and the usual filter will do
        filters = Filters(problem, usual, Reference({}, {}))
    else:
        particles = power_of_two(_WORK / work(structure), _FEWEST_PARTICLES, _MOST_PARTICLES)
        filters = Filters(problem, Tuning(particles, usual.share), Reference({}, {}), _DRAWS)
    logs, paths = filters.unguided(one_lane(values), random)
    trials = np.arange(len(known))
    return [
        np.where(np.isfinite(logs[lanes, trials])[:, None, None], paths[lanes, trials], known)
        for lanes in np.argsort(-logs, 0)[:_DRAWS]
    ]
