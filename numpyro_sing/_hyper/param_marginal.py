"""The marginal likelihood of ``param`` sites that stand beside sampled ones.

At each value of the former, a Gaussian is fitted to the latter. Its bound stands for the integral.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._bound import Rule
from .._jax import Numbers
from .._model import Structure, per_coordinate
from .._paths import Ascent, Gaussians
from .collapsed import NEWTON_LIMIT, TIGHT, Collapsed, Point

MARGINAL_LIMIT = 50  # sampled coordinates; each takes two evaluations a step
_STEPS = 30  # on the Gaussian
_TOLERANCE = 1e-7  # nats, for the Gaussian and for the chains
_FLAT = 3e-3  # a slope, in nats a standard error, at which the search ends
_DIFFERENCE = 0.1  # standard errors


def in_priors(structure: Structure) -> np.ndarray:
    """The ``param`` coordinates that the prior of a sampled site reads.

    The joint density has no peak in such a scale: it grows without bound as the scale shrinks.
    """
    sampled = per_coordinate(structure, "sampled").astype(bool)
    return (
        ~sampled
        & per_coordinate(structure, "in_prior").astype(bool)
        & (0 < sampled.sum() <= MARGINAL_LIMIT)
    )


class Summit(NamedTuple):
    """The best ``param`` values, with the sampled coordinates at their mean."""

    point: Point
    curvature: np.ndarray  # of a Gaussian with the marginal of the first and the rest's conditional
    gain: float


class _Marginal:
    def __init__(self, collapsed: Collapsed, start: Point, curvature: np.ndarray) -> None:
        self.collapsed, self.point = collapsed.from_point(start), start
        self.sampled = sampled = per_coordinate(collapsed.problem.structure, "sampled")
        root = np.linalg.cholesky(np.linalg.inv(curvature[np.ix_(sampled, sampled)]))
        self.gaussian = Gaussians(np.asarray(start.position)[sampled][None], root[None])
        self.nodes, self.weights = Rule.for_few_evaluations(len(root)).table()

    def position(self, params: np.ndarray, sampled: Numbers) -> np.ndarray:
        position = np.empty(len(self.sampled))
        position[~self.sampled], position[self.sampled] = params, sampled
        return position

    def at(self, params: np.ndarray) -> tuple[float, np.ndarray, Gaussians]:
        """The bound, its gradient, and its Gaussian."""
        ascent, chains = Ascent.from_start(self.gaussian), self.point.solution.chains
        for _ in range(_STEPS):
            positions = (
                self.position(params, own[0]) for own in ascent.trial.at(self.nodes[:, None])
            )
            points = (self.collapsed.at(own, chains, _TOLERANCE) for own in positions)
            values, slopes = map(
                np.array, zip(*((p.value, p.gradient) for p in points), strict=True)
            )
            with np.errstate(all="ignore"):
                own = slopes[:, None, self.sampled]
                ascent = ascent.after(
                    self.weights @ values[:, None], self.nodes, self.weights, own, 1e-4
                )
            if ascent.gain[0] < _TOLERANCE:
                break
        return float(ascent.value[0]), self.weights @ slopes[:, ~self.sampled], ascent.best

    def move_to(self, params: np.ndarray, gaussian: Gaussians) -> None:
        position, self.gaussian = self.position(params, gaussian.mean[0]), gaussian
        self.point = self.collapsed.at(position, self.point.solution.chains, TIGHT)
        self.collapsed = self.collapsed.from_point(self.point)


def _joint_curvature(marginal: _Marginal, axes: np.ndarray) -> np.ndarray:
    sampled, gaussian = marginal.sampled, marginal.gaussian
    params, whiten = np.asarray(marginal.point.position)[~sampled], np.linalg.inv(axes)
    own, follows = whiten.T @ whiten, np.zeros((sampled.sum(), len(params)))
    if len(params) <= NEWTON_LIMIT:
        ends = [
            [marginal.at(params + side * _DIFFERENCE * axis) for side in (1, -1)] for axis in axes.T
        ]
        bend = np.array([(down[1] - up[1]) @ axes for up, down in ends]) / (2 * _DIFFERENCE)
        follows = (
            np.array([up[2].mean[0] - down[2].mean[0] for up, down in ends]).T
            @ whiten
            / (2 * _DIFFERENCE)
        )
        if np.isfinite(bend).all():
            sizes, turn = np.linalg.eigh(0.5 * (bend + bend.T))
            own = whiten.T @ (turn * np.maximum(np.abs(sizes), 1e-6)) @ turn.T @ whiten
    rows = np.zeros((sampled.sum(), len(sampled)))
    rows[:, sampled], rows[:, ~sampled] = np.eye(len(rows)), -follows
    rows = np.linalg.solve(gaussian.root[0], rows)
    curvature = rows.T @ rows
    curvature[np.ix_(~sampled, ~sampled)] += own
    return curvature


def maximise_marginal(collapsed: Collapsed, start: Point, curvature: np.ndarray) -> Summit:
    """``curvature`` is a guess at minus the joint Hessian."""
    marginal = _Marginal(collapsed, start, curvature)
    free, origin = ~marginal.sampled, np.asarray(start.position)[~marginal.sampled]
    information = np.linalg.inv(np.linalg.inv(curvature)[np.ix_(free, free)])
    information += np.diag((4 / collapsed.reach(start.position)[free]) ** 2)
    axes, values = np.linalg.inv(np.linalg.cholesky(information)).T, []  # type: ignore[var-annotated]

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope, gaussian = marginal.at(params := origin + axes @ white)
        if not np.isfinite(value + slope.sum()):
            return np.inf, np.zeros(len(white))
        if value > max(values, default=-np.inf):
            marginal.move_to(params, gaussian)
        values.append(value)
        return -value, -slope @ axes

    optimize.minimize(
        loss,
        np.zeros(len(origin)),
        jac=True,
        method="BFGS",
        options={"gtol": _FLAT, "maxiter": 100},
    )
    if not values:
        return Summit(start, curvature, 0.0)
    return Summit(marginal.point, _joint_curvature(marginal, axes), max(values) - values[0])
