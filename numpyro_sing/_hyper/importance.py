"""Adaptive importance sampling with Pareto-smoothed weights (Vehtari et al. 2024)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtri, softmax

K_HAT_LIMIT = 0.7
ESS_TARGET = 500
# Draws, and whether they come from a wider proposal that keeps the weights small in the tails.
_BATCHES = ((256, False), (128, True), (256, False), (256, False), (128, True), *[(512, False)] * 6)
_EVEN = 5.0  # weights within this multiple of their mean


class Weighted(NamedTuple):
    draws: np.ndarray
    weights: np.ndarray
    k_hat: float

    @property
    def ess(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @property
    def reliable(self) -> bool:
        """K-hat is blind to scale, and can be large for weights that are all nearly equal."""
        return self.k_hat < K_HAT_LIMIT or self.weights.max() * len(
            self.weights
        ) < _EVEN * np.isfinite(self.k_hat)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.weights @ self.draws
        return mean, (self.weights * (self.draws - mean).T) @ (self.draws - mean)


def _fit_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Zhang and Stephens' (2009) estimate of shape and scale, from sorted exceedances."""
    count = len(excess)
    points = 30 + int(math.sqrt(count))
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / excess[-1] + spread / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    return (count * shape + 5) / (count + 10), -shape / rate


def smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised weights, the largest replaced by quantiles of their fitted tail, and k-hat."""
    if not np.isfinite(log_weights).any():
        return np.full(len(log_weights), 1 / len(log_weights)), math.inf
    weights = np.exp(log_weights - log_weights.max())
    count = math.ceil(min(0.2 * len(weights), 3 * math.sqrt(len(weights))))
    order = np.argsort(weights)
    cutoff, tail = weights[order[-count - 1]], order[-count:]
    excess = weights[tail] - cutoff
    if excess[count // 4 - 1] <= 1e-200:  # equal weights, or a few that dwarf the rest
        return weights / weights.sum(), 0.0 if cutoff > 0.5 else math.inf
    shape, scale = _fit_pareto(excess)
    quantiles = stats.genpareto.ppf((np.arange(count) + 0.5) / count, shape, scale=scale)
    weights[tail] = np.minimum(cutoff + quantiles, 1.0)
    return weights / weights.sum(), float(shape)


def _uniform(count: int, dim: int, random: np.random.Generator) -> np.ndarray:
    points = stats.qmc.Sobol(dim, seed=random).random_base2(math.ceil(math.log2(count)))[:count]
    return np.clip(points, 1e-12, 1 - 1e-12)


def normal_draws(count: int, dim: int, random: np.random.Generator) -> np.ndarray:
    return ndtri(_uniform(count, dim, random))


def importance_sample(
    log_density: Callable[[np.ndarray], np.ndarray], dim: int, random: np.random.Generator
) -> Weighted:
    """Sample a density that is roughly standard normal.

    Each batch comes from a Student-t fitted to the draws so far, and all are weighted against the
    mixture of these. Sampling ends early where it is plainly failing.
    """
    mean, covariance = np.zeros(dim), np.eye(dim) * (1 + 0.3 / math.sqrt(dim))
    proposals, draws, values = [], np.zeros((0, dim)), np.zeros(0)
    for count, wide in _BATCHES:
        freedom, shape = 4 + dim, covariance * (1 + 6 / dim if wide else 1)
        uniform = _uniform(count, dim + 1, random)
        radius = np.sqrt(freedom / stats.chi2.ppf(uniform[:, -1:], freedom))
        batch = mean + radius * ndtri(uniform[:, :-1]) @ np.linalg.cholesky(shape).T
        proposals.append((count, stats.multivariate_t(mean, shape, freedom, allow_singular=True)))
        draws, values = np.concatenate([draws, batch]), np.concatenate([values, log_density(batch)])
        mixture = logsumexp([math.log(n) + t.logpdf(draws) for n, t in proposals], 0)
        found = Weighted(draws, *smooth(values - mixture))
        if found.ess >= ESS_TARGET and (
            found.k_hat < K_HAT_LIMIT or (found.reliable and len(draws) > 1500)
        ):
            break
        if len(draws) >= 1500 and found.ess < 0.03 * len(draws):
            break
        trust = found.ess / (found.ess + 3 * dim)
        new_mean, new_covariance = found.moments()
        mean = mean + trust * (new_mean - mean)
        covariance = covariance + trust * (1.05 * new_covariance - covariance)
    return found
