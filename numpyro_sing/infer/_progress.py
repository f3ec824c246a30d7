"""The record of a run so far."""

from __future__ import annotations

from typing import Any

from tqdm.auto import tqdm

from . import _stochastic
from ._collapsed import Collapsed
from ._engine import Engine
from ._problem import Problem, Structure, Values
from ._solution import Solution
from ._state import SINGState


class Progress:
    """``state`` and ``losses`` are sound at every moment, so that an interrupt loses nothing."""

    def __init__(
        self, engine: Engine, problem: Problem, state: SINGState, num_steps: int, bar: tqdm
    ) -> None:
        self.engine, self.problem, self.state, self.bar = engine, problem, state, bar
        self.num_steps = num_steps
        self.losses: list[float] = []
        self.stuck: str | None = None  # why further steps would not help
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
        batch = _stochastic.all_batches(self.state.structure)[0]
        values, chains = self.engine.central_values(self.problem, self.state), self.state.chains
        if self.latest is None or self.latest.chains is not chains:
            found = _stochastic.solve_batch(self.problem, values, chains, batch, 1e-4, 0)[0]
            self.latest = found if batch else found._replace(chains=chains)
        return values | batch, self.latest

    def adopt(self, structure: Structure) -> None:
        """Go on under other rules."""
        before, self.latest = float(self.here()[1].elbo), None
        self.problem = self.problem.replace(structure=structure)
        self.state = self.state.replace(structure=structure)
        self.rebase(self.losses[-1] + before - float(self.here()[1].elbo))

    @property
    def may_refine(self) -> bool:
        chosen = self.engine.step_size is not None or self.engine.options.num_nodes is not None
        return not chosen and self.left > 0

    def collapsed(self) -> Collapsed:
        return Collapsed(self.problem, self.state.centred, self.engine.fixed(self.state.step))
