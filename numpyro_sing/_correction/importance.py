"""Adaptive importance sampling with Pareto-smoothed weights (Vehtari et al. 2024)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from .mixture import STRATUM, Mixture, fit_mixture, weighted_moments

K_HAT_LIMIT = 0.7
ESS_TARGET = 500
# Draws, and whether they come from a wider proposal that keeps the weights small in the tails.
_BATCHES = (
    *[(128, False)] * 2,
    (128, True),
    *[(128, False)] * 3,
    (128, True),
    *[(256, False)] * 20,
)
_POOR = 0.3  # effective draws a draw, under which one Student-t gives way to a mixture
_HOPELESS = 0.02  # and under which sampling ends, once mixtures have had their turn
_EXPLORED = 2500  # draws, after which more are unlikely to find a new tail
_MIXTURE_LIMIT = 12  # dimensions; with more, a few thousand draws cannot shape several components
_TEMPERING = 0.6  # mixtures are fitted to this power of the density, so that they reach its tails
_POWERS = 0.8 ** np.arange(80)  # by which uneven weights are flattened
_DRAWS_AN_AXIS = 8  # effective ones, with fewer of which a proposal's shape would be noise
_EVEN = 5.0  # weights within this multiple of their mean


class Weighted(NamedTuple):
    draws: np.ndarray
    weights: np.ndarray
    k_hat: float
    evidence: float = math.nan  # the log of the density's integral
    error: float = math.nan

    @property
    def ess(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @property
    def reliable(self) -> bool:
        """K-hat is blind to scale, and can be large for weights that are all nearly equal."""
        even = self.weights.max() * len(self.weights) < _EVEN
        return self.k_hat < K_HAT_LIMIT or bool(even and np.isfinite(self.k_hat))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return weighted_moments(self.draws, self.weights)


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


def weigh(draws: np.ndarray, log_weights: np.ndarray, batches: Sequence[int]) -> Weighted:
    """The ``batches`` are the numbers of draws from each proposal, in order."""
    weights, k_hat = smooth(log_weights)
    if not np.isfinite(log_weights).any():
        return Weighted(draws, weights, k_hat)
    shares = np.split(softmax(log_weights), np.cumsum(batches)[:-1])
    strata = [part.reshape(max(2, len(part) // STRATUM), -1).sum(1) for part in shares]
    error = math.sqrt(sum(len(sums) * sums.var(ddof=1) for sums in strata))
    return Weighted(draws, weights, k_hat, logsumexp(log_weights) - math.log(len(draws)), error)


def tempered(log_weights: np.ndarray, least: float) -> tuple[np.ndarray, bool]:
    """Normalised weights, flattened until ``least`` draws are effective; and whether they were."""
    usable = np.isfinite(log_weights)
    for power in _POWERS:
        weights = softmax(np.where(usable, power * log_weights, -1e300))
        if 1 / np.sum(weights**2) >= least:
            break
    return weights, bool(power < 1)


def importance_sample(
    log_density: Callable[[np.ndarray], np.ndarray],
    dim: int,
    random: np.random.Generator,
    noise: float = 0.0,
) -> Weighted:
    """Sample a density that is roughly standard normal, and estimated with this ``noise``.

    Each batch comes from a Student-t, or a mixture of them, fitted to the draws so far, and all are
    weighted against the mixture of these. The weights are tempered for that fit while they are
    uneven, so the proposals can walk a long way. Sampling ends early where it is plainly failing.
    """
    covariance = np.eye(dim) * (1 + 0.3 / math.sqrt(dim))
    proposal = single = Mixture(np.ones(1), np.zeros((1, dim)), covariance[None])
    bent, used, draws, values = False, [], np.zeros((0, dim)), np.zeros(0)
    wanted = math.inf
    for most, wide in _BATCHES:
        count = STRATUM * math.ceil(min(wanted, most) / STRATUM)
        used.append((count, proposal.widened(1 + 6 / dim if wide else 1)))
        batch = used[-1][1].draw(count, random)
        draws, values = np.concatenate([draws, batch]), np.concatenate([values, log_density(batch)])
        mixture = logsumexp(
            [math.log(n / len(draws)) + own.log_density(draws) for n, own in used], 0
        )
        found = weigh(draws, values - mixture, [n for n, _ in used])
        exploring = proposal is not single and len(draws) < _EXPLORED
        target = ESS_TARGET * (2 if exploring else 1)
        wanted = len(draws) * (target / found.ess - 1) if found.ess < target else math.inf
        if found.ess >= target and (
            found.k_hat < K_HAT_LIMIT or (found.reliable and len(draws) > 1500)
        ):
            break
        efficiency = found.ess / len(draws) * math.exp(noise**2)
        own = tempered(values[-count:] - used[-1][1].log_density(batch), 0)[0]
        latest = math.exp(noise**2) / np.sum(own**2) / count  # which a long walk does not lower
        if len(draws) >= _EXPLORED and efficiency < _HOPELESS:
            break
        least = min(_DRAWS_AN_AXIS * (dim + 2), len(draws) / 4)
        weights, far = tempered(values - mixture, least)
        ess, (mean, covariance) = 1 / np.sum(weights**2), weighted_moments(draws, weights)
        trust = ess / (ess + 3 * dim)
        proposal = single = single._replace(
            means=single.means + trust * (mean - single.means),
            shapes=single.shapes + trust * (1.05 * covariance - single.shapes),
        )
        poor = max(efficiency, latest) < _POOR or (found.ess >= target and not found.reliable)
        bent |= poor and not wide and len(used) > (6 if far else 3)
        if bent and dim <= _MIXTURE_LIMIT:
            proposal = fit_mixture(draws, smooth(_TEMPERING * values - mixture)[0], random)
    return found
