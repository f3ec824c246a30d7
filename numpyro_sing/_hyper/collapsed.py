"""The collapsed bound as a function of the unconstrained hyperparameters, and its curvature."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._bound import Chains, slope
from .._model import Problem, Values, per_coordinate, pull_back, to_values
from .._paths import Solution, solve

TIGHT = 1e-10  # inner tolerance for gradients that are differenced
MAX_INNER_STEPS = 100
NEWTON_LIMIT = 40  # hyperparameters whose whole curvature is worth measuring during a search
_COSTLY = 3000  # grid points


class Point(NamedTuple):
    """The log posterior density at ``position``, up to the evidence."""

    position: Array
    elbo: Array
    log_jacobian: Array
    gradient: Array | None
    solution: Solution
    values: Values

    @property
    def value(self) -> float:
        return float(self.elbo) + float(self.log_jacobian)


@dataclasses.dataclass(frozen=True)
class Collapsed:
    problem: Problem
    centred: Any
    fixed: Any = 0.0
    tilt: Any = None  # a Tilt, which ``at`` adds to the log Jacobian

    @property
    def rough_steps(self) -> int:
        """Steps on the chains while the hyperparameters are still far from their optimum."""
        costly = self.problem.structure.points > _COSTLY
        return 8 if costly else MAX_INNER_STEPS

    def at(
        self,
        position: Any,
        chains: Chains,
        tolerance: Any,
        *,
        gradient: bool = True,
        steps: Any = MAX_INNER_STEPS,
    ) -> Point:
        """Maximise over the chains, starting from ``chains``."""
        values, log_jacobian = to_values(self.problem, position, self.centred)
        solution = solve(self.problem, values, chains, tolerance, steps, fixed=self.fixed)
        found = self.gradient(position, solution, values) if gradient else None
        if self.tilt is not None:
            level, rise = self.tilt(position, solution.elbo + log_jacobian, found)
            log_jacobian, found = log_jacobian + level, None if found is None else found + rise
        return Point(position, solution.elbo, log_jacobian, found, solution, values)

    def gradient(self, position: Any, solution: Solution, values: Any = None) -> Array:
        """The gradient with the chains held at ``solution``."""
        values = to_values(self.problem, position, self.centred)[0] if values is None else values
        by_value = slope(self.problem, values, solution.chains, solution.inducing)
        return pull_back(self.problem, position, self.centred, by_value)

    def reach(self, position: Any) -> Any:
        """How far one step may move each coordinate: bounded ones are on a log scale."""
        xp: Any = jax.numpy if isinstance(position, jax.core.Tracer) else np
        bounded = per_coordinate(self.problem.structure, "bounded")
        return xp.where(bounded, 2.0, xp.maximum(2.0, xp.abs(xp.asarray(position))))

    def fixed_chain_curvature(self, point: Point) -> np.ndarray:
        """Minus the Hessian with the chains held fixed, which makes a gradient step an EM step."""
        position, gradient = np.asarray(point.position), np.asarray(point.gradient)
        shifts = 1e-6 * np.maximum(np.abs(position), 1e-2)
        rows = [self.gradient(position + shift, point.solution) for shift in np.diag(shifts)]
        hessian = np.nan_to_num((gradient - np.array(rows)) / shifts[:, None], posinf=0, neginf=0)
        hessian = 0.5 * (hessian + hessian.T)
        unit = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-8 / self.reach(position) ** 2))
        sizes, axes = np.linalg.eigh(np.clip(hessian / np.outer(unit, unit), -1e3, 1e3))
        return (axes * np.maximum(np.abs(sizes), 1e-4)) @ axes.T * np.outer(unit, unit)

    def curvature(self, point: Point, guess: np.ndarray, free: np.ndarray) -> Curvature:
        """Minus the Hessian in the ``free`` coordinates, differenced along axes of ``guess``."""
        position, gradient = np.asarray(point.position), np.asarray(point.gradient)[free]
        root = np.linalg.cholesky(guess)
        axes = np.linalg.inv(root)
        rows = []
        for axis in axes:
            length = 0.05 / max(1.0, np.max(np.abs(axis) / self.reach(position)[free]))
            for attempt in (length, -length, 1e-2 * length):
                moved = position.copy()
                moved[free] += attempt * axis
                there = np.asarray(self.at(moved, point.solution.chains, TIGHT).gradient)[free]
                if np.isfinite(there).all():
                    break
            rows.append(
                axes @ (gradient - there) / attempt
                if np.isfinite(there).all()
                else axes @ guess @ axis
            )
        sizes, turn = np.linalg.eigh(0.5 * (np.array(rows) + np.array(rows).T))
        half = root @ turn * np.sqrt(np.maximum(np.abs(sizes), 1e-3))
        return Curvature(half @ half.T, sizes, axes.T @ turn)


class Curvature(NamedTuple):
    matrix: np.ndarray  # made positive definite
    sizes: np.ndarray  # the eigenvalues relative to the guess, in ascending order
    axes: np.ndarray  # their directions, as columns of unit length under the guess


def measure_curvature(
    collapsed: Collapsed, point: Point, guess: np.ndarray, free: np.ndarray
) -> Any:
    """Measure the curvature, and once more if the guess made for poor differences."""
    found = collapsed.curvature(point, guess, free)
    if (
        len(guess) <= NEWTON_LIMIT
        and not 0.02 < np.abs(found.sizes).min() <= np.abs(found.sizes).max() < 50
    ):
        found = collapsed.curvature(point, found.matrix, free)
    return found
