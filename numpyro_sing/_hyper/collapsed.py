"""The collapsed bound as a function of the unconstrained hyperparameters, and its curvature."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._bound import Chains, slope
from .._jax import Numbers
from .._model import Minibatch, Problem, Structure, Values, per_coordinate, pull_back, to_values
from .._paths import Gaussians, Solution, effect_slopes, integrate, solve, solve_batch, take_trials
from .host import in_turn, numbers
from .tilt import Tilt

TIGHT = 1e-10  # inner tolerance for gradients that are differenced
MAX_INNER_STEPS = 100
NEWTON_LIMIT = 40  # hyperparameters whose whole curvature is worth measuring during a search
_COSTLY = 3000  # grid points
_RIGID = 1e7  # a curvature over a coordinate's whole reach that few sets of data could give
SEARCH_LIMIT = 500  # hyperparameters whose whole curvature is worth measuring once
_NETWORK_LIMIT = 100  # with a pytree among them, whose surface is far from quadratic


def can_measure(structure: Structure) -> bool:
    """Whether the whole curvature of its hyperparameters is within reach, and means something."""
    network = any(len(hyper.shapes) > 1 for hyper in structure.hypers)
    return structure.num_coordinates <= (_NETWORK_LIMIT if network else SEARCH_LIMIT)


def weighted_batches(batch: Minibatch) -> tuple[np.ndarray, np.ndarray]:
    """Minibatches, and weights under which their ELBOs sum to that of all trials.

    The last is filled with copies of one trial, and a batch of those alone takes them off again.
    """
    extra = -batch.total % batch.size
    trials = np.append(np.arange(batch.total), np.zeros(extra and extra + batch.size, int))
    weights = np.full(len(trials) // batch.size, batch.size / batch.total)
    weights[-1] = -extra / batch.total if extra else weights[-1]
    return trials.reshape(-1, batch.size), weights


def _weighted(weights: np.ndarray, stacked: PyTree) -> PyTree:
    return jax.tree.map(lambda each: numbers().tensordot(weights, each, 1), stacked)


def nudge(position: Array | np.ndarray) -> Array | np.ndarray:
    """The step of a difference of gradients at fixed chains, for each coordinate."""
    return 1e-6 * numbers().maximum(abs(position), 1e-2)


def definite(hessians: Array | np.ndarray, reach: Array | np.ndarray) -> np.ndarray:
    """Measured matrices made symmetric, with their eigenvalues turned upwards and bounded."""
    xp, hessians = numbers(), 0.5 * (hessians + hessians.mT)
    unit = xp.sqrt(xp.maximum(xp.abs(xp.einsum("...ii->...i", hessians)), 1e-8 / reach**2))
    units = unit[..., None] * unit[..., None, :]
    sizes, axes = xp.linalg.eigh(xp.clip(hessians / units, -1e3, 1e3))
    return (axes * xp.maximum(xp.abs(sizes), 1e-4)[..., None, :]) @ axes.mT * units


class Point(NamedTuple):
    """The log posterior density at ``position``, up to the evidence."""

    position: Array | np.ndarray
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
    held: tuple[np.ndarray, np.ndarray] | None = (
        None  # a position, and flags for the coordinates that stay there
    )

    @property
    def rough_steps(self) -> int:
        """Steps on the chains while the hyperparameters are still far from their optimum."""
        costly = self.problem.structure.points > _COSTLY
        return 8 if costly else MAX_INNER_STEPS

    @property
    def spans_devices(self) -> bool:
        return self.problem.structure.mesh is not None

    def at(
        self,
        position: Numbers,
        chains: Chains,
        tolerance: ArrayLike,
        *,
        gradient: bool = True,
        steps: ArrayLike = MAX_INNER_STEPS,
        judged: bool = True,
    ) -> Point:
        """Maximise over the chains, starting from ``chains``. ``judged`` is as for ``solve``."""
        offset: Any = 0.0 if self.held is None else (position - self.held[0]) * self.held[1]
        inner = position if self.held is None else position - offset
        values, log_jacobian = to_values(self.problem, inner, self.centred)
        limits = tolerance, steps
        solution, values, by_value = self._maximise(values, chains, limits, gradient, judged)
        found = pull_back(self.problem, inner, self.centred, by_value) if gradient else None
        if self.held is not None:
            log_jacobian -= 0.5 * offset @ offset
            found = None if found is None else found * ~self.held[1] - offset
        if self.tilt is not None:
            level, rise = self.tilt(position)
            log_jacobian, found = log_jacobian + level, None if found is None else found + rise
        return Point(position, solution.elbo, log_jacobian, found, solution, values)

    def _maximise(
        self,
        values: Values,
        chains: Chains,
        limits: tuple[ArrayLike, ArrayLike],
        gradient: bool,
        judged: bool,
    ) -> tuple[Solution, Values, Values | None]:
        """Also the values with any random effects, and the gradient in the hyperparameters."""
        problem, fixed = self.problem, self.fixed
        if self.effects is not None:
            return integrate(problem, values, chains, self.effects, *limits)
        if (batch := problem.structure.minibatch) is None:
            found = solve(problem, values, chains, *limits, fixed=fixed, judged=judged)
            by_value = slope(problem, values, found.chains, found.inducing) if gradient else None
            return found, values, by_value

        def visit(chains: Chains, trials: Array) -> tuple[Chains, tuple[Solution, Values | None]]:
            own = {batch.plate: trials}
            found, chains = solve_batch(
                problem, values, chains, own, *limits, fixed=fixed, judged=judged
            )
            by_value = slope(problem, values | own, found.chains, {}) if gradient else None
            return chains, (found._replace(chains={}), by_value)

        trials, weights = weighted_batches(batch)
        chains, (each, slopes) = in_turn(visit, chains, trials)
        elbo, by_value = _weighted(weights, (each.elbo, slopes))
        flags = each.finished, each.converged, each.decrement
        count = batch.total if problem.structure.groups > 1 else None
        found = Solution(
            *jax.tree.map(lambda a: a[0], each[:7]), *(a.ravel()[:count] for a in flags)
        )
        return found._replace(chains=chains, elbo=elbo), values, by_value

    def from_point(self, point: Point) -> Collapsed:
        """With the random effects starting from those of ``point``."""
        return dataclasses.replace(self, effects=point.solution.effects)

    def gradient(self, position: ArrayLike, solution: Solution) -> np.ndarray:
        """The gradient with the chains and the random effects held at ``solution``."""
        problem, chains = self.problem, solution.chains
        values = to_values(problem, position, self.centred)[0]
        if solution.effects is not None:
            by_value = effect_slopes(problem, values, solution.effects.mean, chains)[0]
        elif (batch := problem.structure.minibatch) is None:
            by_value = slope(problem, values, chains, solution.inducing)
        else:

            def visit(_: None, trials: Array) -> tuple[None, Values]:
                own = values | {batch.plate: trials}
                return None, slope(problem, own, take_trials(chains, trials), {})

            trials, weights = weighted_batches(batch)
            by_value = _weighted(weights, in_turn(visit, None, trials)[1])
        return numbers().asarray(pull_back(problem, position, self.centred, by_value))

    def reach(self, position: ArrayLike) -> Any:
        """How far one step may move each coordinate: bounded ones are on a log scale.

        The entries of a drift's matrix share its unit, which one that starts at zero cannot show.
        """
        xp, structure = numbers(), self.problem.structure
        sizes = xp.abs(xp.asarray(position))
        for hyper in structure.hypers:
            if hyper.in_dynamics and [len(shape) for shape in hyper.shapes] == [2]:
                own = per_coordinate(structure, "name") == hyper.name
                sizes = xp.where(own, xp.max(sizes * own, initial=0.0), sizes)
        return xp.where(per_coordinate(structure, "bounded"), 2.0, xp.maximum(2.0, sizes))

    def fixed_chain_curvature(self, point: Point) -> np.ndarray:
        """Minus the Hessian with the chains held fixed, which makes a gradient step an EM step."""
        position = np.asarray(point.position)
        gradient = self.gradient(position, point.solution)
        shifts = nudge(position)
        rows = [self.gradient(position + shift, point.solution) for shift in np.diag(shifts)]
        hessian = np.nan_to_num((gradient - np.array(rows)) / shifts[:, None], posinf=0, neginf=0)
        if self.held is not None:
            hessian = np.where(self.held[1] | self.held[1][:, None], np.eye(len(hessian)), hessian)
        return definite(hessian, self.reach(position))

    def first_curvature(self, point: Point) -> np.ndarray:
        """That with the chains held, unless a path without noise would then hold a value still."""
        held = self.fixed_chain_curvature(point)
        most = _RIGID / self.reach(point.position) ** 2
        if not self.problem.layout.scaffolds or np.all(np.diag(held) < most):
            return held
        guess = np.diag(np.minimum(np.diag(held), most))
        found = self.curvature(point, guess, np.ones(len(guess), bool)).signed
        return definite(found, self.reach(point.position))

    def curvature(
        self, point: Point, guess: np.ndarray, free: np.ndarray, side: int = 1
    ) -> Curvature:
        """Minus the Hessian in the ``free`` coordinates, differenced along axes of ``guess``."""
        start = self.from_point(point)
        position, gradient = np.asarray(point.position), np.asarray(point.gradient)[free]
        try:
            root = np.linalg.cholesky(guess)
        except np.linalg.LinAlgError:  # rounding has spoiled a search's estimate
            root = np.linalg.cholesky(guess := definite(guess, self.reach(position)[free]))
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
) -> Curvature:
    """Measure the curvature, and once more if the guess made for poor differences."""
    found = collapsed.curvature(point, guess, free)
    if (
        len(guess) <= NEWTON_LIMIT
        and not 0.02 < np.abs(found.sizes).min() <= np.abs(found.sizes).max() < 50
    ):
        found = collapsed.curvature(point, found.matrix, free)
    return found
