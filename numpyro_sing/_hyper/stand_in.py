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
_DEGREES, _POINTS_A_TERM, _MOST_TERMS = (2, 3, 4, 5, 6), 1.5, 130
_NOISE_MARGIN = 1.3  # two standard errors of a noise that is measured on 32 runs
_PREDICTION = 0.1  # nats; the largest standard error of a value that is taken from the polynomial
_AT_ONCE = 32  # true values between fits


class StandIn:
    """``noise`` is the standard deviation of the values, if they are logs of unbiased estimates."""

    def __init__(
        self, log_density: Callable[[np.ndarray], np.ndarray], dim: int, noise: float = 0.0
    ) -> None:
        self.log_density, self.dim, self.noise = log_density, dim, noise
        self.error = 0.0  # of the polynomial's level
        self.points, self.values = np.zeros((0, dim)), np.zeros(0)

    def _features(self, points: np.ndarray, degree: int) -> np.ndarray:
        padded = np.column_stack([np.ones(len(points)), points])
        terms = itertools.combinations_with_replacement(range(self.dim + 1), degree)
        return padded[:, list(terms)].prod(2)

    def _predict(self, points: np.ndarray) -> np.ndarray:
        """NaN unless a polynomial fits the known points, and beyond them."""
        unknown = np.full(len(points), np.nan)
        if np.isneginf(self.values).any():  # there is a wall, which no polynomial shows
            return unknown
        kept = self.values > np.max(self.values, initial=-np.inf) - _RELEVANT
        values, most = self.values[kept], min(kept.sum() / _POINTS_A_TERM, _MOST_TERMS)
        fits = []
        for degree in (d for d in _DEGREES if math.comb(self.dim + d, d) <= most):
            basis, triangle = np.linalg.qr(self._features(self.points[kept], degree))
            fitted = basis.T @ values
            misses = (values - basis @ fitted) / (1 - np.sum(basis**2, 1))
            near = np.exp(0.5 * (values - values.max()))
            fits.append((np.average(misses**2, weights=near), degree, triangle, fitted))
        if not fits:
            return unknown
        variance, degree, triangle, fitted = min(fits, key=lambda fit: fit[0])
        if not variance < _ERROR**2 + (_NOISE_MARGIN * self.noise) ** 2:
            return unknown
        rows = np.linalg.solve(triangle.T, self._features(points, degree).T)
        sure = np.sum(rows**2, 0) * max(variance, _PREDICTION**2) < _PREDICTION**2
        self.error = math.sqrt(variance / len(values))
        # The log of an unbiased estimate is low by half its variance.
        return np.where(sure, fitted @ rows + 0.5 * min(variance, self.noise**2), np.nan)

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
