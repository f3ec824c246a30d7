"""The record of a climb so far, and what shows it to the user."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
from tqdm.auto import tqdm

from .._model import Layout, Problem, Structure, Values
from .._paths import Solution, solve_batch
from .learner import Learner, take_step

SLOW_TOLERANCE = 1e-2  # nats a trial; what a slowly converging chain may leave


class Monitor:
    """Moves the progress bar, and keeps the ``last`` record so that an interrupt loses nothing.

    ``halt`` is told each step's loss, and returns the reason if the climb is to end there.
    """

    def __init__(self, bar: tqdm, halt: Callable[[float], str | None] | None = None) -> None:
        self.bar, self.halt = bar, halt
        self.last: Progress | None = None
        self.halted: str | None = None

    def show(self, run: Progress, steps: int = 0) -> Progress:
        self.last = run
        if steps:
            self.bar.set_postfix_str(f"loss {run.losses[-1]:.4f}", refresh=False)
            self.bar.update(steps)
            if self.halt is not None and self.halted is None:
                self.halted = self.halt(run.losses[-1])
        return run


class Progress(NamedTuple):
    """Each part of the climb takes one of these, and returns the next."""

    learner: Learner
    problem: Problem
    state: Any  # the caller's own kind of ``Iterate``
    num_steps: int
    monitor: Monitor
    may_refine: bool  # the rules of the expectations are not the user's own
    losses: tuple[float, ...] = ()
    converged: bool = False
    stuck: str | None = None  # why further steps would not help
    stalled: bool = False  # it is the chains alone that are stuck, at a finite ELBO
    quadrature_error: float = 0.0
    slack: tuple[str, ...] = ()  # the paths whose chains have noise that the model lacks
    tied: dict[str, np.ndarray] = {}  # flags for the points where a distant path fits as well
    latest: Solution | None = None  # spares an evaluation while its chains are the state's

    @property
    def left(self) -> int:
        """A climb that was halted before its first step still takes that one."""
        return (
            (self.num_steps - len(self.losses)) if not self.monitor.halted else int(not self.losses)
        )

    def recorded(self, *losses: SupportsFloat) -> Progress:
        run = self._replace(losses=(*self.losses, *map(float, losses)))
        return self.monitor.show(run, len(losses))

    def with_last_loss(self, loss: float) -> Progress:
        return self._replace(losses=(*self.losses[:-1], loss))

    def rebased(self, loss: float) -> Progress:
        """With the losses shifted onto the scale of a better estimate of the last one."""
        shifted = (value + (loss - self.losses[-1]) for value in self.losses)
        return self._replace(losses=tuple(shifted)).with_last_loss(loss)

    def here(self) -> tuple[Values, Solution]:
        """The hyperparameters, and the chains evaluated at them; of one minibatch if any."""
        batch = self.state.structure.all_batches()[0]
        values, chains = self.learner.central_values(self.problem, self.state), self.state.chains
        if self.latest is not None and self.latest.chains is chains:
            return values | batch, self.latest
        found = solve_batch(self.problem, values, chains, batch, 1e-4, 0)[0]
        return values | batch, found if batch else found._replace(chains=chains)

    def evaluated(self) -> Progress:
        """So that ``here`` costs nothing."""
        return self._replace(latest=self.here()[1])

    def under(self, structure: Structure, layout: Layout | None = None) -> Progress:
        """To go on under other rules, or other scaffolds."""
        changes = {"structure": structure, "layout": layout or self.problem.layout}
        problem, state = self.problem.replace(**changes), self.state.replace(**changes)
        run = self._replace(problem=problem, state=state, latest=None).evaluated()
        if not self.losses:
            return run
        loss = self.losses[-1] + float(self.here()[1].elbo) - float(run.here()[1].elbo)
        return run.rebased(loss) if np.isfinite(loss) else run

    def stepped(self) -> tuple[Progress, float]:
        """After one update, whose loss is yet to be recorded."""
        state, loss = take_step(self.learner, self.problem, self.state)
        return self._replace(state=state), float(loss)

    def climbed(self) -> Progress:
        run = self._replace(converged=False, stuck=None, stalled=False)
        run = run if self.monitor.halted and self.losses else self.learner.climb(run)
        if self.monitor.halted:
            run = run._replace(converged=False, stuck=self.monitor.halted, stalled=False)
        return self.monitor.show(run.evaluated())

    def settled(self, solution: Solution) -> Progress:
        """Converged if every chain is at an optimum, and else stuck."""
        settled = np.asarray(solution.converged) | (np.asarray(solution.decrement) < SLOW_TOLERANCE)
        if settled.all():
            return self._replace(converged=True)
        structure, trials = self.state.structure, np.flatnonzero(~settled).tolist()
        names = ", ".join(repr(path.name) for path in structure.paths)
        where = f" in trials {trials}" if structure.groups > 1 else ""
        return self._replace(
            stalled=bool(np.isfinite(float(solution.elbo))) and not structure.gaussian,
            stuck=f"The path {names} is not at an optimum{where}. The model may not be finite for "
            "all states near it, or its noise may be too small for float64.",
        )
