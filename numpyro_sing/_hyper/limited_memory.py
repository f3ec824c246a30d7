"""BFGS on the collapsed bound, for more hyperparameters than a dense curvature suits.

A network's bound is steep in a few directions and nearly flat in the rest. The usual limited-memory
search scales its steps to the steep ones, and crawls along the others. This one takes every
direction to be flat until it has seen otherwise, which BFGS learns from a single evaluation.
"""

from __future__ import annotations

import collections
from collections.abc import Iterator

import numpy as np

from .collapsed import MAX_INNER_STEPS, Collapsed, Point

_FLAT = 0.3  # the inverse curvature of an unseen direction, as under a prior of about unit width
_FIRST_STEP = 0.003  # of the length of the position
_PAIRS, _NUMBERS = 500, 2e7  # the most steps that are remembered, and the most numbers in them
_SOUND = 1e-8  # the least cosine between a step and the fall of the gradient along it


def _direction(pairs: collections.deque, gradient: np.ndarray) -> np.ndarray:
    """The inverse curvature that these steps and falls of the gradient imply, times a gradient."""
    shares = []
    for step, fall in reversed(pairs):
        shares.append(step @ gradient / (step @ fall))
        gradient = gradient - shares[-1] * fall
    direction = _FLAT * gradient
    for (step, fall), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - fall @ direction / (step @ fall)) * step
    return direction


def best_points(collapsed: Collapsed, best: Point, tolerance: float) -> Iterator[Point]:
    """The best point so far, after each evaluation. ``tolerance`` is for the chains."""
    size, steps = len(best.position), min(MAX_INNER_STEPS, 2 * collapsed.rough_steps)
    pairs: collections.deque = collections.deque(maxlen=min(_PAIRS, int(_NUMBERS / size) + 1))
    radius = _FIRST_STEP * max(float(np.linalg.norm(best.position)), 1.0)
    while True:
        gradient = np.asarray(best.gradient)
        step = _direction(pairs, gradient)
        step *= radius / max(np.linalg.norm(step), radius)
        point = collapsed.at(
            np.asarray(best.position) + step, best.solution.chains, tolerance, steps=steps
        )
        length, fall = float(np.linalg.norm(step)), gradient - np.asarray(point.gradient)
        gain, expected = point.value - best.value, gradient @ step
        if not np.isfinite([gain, *fall]).all():
            radius = 0.2 * length
        else:
            if step @ fall > _SOUND * length * np.linalg.norm(fall):
                pairs.append((step, fall))
            if gain > 0:
                best, radius = point, max(radius, 2 * length) if gain > 0.4 * expected else radius
            else:
                radius = length * float(
                    np.clip(0.5 * expected / (expected - gain + 1e-300), 0.3, 0.7)
                )
        yield best
