"""How closely a chain is refitted when it only has to guide particles."""

from __future__ import annotations

import numpy as np

from .._model import Problem
from .._paths import Solution

GUIDING = 0.3  # a tolerance in nats, under which chains move only if θ has moved far
PROPOSING = (
    9e-3  # for chains whose own draws are weighted; twice this adds to the weights' variance
)
# A decrement, in nats a grid point. Estimates hold at four times this, and fail at forty.
_LANDED = 0.5


def takes_a_leap(problem: Problem) -> bool:
    """Whether to try one full step that need not raise the ELBO.

    Under slack such a step mostly lands close enough to the new optimum, where steps that have to
    raise the ELBO would take dozens.
    """
    return bool(problem.layout.slack) and not problem.structure.effects


def has_landed(problem: Problem, leap: Solution) -> bool:
    return bool(np.sum(np.asarray(leap.decrement)) < _LANDED * problem.structure.points)
