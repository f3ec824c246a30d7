"""A whole run: from the arguments, through the climbs, to a corrected fit."""

from __future__ import annotations

import functools
from typing import NamedTuple

from jaxtyping import Array

from .._hyper import Monitor, Progress
from .._model import Choices, Values
from ..data import Clock
from .climb import begin_climb
from .earlier_state import resume
from .engine import Engine
from .finish import Finished, finish
from .first_state import first_state
from .fit import Fit
from .refinement import refine
from .state import SINGState


class Run(NamedTuple):
    """What a run is given. ``method`` is that of ``SING(posterior=...)``."""

    engine: Engine
    method: str | None
    key: Array
    num_steps: int
    args: tuple
    kwargs: dict[str, object]
    init_params: Values | None = None
    init_state: SINGState | None = None
    errors: bool = True  # whether standard errors are wanted

    def to_end(self, monitor: Monitor) -> Finished:
        engine, arguments = self.engine, (self.args, self.kwargs)

        def begin(given: Values | None, choices: Choices | None) -> Progress:
            if self.init_state is None or choices is not None:
                begun = first_state(engine, self.key, *arguments, given, choices, for_run=True)
            else:
                begun = resume(engine, self.init_state, *arguments)
            monitor.bar.reset(self.num_steps)
            return begin_climb(engine, *begun, self.num_steps, monitor)

        finisher = functools.partial(finish, engine, self.method, self.errors)
        return refine(begin, self.init_params, engine.options, finisher)


def as_fit(engine: Engine, found: Finished, clocks: tuple[Clock, ...] = ()) -> Fit:
    problem = found.run.problem.as_stated().replace(structure=found.run.state.structure)
    return Fit(engine, problem, found.run.state, found.correction, clocks)
