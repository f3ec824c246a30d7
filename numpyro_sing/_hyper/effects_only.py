"""Fitting a model whose only unknowns are paths and random effects."""

from __future__ import annotations

import numpy as np
from jaxtyping import Array

from .._model import Problem
from .._paths import Solution, integrate
from .collapsed import MAX_INNER_STEPS
from .learner import State
from .paths_only import PathsOnly
from .progress import Progress

_TOLERANCE = 1e-6  # nats a trial


class EffectsOnly(PathsOnly):
    """Each update refits the effects' Gaussians, and the chains at their mean."""

    def _fit(self, problem: Problem, state: State) -> tuple[State, Solution]:
        assert state.effects is not None
        found = integrate(
            problem, {}, state.chains, state.effects, _TOLERANCE, MAX_INNER_STEPS
        ).solution
        return state.replace(chains=found.chains, effects=found.effects), found

    def update(self, problem: Problem, state: State) -> tuple[State, Array]:
        state, found = self._fit(problem, state)
        return state, -found.elbo

    def climb(self, run: Progress) -> Progress:
        while run.left:
            state, found = self._fit(run.problem, run.state)
            run = run._replace(state=state.replace(step=state.step + 1)).recorded(-found.elbo)
            if np.all(found.converged) or not run.losses[-1] < min(run.losses[:-1], default=np.inf):
                return run.settled(found)
        return run
