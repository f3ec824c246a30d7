"""A model with its settings, and the choice of a learner for it."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import optax
from jaxtyping import Array
from numpyro.optim import optax_to_numpyro

from .._bound import Options
from .._hyper import (
    EM,
    SEARCH_LIMIT,
    EffectsOnly,
    GuidedEM,
    Learner,
    Optimizer,
    PathsOnly,
    QuasiNewton,
    StepSize,
)
from .._model import Binder, Choices, Problem, Structure, Values
from .._paths import solve_batch
from .given import read_given
from .prepare import Earlier, Prepared, prepare
from .state import SINGState


class Engine:
    """A model with its settings. All methods expect float64 to be enabled."""

    def __init__(
        self,
        model: Callable[..., object],
        guide: Callable[..., object] | None = None,
        optim: Optimizer | None = None,
        optim_steps: int | None = None,
        step_size: StepSize = None,
        options: Options = Options(),  # noqa: B008
    ) -> None:
        self.binder, self.options, self.step_size = Binder(model), options, step_size
        self.guide, self.optim, self.optim_steps = guide, optim, optim_steps
        self._learners: dict[Hashable, Learner] = {}

    def prepare(
        self,
        key: Array,
        args: tuple,
        kwargs: dict,
        init_params: Values | None = None,
        earlier: Earlier | None = None,
        choices: Choices | None = None,
    ) -> Prepared:
        given = read_given(init_params)
        return prepare(self.binder, args, kwargs, key, given, self.options, earlier, choices)

    def learner(self, structure: Structure) -> Learner:
        if (
            key := (structure.hypers, structure.effects, structure.minibatch is None)
        ) not in self._learners:
            self._learners[key] = self._new_learner(structure)
        return self._learners[key]

    def _new_learner(self, structure: Structure) -> Learner:
        size, sampled = structure.num_coordinates, sum(hyper.size for hyper in structure.sampled)
        if sampled and (self.guide is not None or structure.minibatch or sampled > SEARCH_LIMIT):
            return GuidedEM(self.step_size, self.optim, self.guide)
        if (size and self.optim) or (structure.minibatch and not size):
            return EM(
                self.step_size, self.optim or optax_to_numpyro(optax.identity()), self.optim_steps
            )
        if size:
            return QuasiNewton(self.step_size)
        return (EffectsOnly if structure.effects else PathsOnly)(self.step_size)

    def checksum(self, problem: Problem, state: SINGState) -> float:
        """The ELBO of the state's chains, which changes with the model and with the data."""
        values = self.learner(state.structure).central_values(problem, state)
        batches = state.structure.all_batches()
        elbos = [solve_batch(problem, values, state.chains, b, 0.0, 0)[0].elbo for b in batches]
        return float(np.mean(elbos))
