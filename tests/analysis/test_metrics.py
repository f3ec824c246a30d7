from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, poisson

from numpyro_sing import metrics

MATRIX, OFFSET = np.array([[2.0, 1.0], [0.0, -1.0]]), np.array([3.0, -2.0])
STATES = np.random.default_rng(0).normal(size=(2, 30, 2))


def test_latents_rmse_adds_the_trace_and_skips_padding():
    means = STATES + [3, 4]
    means[1, 10:] = np.nan
    chain = SimpleNamespace(mean=means, marginal_covariance=np.tile(np.diag([5, 6]), (2, 30, 1, 1)))
    assert metrics.latents_rmse(chain, STATES, lengths=[30, 10]) == pytest.approx(6)
    assert metrics.latents_rmse(STATES, means) == pytest.approx(5)
    assert np.isnan(metrics.latents_rmse(chain, STATES))


def test_alignment_maps_means_covariances_and_drifts():
    truth = STATES @ MATRIX.T + OFFSET
    spoiled = truth.copy()
    spoiled[1, 10:] = 99
    alignment = metrics.affine_alignment(STATES, spoiled, lengths=[30, 10])
    np.testing.assert_allclose(alignment.matrix, MATRIX, atol=1e-12)
    np.testing.assert_allclose(alignment(STATES), truth)
    chain = SimpleNamespace(mean=STATES, marginal_covariance=np.tile(np.eye(2), (2, 30, 1, 1)))
    assert metrics.latents_rmse(chain, truth, alignment=alignment) == pytest.approx(6**0.5)

    def inferred(z, t):
        return np.linalg.inv(MATRIX) @ jnp.sin(MATRIX @ z + OFFSET)

    error = metrics.dynamics_rmse(inferred, lambda x, t: jnp.sin(x), truth, alignment=alignment)
    assert error < 1e-12


@pytest.mark.float32
def test_dynamics_rmse():
    states = [[3, 4], [np.nan, 0], [0, 1]]
    posterior = SimpleNamespace(mean=lambda x: 3 * x, variance=None)
    assert metrics.dynamics_rmse(posterior, lambda x, t: x, states) == pytest.approx(52**0.5)
    assert metrics.dynamics_rmse(posterior, lambda x, t: x, states, normalize=True) == 2
    assert metrics.dynamics_rmse(posterior, lambda x, t: t * x, states, times=[3, 0, 1]) == 2**0.5


def test_refusals():
    with pytest.raises(ValueError, match="same trials"):
        metrics.latents_rmse(STATES, STATES[0])
    with pytest.raises(ValueError, match="cannot be inverted"):
        metrics.affine_alignment(STATES, STATES[..., :1]).drift(lambda x, t: x)
    with pytest.raises(ValueError, match="returned shape"):
        metrics.dynamics_rmse(lambda x, t: x[0], lambda x, t: x, STATES)


def test_bits_per_spike_is_a_ratio_of_poisson_likelihoods():
    rng = np.random.default_rng(0)
    rates = rng.gamma(1.0, 1.0, (4, 30, 5))
    counts = np.where(rng.random(rates.shape) < 0.3, np.nan, rng.poisson(rates))
    counts[..., 0], counts[..., 1] = 0 * counts[..., 0], np.nan
    rates[np.isnan(counts)] = np.nan
    flat = np.ma.masked_invalid(counts).mean((0, 1)).filled(0) + 0 * rates
    gain = np.nansum(poisson.logpmf(counts, rates) - poisson.logpmf(counts, flat))
    assert metrics.bits_per_spike(rates, counts) == pytest.approx(
        gain / np.nansum(counts) / np.log(2)
    )
    assert metrics.bits_per_spike(flat, counts) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("rates", "counts", "message"),
    [
        ([[1.0]], [[1, 2]], "same shape"),
        ([[-1.0]], [[1]], "rates has neg"),
        ([[1.0]], [[0]], "no spikes"),
    ],
)
def test_bits_per_spike_refuses(rates, counts, message):
    with pytest.raises(ValueError, match=message):
        metrics.bits_per_spike(rates, counts)


def test_crps_of_a_normal_is_its_closed_form():
    mean, sd = np.array([[0.0], [1e6]]), np.array([0.5, 2.0, 1.0])
    z = np.array([[0.0, -1.3, np.nan], [4.0, 0.2, 1.0]])
    quantiles = norm.ppf(np.random.default_rng(0).permutation(np.arange(0.5, 20_000)) / 20_000)
    draws = mean + sd * quantiles[:, None, None]
    draws[0, 0, 2] = np.nan
    exact = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    np.testing.assert_allclose(metrics.crps(draws, mean + sd * z), exact, rtol=1e-4)


def test_crps_of_counts_is_the_squared_distance_between_distribution_functions():
    draws, y = np.random.default_rng(0).poisson(3, (25, 4)), np.array([0, 3, 4, 20])
    k = np.arange(30)[:, None]
    exact = np.sum(((draws[:, None] <= k).mean(0) - (y <= k)) ** 2, 0)
    np.testing.assert_allclose(metrics.crps(jnp.asarray(draws), y), exact)
    assert metrics.crps([2], 5) == 3


@pytest.mark.parametrize(
    ("draws", "y", "message"),
    [
        (np.zeros((5, 3, 1)), np.zeros(3), r"shape \(5, 3, 1\) and y \(3,\)"),
        (np.zeros(3), np.zeros(3), "first axis"),
        (np.zeros((0, 3)), np.zeros(3), "one or more samples"),
        ({"y": np.zeros((5, 3))}, np.zeros(3), "one site"),
        ([[0.0], [np.nan]], [1.0], "draws is not finite"),
    ],
)
def test_crps_refuses(draws, y, message):
    with pytest.raises(ValueError, match=message):
        metrics.crps(draws, y)
