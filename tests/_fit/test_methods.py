"""Fits and forecasts under discrete and exponential steps, and the advice on coarse grids."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from numpyro_sing import (
    SING,
    ApproximationWarning,
    LinearDrift,
    SINGWarning,
    latent_sde,
    observe,
    time_grid,
)
from tests import kalman
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
START = dist.Normal(jnp.zeros(1), 1.0)
BURSTS = np.concatenate([0.2 * np.arange(10) + 60 * i for i in range(3)])
READINGS = np.sin(BURSTS)


def decaying(times, y, drift=lambda x, t: -0.5 * x, **options):
    x = latent_sde("x", drift, 1.0, START, times, **options)
    observe("y", dist.Normal(x[:, 0], 0.2), y)


@pytest.mark.medium
def test_an_autoregression_is_fitted_and_continued_one_step_a_row():
    times, y = 30.0 * np.arange(12), np.cos(np.arange(12.0))
    result = run(SING(decaying, drift=lambda x, t: 0.8 * x, method="discrete"), times, y)
    exact = kalman.smooth([0.0], 1.0, 0.8, 0.0, 1.0, 1.0, 0.0, 0.04, y[:, None])
    assert_allclose(result.log_evidence, exact.log_likelihood, rtol=1e-9)
    draws = result.forecast(KEY, times[-1] + np.array([30.0, 60.0]), 4000)["x"][..., 0]
    variance = 0.8 ** np.array([2, 4]) * exact.covariance[-1, 0] + [1.0, 1.64]
    assert_allclose(draws.mean(0), exact.mean[-1] * [0.8, 0.64], atol=0.07)
    assert_allclose(draws.var(0), variance, rtol=0.08)
    with pytest.warns(SINGWarning, match="one discrete step for each of `future_times`"):
        result.forecast(KEY, [times[-1] + 90], 10)


@pytest.mark.medium
def test_exponential_steps_cross_long_gaps_exactly():
    result = run(SING(decaying, method="exponential"), BURSTS, READINGS)
    covariance = np.exp(-0.5 * abs(BURSTS[:, None] - BURSTS)) + 0.04 * np.eye(30)
    assert result.diagnostics.status == "exact"
    assert_allclose(result.log_evidence, stats.multivariate_normal(cov=covariance).logpdf(READINGS))
    assert_allclose(result.forecast(KEY, [500.0], 4000)["x"].std(), 1.0, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["discrete", "exponential"])
def test_a_nonlinear_fit_has_the_evidence_of_a_grid_filter(method):
    times, states = 0.4 * np.arange(25), np.linspace(-6, 6, 1201)
    counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(times)))
    mean, variance = -2 * np.tanh(states / 3) - states, 0.49 + 0 * states
    if method == "exponential":
        slope = -2 / 3 / np.cosh(states / 3) ** 2 - 1
        mean = states + np.expm1(0.4 * slope) / slope * mean
        variance = 0.49 * np.expm1(0.8 * slope) / (2 * slope)

    def model(times, counts):
        drift = lambda x, t: -2 * jnp.tanh(x / 3) - x  # noqa: E731
        factor = 0.4 if method == "discrete" else 1.0
        x = latent_sde("x", lambda x, t: factor * drift(x, t), 0.7, START, times, method=method)
        observe("y", dist.Poisson(jnp.exp(1 + x[:, 0])), counts)

    mean = 0.4 * mean if method == "discrete" else mean
    moves = 0.01 * stats.norm.pdf(states, mean[:, None], variance[:, None] ** 0.5)
    mass, evidence = 0.01 * stats.norm.pdf(states), 0.0
    for count in counts:
        mass = mass * stats.poisson.pmf(count, np.exp(1 + states))
        mass, evidence = mass @ moves / mass.sum(), evidence + np.log(mass.sum())
    assert_allclose(run(SING(model), times, counts).log_evidence, evidence, atol=0.1)


@pytest.mark.medium
def test_the_warning_of_a_coarse_grid_names_the_methods_that_would_help():
    with pytest.warns(ApproximationWarning, match='"exponential" is accurate.$'):
        run(SING(decaying), BURSTS, READINGS)
    with pytest.warns(ApproximationWarning, match='meant in discrete time.*"discrete"'):
        run(SING(decaying), 3.0 * np.arange(30), READINGS)


@pytest.mark.medium
@pytest.mark.parametrize("method", ["euler", "exponential"])
def test_a_pulse_between_grid_points_is_seen(method):
    def pulsed(x, t):
        return 300.0 * ((t % 5 > 0.31) & (t % 5 < 0.35)) - 0.1 * x

    with pytest.warns(ApproximationWarning, match="too coarse") as caught:
        run(SING(decaying, drift=pulsed, method=method), np.arange(30.0), READINGS)
    assert "is accurate" not in str(caught[0].message)


def weekly(times, index, totals, restarts=None):
    drift, initial = LinearDrift(np.array([[0, 0], [1.0, 0]])), dist.Normal(jnp.zeros(2), 100.0)
    noise = np.array([0.001, 0.0])
    x = latent_sde("x", drift, noise, initial, times, accumulate=1, restarts=restarts)
    numpyro.deterministic("rate", x[-1, 0])
    observe("totals", dist.Normal(x[index, 1], 0.1), totals)


@pytest.mark.medium
def test_weekly_sums_on_a_daily_grid_need_their_schedule_in_the_fit_and_the_forecast():
    times, index = time_grid(7.0 * np.arange(5), 1.0)
    arguments = times[:-2], index[1:-1], np.full(3, 70.0)
    result = run(SING(weekly), *arguments, np.isin(np.arange(len(times) - 2), index))
    with pytest.raises(ValueError, match="`restarts` with a row for each time"):
        result.forecast(KEY, [28.0], 10)
    draws = result.forecast(KEY, [28.0, 30.0, 35.0], 50, restarts=[True, False, True])["x"]
    assert_allclose(draws[..., 1].mean(0), [70, 20, 70], atol=0.2)
    with pytest.warns(SINGWarning, match="Site 'x': the sums in `accumulate`.*time_grid"):
        run(SING(weekly), times, index[1:], np.full(4, 70.0))
