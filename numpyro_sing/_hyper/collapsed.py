"""The collapsed bound as a function of the unconstrained hyperparameters, and its curvature."""

from __future__ import annotations

import dataclasses
import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._bound import Chains, slope
from .._model import Problem, Structure, Values, per_coordinate, pull_back, to_values
from .._paths import Gaussians, Solution, effect_slopes, integrate, solve, solve_batch
from .tilt import Tilt

TIGHT = 1e-10  # inner tolerance for gradients that are differenced
MAX_INNER_STEPS = 100
NEWTON_LIMIT = 40  # hyperparameters whose whole curvature is worth measuring during a search
_COSTLY = 3000  # grid points
SEARCH_LIMIT = 500  # hyperparameters; the search keeps and solves a dense matrix of this size
_NETWORK_LIMIT = 100  # with a pytree among them: a network's surface defeats the search
_MOST_PASSES = 3  # over the data, to visit every trial equally often


def can_search_over(structure: Structure) -> bool:
    """Whether a dense quasi-Newton search suits its hyperparameters."""
    network = any(len(hyper.shapes) > 1 for hyper in structure.hypers)
    return structure.num_coordinates <= (_NETWORK_LIMIT if network else SEARCH_LIMIT)


def even_batches(structure: Structure) -> list[Values]:
    """Minibatches that hold all trials as nearly equally often as a few passes allow."""
    assert structure.minibatch is not None
    plate, total, size = structure.minibatch

    def unevenness(passes: int) -> float:
        return math.sqrt(-(passes * total) % size) / passes

    passes = min(range(1, _MOST_PASSES + 1), key=unevenness)
    return [{plate: (start + np.arange(size)) % total} for start in range(0, passes * total, size)]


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
    centred: ArrayLike
    fixed: ArrayLike = 0.0
    tilt: Tilt | None = None  # which ``at`` adds to the log Jacobian
    effects: Gaussians | None = None  # from which those of the random effects start
    held: Any = None  # a position, and flags for the coordinates that stay there

    @property
    def rough_steps(self) -> int:
        """Steps on the chains while the hyperparameters are still far from their optimum."""
        costly = self.problem.structure.points > _COSTLY
        return 8 if costly else MAX_INNER_STEPS

    def at(
        self,
        position: Any,
        chains: Chains,
        tolerance: ArrayLike,
        *,
        gradient: bool = True,
        steps: ArrayLike = MAX_INNER_STEPS,
    ) -> Point:
        """Maximise over the chains, starting from ``chains``."""
        offset: Any = 0.0 if self.held is None else (position - self.held[0]) * self.held[1]
        inner = position if self.held is None else position - offset
        values, log_jacobian = to_values(self.problem, inner, self.centred)
        solution, values, by_value = self._maximise(values, chains, tolerance, steps, gradient)
        found = pull_back(self.problem, inner, self.centred, by_value) if gradient else None
        if self.held is not None:
            log_jacobian -= 0.5 * offset @ offset
            found = None if found is None else found * ~self.held[1] - offset
        if self.tilt is not None:
            level, rise = self.tilt(position)
            log_jacobian, found = log_jacobian + level, None if found is None else found + rise
        return Point(position, solution.elbo, log_jacobian, found, solution, values)

    def _maximise(
        self, values: Values, chains: Chains, tolerance: Any, steps: Any, gradient: bool
    ) -> tuple[Solution, Values, Any]:
        """Also the values with any random effects, and the gradient in the hyperparameters."""
        problem = self.problem
        if self.effects is not None:
            return integrate(problem, values, chains, self.effects, tolerance, steps)
        if problem.structure.minibatch is None:
            found = solve(problem, values, chains, tolerance, steps, fixed=self.fixed)
            return (
                found,
                values,
                slope(problem, values, found.chains, found.inducing) if gradient else None,
            )
        each = []
        for batch in even_batches(problem.structure):
            found, chains = solve_batch(problem, values, chains, batch, tolerance, steps)
            by_value = slope(problem, values | batch, found.chains, {}) if gradient else None
            each.append(jax.device_get((found.elbo, by_value)))
        elbo, by_value = jax.tree.map(lambda *arrays: np.mean(arrays, 0), *each)
        return found._replace(chains=chains, elbo=elbo), values, by_value

    def from_point(self, point: Point) -> Collapsed:
        """With the random effects starting from those of ``point``."""
        return dataclasses.replace(self, effects=point.solution.effects)

    def gradient(self, position: ArrayLike, solution: Solution) -> np.ndarray:
        """The gradient with the chains and the random effects held at ``solution``."""
        values, chains = to_values(self.problem, position, self.centred)[0], solution.chains
        if solution.effects is not None:
            by_value = effect_slopes(self.problem, values, solution.effects.mean, chains)[0]
        else:
            batch = self.problem.structure.all_batches()[0]
            chains = (
                jax.tree.map(lambda a: a[next(iter(batch.values()))], chains) if batch else chains
            )
            by_value = slope(self.problem, values | batch, chains, solution.inducing)
        return np.asarray(pull_back(self.problem, position, self.centred, by_value))

    def reach(self, position: ArrayLike) -> Any:
        """How far one step may move each coordinate: bounded ones are on a log scale."""
        xp: ModuleType = jax.numpy if isinstance(position, jax.core.Tracer) else np
        bounded = per_coordinate(self.problem.structure, "bounded")
        return xp.where(bounded, 2.0, xp.maximum(2.0, xp.abs(xp.asarray(position))))

    def fixed_chain_curvature(self, point: Point) -> np.ndarray:
        """Minus the Hessian with the chains held fixed, which makes a gradient step an EM step."""
        position = np.asarray(point.position)
        gradient = self.gradient(position, point.solution)
        shifts = 1e-6 * np.maximum(np.abs(position), 1e-2)
        rows = [self.gradient(position + shift, point.solution) for shift in np.diag(shifts)]
        hessian = np.nan_to_num((gradient - np.array(rows)) / shifts[:, None], posinf=0, neginf=0)
        hessian = 0.5 * (hessian + hessian.T)
        if self.held is not None:
            hessian = np.where(self.held[1] | self.held[1][:, None], np.eye(len(hessian)), hessian)
        unit = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-8 / self.reach(position) ** 2))
        sizes, axes = np.linalg.eigh(np.clip(hessian / np.outer(unit, unit), -1e3, 1e3))
        return (axes * np.maximum(np.abs(sizes), 1e-4)) @ axes.T * np.outer(unit, unit)

    def curvature(
        self, point: Point, guess: np.ndarray, free: np.ndarray, side: int = 1
    ) -> Curvature:
        """Minus the Hessian in the ``free`` coordinates, differenced along axes of ``guess``."""
        start = self.from_point(point)
        position, gradient = np.asarray(point.position), np.asarray(point.gradient)[free]
        root = np.linalg.cholesky(guess)
        axes = np.linalg.inv(root)
        rows = []
        for axis in axes:
            length = side * 0.05 / max(1.0, np.max(np.abs(axis) / self.reach(position)[free]))
            for attempt in (length, -length, 1e-2 * length):
                moved = position.copy()
                moved[free] += attempt * axis
                there = np.asarray(start.at(moved, point.solution.chains, TIGHT).gradient)[free]
                if np.isfinite(there).all():
                    break
            rows.append(
                axes @ (gradient - there) / attempt
                if np.isfinite(there).all()
                else axes @ guess @ axis
            )
        sizes, turn = np.linalg.eigh(0.5 * (np.array(rows) + np.array(rows).T))
        half = root @ turn * np.sqrt(np.maximum(np.abs(sizes), 1e-3))
        return Curvature(half @ half.T, sizes, axes.T @ turn, root @ turn * sizes @ (root @ turn).T)


class Curvature(NamedTuple):
    matrix: np.ndarray  # made positive definite
    sizes: np.ndarray  # the eigenvalues relative to the guess, in ascending order
    axes: np.ndarray  # their directions, as columns of unit length under the guess
    signed: np.ndarray  # as measured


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
