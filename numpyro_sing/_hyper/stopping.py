"""When a search over many hyperparameters has little left to gain.

No curvature is known well enough to tell, so the gain is extrapolated from the search's own.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

GAIN = 0.02  # nats, or a fifth of a standard error
_GAIN_A_VALUE = 0.005  # more for each of many values, which is a tenth of a standard error in each
# But no more than this times the root of their number: a seventh of the standard deviation of the
# log density under their posterior. Networks and variances that vanish have no optimum to attain.
_GAIN_A_ROOT = 0.1
WINDOW, _SLOWEST = 10, 0.75  # evaluations, and the ratio by which their gains are taken to fall
_LONG_WINDOW = 0.25  # of a long search, in which a few evaluations gain nothing by chance


def gain_left(values: Sequence[float]) -> float:
    """What a search would yet gain, if its gains kept falling as from one window to the next."""
    if len(values) <= 2 * WINDOW:
        return np.inf
    best, window = np.maximum.accumulate(values), max(WINDOW, int(_LONG_WINDOW * len(values)))
    later, earlier = best[-1] - best[-1 - window], best[-1 - window] - best[-1 - 2 * window]
    ratio = min(later / max(earlier, 1e-300), _SLOWEST)
    return later / (1 - ratio)


def tolerance_for(size: int) -> float:
    """The nats that a search over ``size`` coordinates may leave."""
    return GAIN + min(_GAIN_A_VALUE * size, _GAIN_A_ROOT * size**0.5)


def is_spent(values: Sequence[float], size: int) -> bool:
    """Given the bound after each step of a search over ``size`` coordinates."""
    return bool(gain_left(values) < tolerance_for(size))
