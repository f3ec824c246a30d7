"""Mixtures of Student-t distributions, as proposals for importance sampling."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtri, softmax

STRATUM = 64  # draws from one Sobol set; the sets are independent, which gives standard errors
_MOST_COMPONENTS = 6
_DRAWS_A_COMPONENT = 8  # effective ones for each dimension, to place it and shape it


def _uniform(count: int, dim: int, random: np.random.Generator) -> np.ndarray:
    sets = [stats.qmc.Sobol(dim, seed=random).random(STRATUM) for _ in range(0, count, STRATUM)]
    return np.clip(np.concatenate(sets)[:count], 1e-12, 1 - 1e-12)


def normal_draws(count: int, dim: int, random: np.random.Generator) -> np.ndarray:
    return ndtri(_uniform(count, dim, random))


class Mixture(NamedTuple):
    shares: np.ndarray
    means: np.ndarray
    shapes: np.ndarray

    @property
    def freedom(self) -> int:
        return 4 + self.means.shape[1]

    def widened(self, factor: float) -> Mixture:
        return self._replace(shapes=factor * self.shapes)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        dim = self.means.shape[1]
        uniform = _uniform(count, dim + 2, random)
        which = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[:, -1])
        radius = np.sqrt(self.freedom / stats.chi2.ppf(uniform[:, -2:-1], self.freedom))
        roots = np.linalg.cholesky(self.shapes)[which]
        return self.means[which] + radius * np.einsum("nij,nj->ni", roots, ndtri(uniform[:, :dim]))

    def log_parts(self, draws: np.ndarray) -> np.ndarray:
        """Each component's share times its density, ``(components, draws)``."""
        dim, roots = self.means.shape[1], np.linalg.cholesky(self.shapes)
        white = np.linalg.solve(roots, (draws - self.means[:, None]).swapaxes(1, 2))
        half = (self.freedom + dim) / 2
        constant = (
            math.lgamma(half)
            - math.lgamma(self.freedom / 2)
            - dim / 2 * math.log(self.freedom * math.pi)
        )
        heights = np.log(self.shares) + constant - np.log(np.einsum("kii->ki", roots)).sum(1)
        return heights[:, None] - half * np.log1p(np.sum(white**2, 1) / self.freedom)

    def log_density(self, draws: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_parts(draws), 0)


def weighted_moments(draws: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ draws
    return mean, (weights * (draws - mean).T) @ (draws - mean)


def fit_mixture(draws: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> Mixture:
    """By EM, for a posterior with a bend, a funnel or a long tail that one Student-t misses."""
    dim = draws.shape[1]
    for _ in range(8):  # flatten weights that are too uneven to show a shape
        if 1 / np.sum(weights**2) < min(3 * _DRAWS_A_COMPONENT * dim, len(draws) / 4):
            weights = weights**0.7 / np.sum(weights**0.7)
    ess = 1 / np.sum(weights**2)
    count = int(np.clip(ess / (_DRAWS_A_COMPONENT * dim), 1, _MOST_COMPONENTS))
    overall = weighted_moments(draws, weights)[1] + 1e-9 * np.eye(dim)
    means = draws[random.choice(len(draws), count, replace=False, p=weights)]
    mixture = Mixture(np.full(count, 1 / count), means, np.stack([overall] * count))
    for _ in range(25):
        owned = softmax(mixture.log_parts(draws), 0) * weights + 1e-300
        shares = owned.sum(1)
        means, shapes = map(
            np.array, zip(*(weighted_moments(draws, w / w.sum()) for w in owned), strict=True)
        )
        doubt = (0.3 / (0.3 + ess * shares))[:, None, None]
        mixture = Mixture(shares / shares.sum(), means, (1 - doubt) * shapes + doubt * overall)
    # Small components lie in the tails, where the weights are largest.
    return mixture._replace(shares=(mixture.shares + 0.3 / count) / 1.3).widened(1.1)
