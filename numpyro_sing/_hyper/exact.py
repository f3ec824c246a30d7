"""The exact log density of the hyperparameters, as far as noisy estimates tell it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from .._bound import Chains
from .._particles import GUIDING, Estimator, Setting, has_landed, summarise, takes_a_leap
from .collapsed import Collapsed, Point

_NOISE_RUNS = 16  # give a standard deviation to a fifth


class Exact(NamedTuple):
    collapsed: Collapsed
    estimator: Estimator
    tick: Callable[[], None]

    def at(
        self, positions: np.ndarray, chains: Chains, tolerance: float = GUIDING, repeats: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bound and the mean of ``repeats`` estimates, with chains refitted from ``chains``."""
        points, problem = [], self.collapsed.problem
        tolerance = min(tolerance, self.estimator.sampler.tolerance)
        leaping = dataclasses.replace(self.collapsed, fixed=1.0)

        def refit(position: np.ndarray) -> Point:
            if tolerance >= GUIDING and takes_a_leap(problem):
                point = leaping.at(position, chains, tolerance, gradient=False, steps=1)
                if has_landed(problem, point.solution):
                    return point
            return self.collapsed.at(position, chains, tolerance, gradient=False)

        def settings() -> Iterator[Setting]:
            for position in positions:
                point = refit(position)
                points.append((point.elbo, point.log_jacobian))
                self.tick()
                yield from [(point.values, point.solution)] * repeats

        runs = self.estimator.each(settings())
        elbo, totals = np.array(jax.device_get(points)).T
        bounds, totals = elbo + totals, totals + runs.rest[::repeats]
        for blocks in runs.blocks.values():  # trials are independent, so each is averaged alone
            by_trial = blocks.sum(2).reshape(len(positions), repeats, -1)
            totals += np.sum(logsumexp(by_trial, 1) - math.log(repeats), 1)
        return bounds, totals

    def from_point(self, point: Point) -> Exact:
        return self._replace(collapsed=self.collapsed.from_point(point))

    def noise(self, point: Point) -> float:
        """The standard deviation of one estimate."""
        runs = self.estimator.at(point.values, point.solution)(_NOISE_RUNS)
        return math.sqrt(summarise(runs).variance)
