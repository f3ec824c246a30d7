"""The exact log density of the hyperparameters, as far as noisy estimates tell it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._bound import Chains
from .._particles import GUIDING, Estimator, Setting
from .collapsed import Collapsed


class Exact(NamedTuple):
    collapsed: Collapsed
    estimator: Estimator
    tick: Callable[[], None]

    def at(
        self, positions: np.ndarray, chains: Chains, tolerance: float = GUIDING
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bound and an estimate at each position, with the chains refitted from ``chains``."""
        points = []

        def settings() -> Iterator[Setting]:
            for position in positions:
                point = self.collapsed.at(position, chains, tolerance, gradient=False)
                points.append((point.elbo, point.log_jacobian))
                self.tick()
                yield point.values, point.solution

        totals = self.estimator.each(settings()).totals
        elbo, log_jacobian = np.array(jax.device_get(points)).T
        return elbo + log_jacobian, totals + log_jacobian
