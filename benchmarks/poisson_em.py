"""A peer for recordings: variational EM for a Poisson linear dynamical system, in NumPy.

Each count is stood in for by a Gaussian site, and a block tridiagonal solve gives the paths. The
dynamics then have a closed form, and each neuron takes one Newton step.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

DAMPING = 0.7  # of the sites' updates; full ones oscillate
LONGEST_MOVE = 1 / 3  # of a neuron's weights in one round


class System(NamedTuple):
    """x[0] ~ N(first, spread), x[i] ~ N(matrix x[i-1], noise), log rate = weights [x, 1]."""

    matrix: np.ndarray
    noise: np.ndarray
    first: np.ndarray
    spread: np.ndarray
    weights: np.ndarray


class Paths(NamedTuple):
    """Time comes first. ``lagged`` is the sum of Cov(x[i], x[i-1]) over trials and times."""

    mean: np.ndarray
    covariance: np.ndarray
    lagged: np.ndarray
    log_determinant: float


def outer(a):
    return a[..., :, None] * a[..., None, :]


def smoothed(system, precision, information):
    """The posterior under Gaussian sites, by eliminating the states from the last to the first."""
    inverse, start = np.linalg.inv(system.noise), np.linalg.inv(system.spread)
    pull = inverse @ system.matrix
    given, linear = precision.copy(), information[..., None].copy()
    given[0] += start
    linear[0] += (start @ system.first)[:, None]
    given[1:] += inverse
    given[:-1] += system.matrix.T @ pull
    gain = np.zeros_like(given)
    for i in range(len(given) - 1, -1, -1):
        given[i] = np.linalg.inv(given[i])
        linear[i] = given[i] @ linear[i]
        if i:
            gain[i] = given[i] @ pull
            given[i - 1] -= pull.T @ gain[i]
            linear[i - 1] += pull.T @ linear[i]
    log_determinant, lagged = np.linalg.slogdet(given)[1].sum(), 0.0
    for i in range(1, len(given)):
        cross = gain[i] @ given[i - 1]
        linear[i] += gain[i] @ linear[i - 1]
        given[i] += cross @ gain[i].mT
        lagged += cross.sum(0)
    return Paths(linear[..., 0], given, lagged, log_determinant)


def rates_of(weights, paths, missing):
    """The expected rates, one row for each time of each trial; zero for ``missing`` entries."""
    loadings, dim = weights[:, :-1], paths.mean.shape[-1]
    variance = paths.covariance.reshape(-1, dim * dim) @ outer(loadings).reshape(-1, dim * dim).T
    rates = np.exp(paths.mean.reshape(-1, dim) @ loadings.T + weights[:, -1] + variance / 2)
    rates.flat[missing] = 0.0
    return rates


def with_best_dynamics(system, paths):
    mean, (size, trials, dim) = paths.mean, paths.mean.shape
    second = paths.covariance.sum(1) + mean.mT @ mean
    cross = paths.lagged + mean[1:].reshape(-1, dim).T @ mean[:-1].reshape(-1, dim)
    matrix = np.linalg.solve(second[:-1].sum(0), cross.T).T
    noise = (second[1:].sum(0) - matrix @ cross.T) / (trials * (size - 1))
    first = mean[0].mean(0)
    spread = second[0] / trials - outer(first)
    return System(matrix, (noise + noise.T) / 2, first, spread, system.weights)


def better_weights(weights, counts, rates, paths):
    dim = paths.mean.shape[-1]
    design = np.c_[paths.mean.reshape(-1, dim), np.ones(len(counts))]
    doubt = (rates.T @ paths.covariance.reshape(-1, dim * dim)).reshape(-1, dim, dim)
    doubt = np.pad(doubt, [(0, 0), (0, 1), (0, 1)])
    hessian = doubt + (rates.T @ outer(design).reshape(len(design), -1)).reshape(doubt.shape)
    slope = ((counts - rates).T @ design)[..., None] - doubt @ weights[..., None]
    step = np.linalg.solve(hessian + 1e-6 * np.eye(dim + 1), slope)[..., 0]
    return weights + step / np.maximum(1, np.abs(step).max(1, keepdims=True) / LONGEST_MOVE)


def fit(counts, system, scores, rounds):
    """The system after so many rounds from ``scores``, minus the ELBO in each, and the paths.

    Counts that are NaN are missing.
    """
    (trials, size, neurons), dim = counts.shape, scores.shape[-1]
    counts, scores = counts.swapaxes(0, 1).reshape(-1, neurons), scores.swapaxes(0, 1)
    counts, missing = np.nan_to_num(counts), np.flatnonzero(np.isnan(counts))
    paths = Paths(scores, np.broadcast_to(0.1 * np.eye(dim), (size, trials, dim, dim)), 0, 0)
    factorials, sites, losses = gammaln(counts + 1).sum(), None, []
    for _ in range(rounds):
        loadings, rates = system.weights[:, :-1], rates_of(system.weights, paths, missing)
        precision = (rates @ outer(loadings).reshape(neurons, -1)).reshape(size, trials, dim, dim)
        information = ((counts - rates) @ loadings).reshape(size, trials, dim)
        new = precision, information + (precision @ paths.mean[..., None])[..., 0]
        sites = [a + DAMPING * (b - a) for a, b in zip(sites or new, new, strict=True)]
        paths = smoothed(system, *sites)
        system, rates = with_best_dynamics(system, paths), rates_of(system.weights, paths, missing)
        linear = paths.mean.reshape(-1, dim) @ loadings.T + system.weights[:, -1]
        volumes = [np.linalg.slogdet(matrix)[1] for matrix in (system.spread, system.noise)]
        divergence = trials * (volumes[0] + (size - 1) * volumes[1]) - paths.log_determinant
        losses.append(factorials + rates.sum() - np.vdot(counts, linear) + divergence / 2)
        system = system._replace(weights=better_weights(system.weights, counts, rates, paths))
    return system, np.array(losses), paths
