"""Maximising a log-likelihood from a good start, where scales may have run to zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

GAIN = 1e-5  # nats; a step that promises less ends an ascent
_STEPS, _HALVINGS = 200, 12
_ENOUGH = 1e-4  # Armijo's share of the gain that a step's slope promises
_LEAST_BEND = 0.2  # Powell's share of the expected curvature, under which an update is damped
_STRIDE, _STRIDES = 1.0, 30  # along a plateau, on the log scale
_FALLEN = 0.5  # nats, by which a plateau has plainly ended


def ascend(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    point: np.ndarray,
    curvature: np.ndarray,
    reach: np.ndarray,
) -> tuple[np.ndarray, float, bool]:
    """BFGS on a value and its gradient. Returns a point, its value, and whether it is a peak.

    No step is longer than ``reach``, or a scale would leap far onto the plateau near zero.
    """
    value, slope = function(point)
    for _ in range(_STEPS if np.isfinite(value) else 0):
        step = np.linalg.solve(curvature, slope)
        if (promise := step @ slope / 2) < GAIN:
            return point, value, True
        step /= max(1.0, np.max(np.abs(step) / reach))
        for _ in range(_HALVINGS):
            there, new_slope = function(point + step)
            if there > value + _ENOUGH * step @ slope:
                break
            step /= 2
        else:
            return point, value, bool(promise**2 < GAIN)  # rounding hides so small a gain
        expected, change = curvature @ step, slope - new_slope
        if (ratio := step @ change / (step @ expected)) < _LEAST_BEND:
            change = expected + (1 - _LEAST_BEND) / (1 - ratio) * (change - expected)
        curvature = curvature + np.outer(change, change) / (step @ change)
        curvature -= np.outer(expected, expected) / (step @ expected)
        point, value, slope = point + step, there, new_slope
    return point, value, False


def by_strides(
    function: Callable[[np.ndarray], float], point: np.ndarray, doubtful: np.ndarray
) -> np.ndarray:
    """With each ``doubtful`` coordinate moved for as long as that gains.

    Towards a plateau the curvature vanishes, so an ascent that guessed it ends too soon.
    """
    strides = _STRIDE * np.eye(len(point))[doubtful]
    best = function(point) if doubtful.any() else 0.0
    for stride in (*strides, *-strides):
        for _ in range(_STRIDES):
            if not (value := function(point + stride)) > best + GAIN:
                break
            point, best = point + stride, value
    return point


def off_plateaus(
    function: Callable[[np.ndarray], float], point: np.ndarray, doubtful: np.ndarray
) -> np.ndarray:
    """With each ``doubtful`` coordinate at the best place between its plateau and the interior.

    The log of a scale that has run to zero has no slope, even where the data now ask for the scale.
    If nothing is gained, it goes to the plateau's edge, where rounding does least harm.
    """
    for stride in _STRIDE * np.eye(len(point))[doubtful]:
        best, down, up = (function(point + side * stride) for side in (0, -1, 1))
        if not min(abs(down - best), abs(up - best)) < _FALLEN / 10:
            continue
        inward = point @ stride < 0 or not abs(up - best) < abs(down - best)
        for there in point + np.outer(np.arange(1, _STRIDES), stride if inward else -stride):
            if not (value := function(there)) > best - _FALLEN:
                break
            if value > best - GAIN:
                point, best = there, max(value, best)
    return point
