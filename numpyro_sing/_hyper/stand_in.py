"""A polynomial that stands in for a costly, smooth log density, wherever it is known to be right.

The more data, the costlier the density, but also the nearer to a polynomial of low degree.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

_ERROR = 0.06  # nats, left out one by one; a smooth error this size moves no moment visibly
_RELEVANT = 15.0  # nats under the peak, past which a point has no weight whatever its error
_POINTS_A_TERM, _MOST_TERMS = 1.5, 130
_AT_ONCE = 32  # true values between fits


class StandIn:
    def __init__(self, log_density: Callable[[np.ndarray], np.ndarray], dim: int) -> None:
        self.log_density, self.dim = log_density, dim
        self.points, self.values = np.zeros((0, dim)), np.zeros(0)

    def _features(self, points: np.ndarray, degree: int) -> np.ndarray:
        padded = np.column_stack([np.ones(len(points)), points])
        terms = itertools.combinations_with_replacement(range(self.dim + 1), degree)
        return padded[:, list(terms)].prod(2)

    def _predict(self, points: np.ndarray) -> np.ndarray:
        """NaN unless a polynomial fits the known points, and beyond them."""
        if np.isneginf(self.values).any():  # there is a wall, which no polynomial shows
            return np.full(len(points), np.nan)
        kept = self.values > np.max(self.values, initial=-np.inf) - _RELEVANT
        for degree in (2, 3, 4, 6):
            if not math.comb(self.dim + degree, degree) <= min(
                kept.sum() / _POINTS_A_TERM, _MOST_TERMS
            ):
                break
            basis, triangle = np.linalg.qr(self._features(self.points[kept], degree))
            fitted = basis.T @ self.values[kept]
            misses = (self.values[kept] - basis @ fitted) / (1 - np.sum(basis**2, 1))
            near = np.exp(0.5 * (self.values[kept] - self.values.max()))
            if np.average(misses**2, weights=near) < _ERROR**2:
                rows = np.linalg.solve(triangle.T, self._features(points, degree).T)
                return np.where(np.sum(rows**2, 0) < 1, fitted @ rows, np.nan)
        return np.full(len(points), np.nan)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self._predict(points)
        while (unknown := np.flatnonzero(np.isnan(values))).size:
            # They span all distances from the centre, the furthest included.
            chosen = unknown[np.argsort(-np.linalg.norm(points[unknown], axis=1))][
                :: -(-len(unknown) // _AT_ONCE)
            ]
            values[chosen] = self.log_density(points[chosen])
            self.points = np.concatenate([self.points, points[chosen]])
            self.values = np.append(self.values, values[chosen])
            values = np.where(np.isnan(values), self._predict(points), values)
        return values
