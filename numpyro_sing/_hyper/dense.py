"""The curvature of a few hyperparameters as one matrix, which BFGS updates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._jax import Numbers
from .collapsed import Collapsed, Point
from .host import either, numbers
from .search import Aim, Tried


def bfgs_update(matrix: Numbers, step: Numbers, fall: Numbers) -> Numbers:
    """With Powell's damping, to keep it positive definite."""
    xp, bent = numbers(), matrix @ step
    old, new = step @ bent, step @ fall
    floor = xp.where(new > 0, 0.03, 0.2) * old
    share = xp.where(new < floor, (old - floor) / (old - new), 1.0)
    fall = share * fall + (1 - share) * bent
    updated = matrix - xp.outer(bent, bent) / old + xp.outer(fall, fall) / (step @ fall)
    sound = xp.isfinite(updated).all() & (xp.diag(updated) > 0).all() & (old > 1e-12)
    return xp.where(sound, updated, matrix)


class Dense(NamedTuple):
    """An ``Estimate``."""

    matrix: Numbers

    def measured(self, collapsed: Collapsed, point: Point) -> Dense:
        return Dense(collapsed.first_curvature(point))

    def resumed(self, collapsed: Collapsed, point: Point) -> Dense:
        if collapsed.held is None:
            return self
        held = collapsed.held[1]
        return Dense(np.where(held | held[:, None], np.eye(len(held)), self.matrix))

    def aimed(self, gradient: Numbers, reach: Numbers) -> tuple[Dense, Aim]:
        xp = numbers()

        def newton(matrix: Numbers) -> Numbers:
            unit = xp.sqrt(xp.diag(matrix))
            scaled = matrix / xp.outer(unit, unit) + 1e-13 * xp.eye(len(unit))
            return xp.linalg.solve(scaled, gradient / unit) / unit

        # Rounding can leave the estimate indefinite; its diagonal is a safe new beginning.
        full = newton(self.matrix)
        sound, diagonal = gradient @ full >= 0, xp.diag(self.matrix)
        matrix = xp.where(sound, self.matrix, xp.diag(diagonal))
        full = xp.where(sound, full, gradient / diagonal)
        # Damping holds back a flat coordinate without slowing the others.
        damped = newton(matrix + xp.diag(xp.abs(gradient) / reach))
        step = xp.where(xp.max(xp.abs(full) / reach) <= 0.5, full, damped)
        step = step / xp.maximum(1.0, xp.max(xp.abs(step) / reach))
        return Dense(matrix), Aim(step, gradient @ full)

    def after(self, collapsed: Collapsed, tried: Tried) -> tuple[Dense, Aim]:
        def onward() -> tuple[Dense, Aim]:
            updated = Dense(bfgs_update(self.matrix, tried.aim.step, tried.fall))
            return updated.aimed(tried.gradient, tried.reach)

        shorter = tried.aim._replace(step=tried.cut * tried.aim.step)
        return either(tried.accepted, onward, (self, shorter))

    def inner_steps(self, collapsed: Collapsed) -> int:
        return collapsed.rough_steps

    def as_matrix(self) -> np.ndarray:
        return np.asarray(self.matrix)

    def as_diagonal(self) -> np.ndarray:
        return np.diag(self.as_matrix())

    def summary(self) -> Numbers:
        return self.matrix

    def from_summary(self, summary: np.ndarray) -> Dense:
        return Dense(summary if summary.ndim == 2 else np.diag(summary))
