"""The record of a run so far."""

from __future__ import annotations

from typing import Any

from tqdm.auto import tqdm

from ._collapsed import Collapsed
from ._engine import Engine
from ._problem import Problem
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

    def collapsed(self) -> Collapsed:
        return Collapsed(self.problem, self.state.centred, self.engine.fixed(self.state.step))
