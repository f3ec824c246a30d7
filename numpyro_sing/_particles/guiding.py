"""How closely a chain is refitted when it only has to guide particles."""

from __future__ import annotations

import numpy as np

from .._bound import Chains
from .._model import Problem
from .._paths import Solution

GUIDING = 0.3  # a tolerance in nats, under which chains move only if θ has moved far
PROPOSING = 9e-3  # for chains whose draws are weighted; twice this adds to the weights' variance
# A decrement, in nats a grid point. Estimates hold at four times this, and fail at forty.
_LANDED = 0.5
# The twist is itself a step towards the new optimum, and makes up for twice these changes.
_SHIFT, _STRETCH = 0.6, 1.3  # of any mean, in standard deviations; and of any of those


def takes_a_leap(problem: Problem) -> bool:
    """Whether to try one full step that need not raise the ELBO.

    Under slack such a step mostly lands close enough to the new optimum, where steps that have to
    raise the ELBO would take dozens.
    """
    return bool(problem.layout.slack) and not problem.structure.effects


def has_landed(problem: Problem, leap: Solution) -> bool:
    return bool(np.sum(np.asarray(leap.decrement)) < _LANDED * problem.structure.points)


def has_stayed(fitted: Chains, refitted: Chains) -> bool:
    """Whether the fitted chains would have guided particles as well."""
    for name, old in fitted.items():
        new = refitted[name]
        before, after = (
            np.einsum("...ii->...i", np.asarray(c.covariance)) ** 0.5 for c in (old, new)
        )
        near = np.abs(np.asarray(new.mean) - np.asarray(old.mean)) <= _SHIFT * before
        if not np.all(near & (after <= _STRETCH * before) & (before <= _STRETCH * after)):
            return False
    return True
