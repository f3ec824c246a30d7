"""BFGS on the collapsed bound, for more hyperparameters than a dense curvature suits.

A network's bound is steep in a few directions and nearly flat in the rest. The usual limited-memory
search takes those it has not seen to be steep, and crawls along them. This one takes them to be as
flat as its last steps were, and has a long memory for the steep ones, of which even a refused step
tells.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from .collapsed import MAX_INNER_STEPS, Collapsed, Point

_FIRST_STEP, _LEAST_STEP = 0.003, 1e-12  # of the length of the position
_PAIRS, _NUMBERS = 2000, 2e7  # the most steps that are remembered, and the most numbers in them
_RECENT = 10  # steps, whose curvatures vary a hundredfold and so are averaged
_SOUND = 1e-8  # the least cosine between a step and the fall of the gradient along it
_GOOD = 0.4  # of the gain that the slope promises; a step to the top of a parabola has half
_CUTS, _WALL_CUT = (0.3, 0.7), 0.2  # of a refused step; and of one to where nothing is finite


def _direction(
    pairs: list[tuple[np.ndarray, np.ndarray, float]], gradient: np.ndarray
) -> np.ndarray:
    """A Newton step, given earlier steps, the gradient's falls along them, and their products."""
    shares = []
    for step, fall, product in reversed(pairs):
        shares.append(step @ gradient / product)
        gradient = gradient - shares[-1] * fall
    flatness = [np.log(step @ step / product) for step, _, product in pairs[-_RECENT:]]
    direction = np.exp(np.mean(flatness or 0.0)) * gradient
    for (step, fall, product), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - fall @ direction / product) * step
    return direction


def best_points(collapsed: Collapsed, best: Point, tolerance: float) -> Iterator[Point]:
    """The best point so far, after each evaluation. ``tolerance`` is for the chains."""
    steps = min(MAX_INNER_STEPS, 2 * collapsed.rough_steps)
    pairs: deque = deque(maxlen=min(_PAIRS, int(_NUMBERS / len(best.position)) + 1))
    unit = max(float(np.linalg.norm(best.position)), 1.0)
    radius = _FIRST_STEP * unit
    while True:
        gradient, radius = np.asarray(best.gradient), max(radius, _LEAST_STEP * unit)
        step = _direction(list(pairs), gradient)
        step *= radius / max(float(np.linalg.norm(step)), radius)
        trial, length = np.asarray(best.position) + step, float(np.linalg.norm(step))
        point = collapsed.at(trial, best.solution.chains, tolerance, steps=steps)
        fall, gain = gradient - np.asarray(point.gradient), point.value - best.value
        if not (np.isfinite(gain) and np.isfinite(fall).all()):
            radius = _WALL_CUT * length
            yield best
            continue
        if (product := step @ fall) > _SOUND * length * np.linalg.norm(fall):
            pairs.append((step, fall, product))
        promised = gradient @ step
        if gain > 0:
            best, radius = point, max(radius, 2 * length) if gain > _GOOD * promised else radius
        else:
            radius = length * float(np.clip(0.5 * promised / (promised - gain + 1e-300), *_CUTS))
        yield best
