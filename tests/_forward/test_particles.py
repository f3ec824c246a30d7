"""The forward pass of other models, against filters on a grid and against quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

from numpyro_sing import SING, ApproximationWarning, LinearDrift, latent_sde, observe
from numpyro_sing._particles import forward
from numpyro_sing._particles.families import census
from tests import studies
from tests.fitted import KEY, run
from tests.studies import RATES, SIZE, STATES

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
slow = pytest.mark.slow


def counts_of(subjects):
    """Each time of each subject, with its count and the grid's masses given any earlier times."""
    times, lengths, y = studies.count_data(subjects)
    for i, t in np.argwhere(np.arange(SIZE) < lengths[:, None]):

        def mass(horizon, i=i, t=t):
            return studies.grid_posterior(times[i], y[i], np.arange(SIZE) <= t - horizon, t)

        yield (i, t), y[i, t], mass


@slow
@pytest.mark.parametrize("horizon", [1, 2, 3, 4, 5, None])
@pytest.mark.parametrize("subjects", [9, 3])
def test_counts_are_predicted_as_by_a_grid_filter(subjects, horizon):
    result = studies.count_fit(subjects)
    logs, draws = result.log_predictive(KEY, horizon)["y"], result.predict(KEY, 2000, horizon)["y"]
    assert np.array_equal(np.isnan(logs), np.isnan(studies.count_data(subjects)[2]))
    errors = []
    for place, count, mass in counts_of(subjects):
        mass = mass(horizon or SIZE)
        for limit in np.quantile(draws[:, *place], [0.2, 0.5, 0.8]):
            exact = np.sum(mass * stats.poisson.cdf(limit, RATES))
            assert_allclose(np.mean(draws[:, *place] <= limit), exact, atol=0.05)
        if not np.isnan(count):
            errors.append(logs[place] - np.log(np.sum(mass * stats.poisson.pmf(count, RATES))))
    assert np.max(np.abs(errors)) < 0.15 and np.sqrt(np.mean(np.square(errors))) < 0.04
    if horizon == 1 and subjects == 9:
        assert_allclose(np.nansum(logs), result.log_evidence, atol=0.5)


@slow
def test_residuals_and_states_of_counts_allow_for_the_effects():
    result = studies.count_fit(9)
    residuals, states = result.residuals(KEY)["y"], result.filtered(KEY)["x"]
    for place, count, mass in counts_of(9):
        for horizon, mean, variance in (
            (0, states.mean, states.variance),
            (1, states.predicted_mean, states.predicted_variance),
        ):
            own = mass(horizon).sum(0)
            assert_allclose(mean[place], own @ STATES, atol=0.06)
            assert_allclose(variance[place], own @ STATES**2 - (own @ STATES) ** 2, rtol=0.15)
        if not np.isnan(count):
            low, high = (
                special.ndtri(np.sum(mass(1) * stats.poisson.cdf(k, RATES)))
                for k in (count - 1, count)
            )
            assert low - 0.08 < residuals[place] < high + 0.08


@pytest.mark.medium
def test_surprising_counts_have_precise_densities():
    times, y = 0.4 * np.arange(10.0), np.array([4, 4, 0, 2, 9, 4, 0, 1, 8, 1])

    def model(y):
        x = latent_sde("x", LinearDrift(-0.4), 0.6, dist.Normal(jnp.zeros(1), 0.7), times)[:, 0]
        with numpyro.plate("times", 10):
            numpyro.sample("y", dist.Poisson(jnp.exp(1.5 + x)), obs=y)

    result, middle = run(SING(model, num_particles=0), y), len(RATES) // 2
    masses = (studies.grid_posterior(times, y, np.arange(10) < t, t)[middle] for t in range(10))
    exact = [
        np.log(np.average(stats.poisson.pmf(c, RATES[middle]), weights=m))
        for c, m in zip(y, masses, strict=True)
    ]
    for seed in range(4):
        assert_allclose(result.log_predictive(seed)["y"], exact, atol=0.06)


def seasonal(size, width):
    """Counts in the thousands, whose logs a Kalman filter can follow, and its last moments."""
    turn, random, times = np.pi / 6, np.random.default_rng(1), np.arange(1.0 * size)
    matrix, noise = (
        linalg.block_diag([[0, 1], [0, 0]], [[0, turn], [-turn, 0]]),
        np.array([0.02, 0, 0, 0]),
    )
    y = 1.0 * random.poisson(
        np.exp(8 + np.cumsum(0.02 * random.normal(size=size)) + 0.4 * np.cos(turn * times))
    )

    def model(y):
        x = latent_sde("x", LinearDrift(matrix), noise, dist.Normal(jnp.zeros(4), width), times)
        observe("y", dist.Poisson(jnp.exp(8 + x[:, 0] + x[:, 2])), y)

    gain, row, mean, covariance, found = (
        linalg.expm(matrix),
        np.array([1.0, 0, 1, 0]),
        np.zeros(4),
        width**2 * np.eye(4),
        [],
    )
    for t, count in enumerate(y):
        if t:
            mean, covariance = gain @ mean, gain @ covariance @ gain.T + np.diag(noise**2)
        variance, miss, link = (
            row @ covariance @ row + 1 / count,
            np.log(count) - 8 - row @ mean,
            covariance @ row,
        )
        mean, covariance = (
            mean + link * miss / variance,
            covariance - np.outer(link, link) / variance,
        )
        found.append(
            (
                mean,
                np.diag(covariance) ** 0.5,
                stats.norm.logpdf(miss, 0, variance**0.5) - np.log(count),
            )
        )
    return run(SING(model, num_particles=0), y), *map(np.array, zip(*found, strict=True))


@slow
@pytest.mark.parametrize(("size", "width"), [(300, 1.0), (40, 30.0)])
def test_states_without_noise_stay_diverse(size, width):
    result, mean, sd, logs = seasonal(size, width)
    states = result.filtered(KEY)["x"]
    assert_allclose((states.mean - mean) / sd, 0, atol=0.25)
    assert_allclose(states.variance**0.5 / sd, 1, atol=0.2)
    assert_allclose(result.log_predictive(KEY)["y"], logs, atol=0.3)


@slow
def test_a_collapse_of_their_spread_is_warned_of(monkeypatch):
    result = seasonal(40, 1.0)[0]
    monkeypatch.setattr(forward, "_RENEWING_PASSES", 0)
    monkeypatch.setattr(forward, "_RENEWING_WORK", 0)
    with pytest.warns(ApproximationWarning, match="Site 'x'.* collapse"):
        result.filtered(KEY)


def test_even_weights_do_not_hide_a_few_families():
    random, weights = np.random.default_rng(0), np.full((4000, 1), 1 / 4000)
    founders, noise = np.repeat(np.arange(40), 100)[:, None], random.normal(size=(2, 4000, 1))
    fixed = random.normal(size=40)[founders]
    assert census(noise, weights, founders, 100).size > 1000
    assert_allclose(census(np.array([noise[0] + fixed, noise[0]]), weights, founders, 100).size, 40)
    assert census(np.array([noise[0], 0 * fixed]), weights, 0 * founders, 100).size < 2


@slow
def test_an_ode_with_effects_is_predicted_as_by_quadrature():
    times, random = np.array([0.0, 0.5, 1, 2, 4, 6]), np.random.default_rng(0)

    def curve(rate, volume):
        return np.log(10) - 0.3 * np.exp(rate[..., None]) * times - volume[..., None]

    y = np.exp(random.normal(curve(*random.normal(0, 0.5, (2, 6))), 0.08))
    y[:, 0] = np.nan

    def model(y):
        with numpyro.plate("subjects", len(y)):
            rate = numpyro.sample("rate", dist.LogNormal(np.log(0.3), 0.5))
            volume = numpyro.sample("volume", dist.Normal(0.0, 0.5))
            x = latent_sde(
                "x", LinearDrift(-rate[:, None, None]), 0.0, dist.Delta(jnp.full(1, 10.0)), times
            )
            observe("y", dist.LogNormal(jnp.log(x[..., 0]) - volume[:, None], 0.08).to_event(1), y)

    result, nodes = run(SING(model), y), np.linspace(-2.5, 2.5, 401)
    rate, volume = (own.ravel() for own in np.meshgrid(nodes, nodes))
    white = (np.log(y[:, None, 1:]) - curve(rate, volume)[:, 1:]) / 0.08
    each = stats.norm.logpdf(white) - np.log(0.08 * y[:, None, 1:])
    before = special.softmax(np.cumsum(each, 2) - each - 2 * (rate**2 + volume**2)[:, None], 1)
    assert_allclose(
        result.residuals(KEY)["y"][:, 1:],
        special.ndtri(np.sum(before * special.ndtr(white), 1)),
        atol=0.08,
    )
    assert_allclose(
        result.log_predictive(KEY)["y"][:, 1:], np.log(np.sum(before * np.exp(each), 1)), atol=0.1
    )
    new = np.log(result.predict(KEY, 3000, None)["y"]) - np.log(10)
    assert_allclose(new[..., -1].mean(0), -1.8 * np.exp(0.125), atol=0.08)
    assert_allclose(np.cov(new[:, 0, 0], new[:, 0, 1])[0, 1], 0.25, atol=0.03)


@slow
def test_vectors_have_one_density_and_sums_are_refused_with_a_remedy():
    times, y = np.arange(5.0), np.array([[3, 1], [np.nan] * 2, [0, 4], [2, 2], [1, 3]])

    def path(**options):
        return latent_sde(
            "x", LinearDrift(-0.4), 0.6, dist.Normal(jnp.zeros(1), 0.7), times, **options
        )

    def shares():
        observe("y", dist.Multinomial(4, logits=path() * jnp.array([1.0, 0.0])), y)

    result = run(SING(shares, num_particles=0))
    logs, draws = result.log_predictive(KEY)["y"], result.predict(KEY, 10)["y"]
    first = stats.norm.pdf(STATES, 0, 0.7) @ stats.binom.pmf(3, 4, special.expit(STATES)) * 0.05
    assert logs.shape == (5,) and np.isnan(logs[1]) and np.all(draws.sum(2) == 4)
    assert_allclose(logs[0], np.log(first), atol=0.02)
    with pytest.raises(ValueError, match="Multinomial.* has no quantiles"):
        result.residuals(KEY)

    def sums():
        x = path(accumulate=0)[:, 0]
        observe("y", dist.Poisson(jnp.exp(x[1::2] + x[2::2])), np.array([1, 2]))

    result = run(SING(sums, num_particles=0))
    with pytest.raises(ValueError, match="Site 'y' couples times.*`restarts`"):
        result.predict(KEY, 10)
    assert result.predict(KEY, 10, None)["y"].shape == (10, 2)


@slow
def test_readings_within_intervals_have_one_residual_each():
    random, times = np.random.default_rng(0), np.arange(200.0)
    y = random.multivariate_normal(
        0 * times, 0.45 * np.exp(-0.4 * abs(times - times[:, None])) + np.eye(200)
    )
    left, right = y < -1, y > 1
    ends = np.stack(
        [
            np.where(left, -np.inf, np.floor(y).clip(-1, 1)),
            np.where(right, np.inf, np.ceil(y).clip(-1, 1)),
        ],
        -1,
    )
    ends[3] = np.nan

    def model(ends):
        x = latent_sde("x", LinearDrift(-0.4), 0.6, dist.Normal(jnp.zeros(1), 0.7), times)[:, 0]
        observe("y", dist.IntervalCensoredDistribution(dist.Normal(x, 1.0), left, right), ends)

    result = run(SING(model), ends)
    residuals = result.residuals(KEY)["y"]
    assert np.flatnonzero(np.isnan(residuals)).tolist() == [3]
    assert stats.kstest(np.delete(residuals, 3), "norm").pvalue > 0.01
    assert_allclose(np.nansum(result.log_predictive(KEY)["y"]), result.log_evidence, atol=0.3)
    assert_allclose(result.predict(KEY, 50, None)["y"].var(), 1.45, rtol=0.1)


@slow
def test_many_first_states_are_predicted_from_their_prior():
    covariance, y = 0.5 + 0.5 * np.eye(8), np.random.default_rng(0).poisson(3.0, (3, 8))

    def model(y):
        first = dist.MultivariateNormal(jnp.ones(8), covariance)
        x = latent_sde("x", LinearDrift(-0.4 * np.eye(8)), 0.3, first, np.arange(3.0))
        observe("y", dist.Poisson(jnp.exp(x)), y)

    result = run(SING(model, num_particles=0), y)
    assert_allclose(result.filtered(KEY)["x"].predicted_covariance[0], covariance, atol=0.1)
    mass = special.softmax(-0.5 * (STATES - 1) ** 2)
    exact = np.log(stats.poisson.pmf(y[0, :, None], np.exp(STATES)) @ mass)
    assert_allclose(result.log_predictive(KEY, 2)["y"][0], exact, atol=0.1)
