"""The forward pass of linear Gaussian models, against dense Gaussians."""

from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from numpyro_sing._forward.kalman import Readings, Steps, run_filter, smoothed
from tests import kalman, studies
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
STUDIES = [
    pytest.param(6, None, id="effects"),
    pytest.param(3, 0.3, id="few effects on a finer grid", marks=pytest.mark.slow),
]


def subjects_of(count):
    times, lengths, baseline, y, z = studies.gaussian_data(count)
    values = studies.as_vector(baseline, y, np.log(z))
    for i, length in enumerate(lengths):
        yield i, length, studies.dense_law(times[i, :length]), values[i]


def known_to(number, horizon):
    """The numbers that a prediction is given."""
    if horizon is None or not number:
        return []
    return range(1 + 3 * max((number - 1) // 3 - horizon + 1, 0))


def as_vector(sites):
    return studies.as_vector(sites["baseline"], sites["y"], sites["z"])


@pytest.mark.medium
@pytest.mark.parametrize(("count", "max_step"), STUDIES)
def test_residuals_and_states_allow_for_the_effects(count, max_step):
    result = studies.gaussian_fit(count, max_step)
    residuals, states = as_vector(result.residuals(KEY)), result.filtered(KEY)["x"]
    for i, length, law, values in subjects_of(count):
        assert np.array_equal(np.isnan(residuals[i]), np.isnan(values))
        for j in np.flatnonzero(np.isfinite(values)):
            mean, variance = studies.given(law, values, range(j), [j])
            assert_allclose(
                residuals[i, j], (values[j] - mean[0]) / variance[0, 0] ** 0.5, atol=1e-7
            )
        for t in range(length):
            own = [1 + 3 * length + 2 * t + d for d in range(2)]
            after, before = (studies.given(law, values, range(n + 3 * t), own) for n in (4, 1))
            assert_allclose(states.mean[i, t], after[0], atol=1e-7)
            assert_allclose(states.covariance[i, t], after[1], atol=1e-7)
            assert_allclose(states.predicted_mean[i, t], before[0], atol=1e-7)
            assert_allclose(states.predicted_variance[i, t], np.diag(before[1]), atol=1e-7)
        assert np.isnan(states.covariance[i, length:]).all()


@pytest.mark.medium
@pytest.mark.parametrize("horizon", [1, 2, 3, 4, 5, None])
@pytest.mark.parametrize(("count", "max_step"), STUDIES)
def test_predictions_are_those_of_a_dense_gaussian(count, max_step, horizon):
    result = studies.gaussian_fit(count, max_step)
    logs, draws = as_vector(result.log_predictive(KEY, horizon)), result.predict(KEY, 4000, horizon)
    draws = as_vector(draws | {"z": np.log(draws["z"])})
    for i, length, law, values in subjects_of(count):
        assert np.array_equal(np.isnan(logs[i]), np.isnan(values))
        assert np.isnan(draws[:, i, 1 + 3 * length :]).all()
        for j in np.flatnonzero(np.isfinite(values)):
            known = range(j) if horizon == 1 else known_to(j, horizon)
            mean, variance = studies.given(law, values, known, [j])
            jacobian = values[j] if j and j % 3 == 0 else 0.0
            exact = stats.norm.logpdf(values[j], mean[0], variance[0, 0] ** 0.5) - jacobian
            assert_allclose(logs[i, j], exact, atol=1e-7)
        groups = np.split(np.arange(1 + 3 * length), range(1, 3 * length, 3))
        for own in groups if horizon else [np.concatenate(groups)]:
            mean, covariance = studies.given(law, values, known_to(own[0], horizon), own)
            white = np.linalg.solve(np.linalg.cholesky(covariance), (draws[:, i, own] - mean).T)
            assert_allclose(white.mean(1), 0, atol=0.075)
            assert_allclose(np.cov(white), np.eye(len(own)), atol=0.1)
    if horizon == 1 and not max_step:
        assert_allclose(np.nansum(logs), result.log_evidence, atol=1e-4)


def by_fractions(gain, noise, start, loadings, noises, data):
    """Innovations over their sd, and the last mean and variances, without any rounding."""
    exact = np.vectorize(Fraction, otypes=[object])
    gain, noise, covariance = exact(gain), exact(noise), np.diag(exact(start) ** 2)
    mean, found = exact(0 * start), []
    for t, (loading, sd, value) in enumerate(
        zip(*map(exact, (loadings, noises, data)), strict=True)
    ):
        if t:
            mean, covariance = gain @ mean, gain @ covariance @ gain.T + np.diag(noise**2)
        variance, miss, link = (
            loading @ covariance @ loading + sd**2,
            value - loading @ mean,
            covariance @ loading,
        )
        mean, covariance = (
            mean + link * miss / variance,
            covariance - np.outer(link, link) / variance,
        )
        found.append(float(miss) / float(variance) ** 0.5)
    return found, mean.astype(float), np.diag(covariance).astype(float)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 1e4, 1e8]), st.sampled_from([1.0, 1e-5, 1e-12]))
def test_the_filter_is_sound_for_any_start_and_noise(seed, width, sd):
    random, size, stops = np.random.default_rng(seed), 3, 7
    gain, loadings = (
        np.eye(size) + 0.3 * random.normal(size=(size, size)),
        random.normal(size=(stops, size)),
    )
    noise, start = np.array([0.5, 0.2, 0.0]), np.array([width, width, random.choice([1.0, width])])
    data = random.normal(size=stops)
    roots = np.array([np.diag(start), *[np.diag(noise)] * (stops - 1)])[:, None]
    steps = Steps(
        np.array([0 * gain, *[gain] * (stops - 1)])[:, None], np.zeros((stops, 1, size)), roots
    )
    found = run_filter(
        steps,
        Readings(np.arange(stops), np.zeros(stops, int), loadings / sd, data / sd, np.ones(stops)),
    )
    white, mean, variance = by_fractions(gain, noise, start, loadings, np.full(stops, sd), data)
    assert_allclose(found.innovations / found.variances**0.5, white, atol=1e-4)
    assert_allclose((found.filtered.mean[-1, 0] - mean) / variance**0.5, 0, atol=1e-4)
    assert_allclose(np.diag(found.filtered.covariance[-1, 0]), variance, rtol=1e-4)
    if sd < 1:  # the smoothed states then meet all the readings
        assert_allclose(np.sum(smoothed(found).mean[:, 0] * loadings, 1), data, atol=1e-4)


@pytest.mark.medium
@pytest.mark.parametrize("reading", [pytest.param(1e-5, marks=pytest.mark.slow), 0.0])
def test_a_wide_start_is_read_without_noise(reading):
    y, times = np.cumsum(np.random.default_rng(0).normal(0.3, 1.0, 12)), np.arange(12.0)

    def model(y):
        drift, first = (
            LinearDrift(np.array([[0.0, 1.0], [0.0, 0.0]])),
            dist.Normal(jnp.zeros(2), 1e8),
        )
        x = latent_sde("x", drift, np.array([1.0, 0.0]), first, times)[:, 0]
        observe("y", dist.Normal(x, reading) if reading else dist.Delta(x), y)

    result = run(SING(model), y)
    trend, ones = np.array([[1.0, 1.0], [0.0, 1.0]]), np.ones(12)
    given = np.array([1.0, 0.0]), np.full(2, 1e8), np.outer(ones, [1.0, 0.0]), reading * ones, y
    white, mean, variance = by_fractions(trend, *given)
    states = result.filtered(KEY)["x"]
    assert_allclose(result.residuals(KEY)["y"], white, atol=1e-5)
    assert_allclose(states.mean[-1], mean, atol=1e-6)
    assert_allclose(states.variance[-1], variance, rtol=1e-5, atol=1e-7)


@pytest.mark.medium
def test_sums_over_times_factors_and_other_data_are_followed():
    times, random = np.arange(7.0), np.random.default_rng(0)
    totals, y = random.normal(size=3), random.normal(size=7)

    def model(totals, y):
        x = latent_sde("x", lambda x, t: -0.5 * x, 1.0, dist.Normal(jnp.zeros(1), 1.0), times)[:, 0]
        observe("totals", dist.Normal(x[:-2:2] + 2 * x[1:-1:2] - x[2::2], 0.3), totals)
        numpyro.factor("y", dist.Normal(x, 0.8).log_prob(y).sum())
        observe("tests", dist.Exponential(2.0), np.array([0.1, 1.5]))

    lower = np.tril(0.5 ** (times[:, None] - times))
    sums = np.array([np.roll([1, 2, -1, 0, 0, 0, 0], shift) for shift in (0, 2, 4)])
    rows = np.concatenate([sums, np.eye(7)]) @ lower
    law, values = (np.zeros(10), rows @ rows.T + np.diag([0.09] * 3 + [0.64] * 7)), np.r_[totals, y]

    result = run(SING(model), totals, y)
    residuals, later = result.residuals(KEY), result.log_predictive(KEY, 3)
    for i in range(3):
        mean, variance = studies.given(law, values, [*range(i), *range(3, 5 + 2 * i)], [i])
        assert_allclose(
            residuals["totals"][i], (totals[i] - mean[0]) / variance[0, 0] ** 0.5, atol=1e-8
        )
        mean, variance = studies.given(law, values, [*range(i - 1), *range(3, 3 + 2 * i)], [i])
        assert_allclose(
            later["totals"][i], stats.norm.logpdf(totals[i], mean[0], variance[0, 0] ** 0.5)
        )
    assert_allclose(residuals["tests"], stats.norm.ppf(stats.expon.cdf([0.2, 3.0])), atol=1e-8)


@pytest.mark.medium
@pytest.mark.parametrize("horizon", [0, -1, 1.5, True, "2"])
def test_a_horizon_is_a_count(horizon):
    result = studies.gaussian_fit(6, None)
    for call in (
        lambda: result.predict(KEY, 5, horizon),
        lambda: result.log_predictive(KEY, horizon),
    ):
        with pytest.raises(ValueError, match="`horizon` counts times"):
            call()


@pytest.mark.slow
def test_states_are_exact_under_any_quadratic_likelihood():
    class Reading(dist.Normal):
        """A user's own class, which need not be normal."""

    times, y = np.arange(6.0), np.random.default_rng(0).normal(size=6)

    def model(y):
        x = latent_sde("x", LinearDrift(0.0), 1.0, dist.Normal(jnp.zeros(1), 1.0), times)[:, 0]
        with numpyro.handlers.scale(scale=0.25):
            observe("y", Reading(x, 0.5), y)
            observe("again", dist.Normal(x, 0.5), y)

    exact = kalman.smooth(0.0, 1.0, 1.0, 0.0, 1.0, 1.0, 0.0, 0.5, y[:, None])
    states = run(SING(model), y).filtered(KEY)["x"]
    assert_allclose(
        [states.mean[-1, 0], states.variance[-1, 0]],
        [exact.mean[-1, 0], exact.covariance[-1, 0, 0]],
    )
