"""The record of a run so far."""

from __future__ import annotations

from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._model import POSITIVE_REMEDY, Layout, Problem, Structure, Values
from .._paths import Solution, solve_batch
from .learner import Learner, take_step

SLOW_TOLERANCE = 1e-2  # nats a trial; what a slowly converging chain may leave


class Progress:
    """``state`` and ``losses`` are sound at every moment, so that an interrupt loses nothing."""

    def __init__(
        self, learner: Learner, problem: Problem, state: Any, num_steps: int, bar: tqdm
    ) -> None:
        self.learner, self.problem, self.state, self.bar = learner, problem, state, bar
        self.num_steps = num_steps
        self.may_refine = learner.step_size is None  # the rules are not the user's own
        self.losses: list[float] = []
        self.stuck: str | None = None  # why further steps would not help
        self.stalled = False  # it is the chains alone that are stuck, at a finite ELBO
        self.quadrature_error = 0.0
        self.slack: tuple[str, ...] = ()  # the paths whose chains have noise that the model lacks
        self.latest: Solution | None = None  # spares an evaluation while its chains are the state's

    @property
    def left(self) -> int:
        return self.num_steps - len(self.losses)

    def record(self, *losses: Any) -> None:
        self.losses += [float(loss) for loss in losses]
        self.bar.set_postfix_str(f"loss {self.losses[-1]:.4f}", refresh=False)
        self.bar.update(len(losses))

    def rebase(self, loss: float) -> None:
        """Shift the losses so far onto the scale of a better estimate of the last one."""
        self.losses = [value + (loss - self.losses[-1]) for value in self.losses[:-1]] + [loss]

    def here(self) -> tuple[Values, Solution]:
        """The hyperparameters, and the chains evaluated at them; of one minibatch if any."""
        batch = self.state.structure.all_batches()[0]
        values, chains = self.learner.central_values(self.problem, self.state), self.state.chains
        if self.latest is None or self.latest.chains is not chains:
            found = solve_batch(self.problem, values, chains, batch, 1e-4, 0)[0]
            self.latest = found if batch else found._replace(chains=chains)
        return values | batch, self.latest

    def adopt(self, structure: Structure, layout: Layout | None = None) -> None:
        """Go on under other rules, or other scaffolds."""
        before, self.latest = float(self.here()[1].elbo), None
        layout = self.problem.layout if layout is None else layout
        self.problem = self.problem.replace(structure=structure, layout=layout)
        self.state = self.state.replace(structure=structure, layout=layout)
        if self.losses and np.isfinite(
            loss := self.losses[-1] + before - float(self.here()[1].elbo)
        ):
            self.rebase(loss)

    def step(self) -> float:
        self.state, loss = take_step(self.learner, self.problem, self.state)
        return float(loss)

    def climb(self) -> bool:
        self.stuck, self.stalled = None, False
        return self.learner.climb(self)

    def settled(self, solution: Solution) -> bool:
        """Whether every chain is at an optimum; if not, say why in ``stuck``."""
        settled = np.asarray(solution.converged) | (np.asarray(solution.decrement) < SLOW_TOLERANCE)
        if not (good := bool(settled.all())):
            names = ", ".join(repr(path.name) for path in self.state.structure.paths)
            trials = np.flatnonzero(~settled).tolist()
            where = f" in trials {trials}" if self.state.structure.groups > 1 else ""
            self.stalled = bool(np.isfinite(solution.elbo)) and not self.state.structure.gaussian
            self.stuck = (
                f"The path {names} is not at an optimum{where}. The model may not be finite for "
                f"all states near it, or its noise may be too small for float64. {POSITIVE_REMEDY}"
            )
        return good
