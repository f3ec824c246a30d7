"""Standard errors, residuals, filtered states and the comparison of models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import special, stats

from numpyro_sing import SING, LinearDrift, SINGWarning, compare_models, latent_sde, observe, plots
from tests import fitted, kalman
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")


def kalman_filter(times, forcing, data):
    """Predicted and filtered moments, and residuals with each output given those before it."""
    mean, covariance, rows = np.zeros(2), np.eye(2), []
    for t, y in enumerate(data):
        if t:
            F, c, Q = kalman.discretize(fitted.A, forcing[t - 1], fitted.G, times[t] - times[t - 1])
            mean, covariance = F @ mean + c, F @ covariance @ F.T + Q
        before, seen, white = (mean, np.diag(covariance)), ~np.isnan(y), np.full(2, np.nan)
        if seen.any():
            spread = (covariance + fitted.R)[np.ix_(seen, seen)]
            white[seen] = np.linalg.solve(np.linalg.cholesky(spread), (y - mean)[seen])
            gain = covariance[:, seen] @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (y - mean)[seen], covariance - gain @ spread @ gain.T
        rows.append([mean, np.diag(covariance), *before, white])
    return np.swapaxes(rows, 0, 1)


def test_a_linear_model_has_the_residuals_and_states_of_a_kalman_filter():
    result = fitted.ragged()[1]
    states, residuals = result.filtered(KEY)["x"], result.residuals(KEY)["y"]
    found = np.array(
        [states.mean, states.variance, states.predicted_mean, states.predicted_variance, residuals]
    )
    for trial, parts in enumerate(zip(*fitted.ragged_trials(), strict=True)):
        size = len(parts[0])
        assert_allclose(found[:, trial, :size], kalman_filter(*parts), atol=1e-8)
        assert np.isnan(found[:, trial, size:]).all()
    axes = plots.residuals(fitted.ragged_args()[0], residuals)
    assert len(axes[0].lines[0].get_xdata()) == np.isfinite(residuals).sum()
    assert_allclose(axes[1].lines[0].get_ydata(), np.sort(residuals[np.isfinite(residuals)]))


@pytest.mark.slow
def test_counts_and_heavy_tails_have_the_residuals_of_a_grid_filter():
    counts = np.array([[0, 2], [5, np.nan], [np.nan, np.nan], [1, 0], [14, 9], [3, 3]])
    readings, states = np.array([0.2, np.nan, 1.0, -3.0, 2.0, 0.7]), np.linspace(-6, 6, 1201)

    def model():
        x = latent_sde("x", LinearDrift(-0.5), 1.0, dist.Normal(jnp.zeros(1), 1.0), np.arange(6.0))
        observe("counts", dist.Poisson(2 * jnp.exp(x) * jnp.ones(2)), counts)
        observe("readings", dist.StudentT(3.0, x[:, 0], 0.5), readings)

    result = run(SING(model))
    residuals, filtered = result.residuals(KEY), result.filtered(KEY)["x"]
    assert np.array_equal(np.isnan(residuals["counts"]), np.isnan(counts))
    move = stats.norm.pdf(states, np.exp(-0.5) * states[:, None], np.sqrt(1 - np.exp(-1)))
    mass, poisson, student = (
        stats.norm.pdf(states),
        stats.poisson(2 * np.exp(states)),
        stats.t(3, states, 0.5),
    )
    for t in range(6):
        mass = mass @ move if t else mass
        assert_allclose(filtered.predicted_mean[t], np.average(states, weights=mass), atol=0.08)
        for count, found in zip(counts[t], residuals["counts"][t], strict=True):
            if not np.isnan(count):
                low, high = (
                    special.ndtri(np.average(poisson.cdf(k), weights=mass))
                    for k in (count - 1, count)
                )
                assert low - 0.06 < found < high + 0.06
                mass = mass * poisson.pmf(count)
        if not np.isnan(readings[t]):
            expected = special.ndtri(np.average(student.cdf(readings[t]), weights=mass))
            assert_allclose(residuals["readings"][t], expected, atol=0.06)
            mass = mass * student.pdf(readings[t])
        assert_allclose(filtered.mean[t], np.average(states, weights=mass), atol=0.05)
    assert not np.array_equal(result.residuals(1)["counts"][0], residuals["counts"][0])


TIMES = np.arange(40.0)
WALK = np.cumsum(np.random.default_rng(0).normal(size=40)) + np.random.default_rng(1).normal(
    0, 1.5, 40
)


def walk(y, redundant=False):
    sigma, noise = (
        numpyro.param(name, 1.0, constraint=constraints.positive) for name in ("sigma", "noise")
    )
    sigma = (
        sigma * numpyro.param("factor", 1.3, constraint=constraints.positive)
        if redundant
        else sigma
    )
    x = latent_sde("x", LinearDrift(0.0), sigma, dist.Normal(jnp.zeros(1), 10.0), TIMES)
    observe("y", dist.Normal(x[:, 0], noise), y)


@pytest.fixture(scope="module")
def walks():
    with jax.enable_x64(True):
        return {
            name: run(SING(walk, redundant=name == "redundant"), WALK)
            for name in ("redundant", "plain")
        }


@pytest.mark.slow
def test_standard_errors_are_those_of_a_dense_likelihood(walks, capsys):
    def loss(p):
        covariance = 100 + p[0] ** 2 * np.minimum(TIMES[:, None], TIMES) + p[1] ** 2 * np.eye(40)
        return -dist.MultivariateNormal(0.0, covariance).log_prob(WALK)

    result = walks["plain"]
    hessian = jax.hessian(loss)(jnp.array([result.params["sigma"], result.params["noise"]]))
    exact = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert_allclose(
        [result.standard_errors[name] for name in ("sigma", "noise")], exact, rtol=0.005
    )
    result.print_summary(prob=0.95)
    row = next(line for line in capsys.readouterr().out.splitlines() if "sigma" in line)
    value, error, *ends = map(float, row.split()[1:])
    assert_allclose(ends, value * np.exp(np.array([-1.96, 1.96]) * error / value), rtol=0.002)


@pytest.mark.medium
def test_what_the_data_do_not_identify_is_named(walks, capsys):
    errors = walks["redundant"].standard_errors
    assert np.isinf([errors["sigma"], errors["factor"]]).all()
    assert_allclose(errors["noise"], walks["plain"].standard_errors["noise"], rtol=0.02)
    walks["redundant"].print_summary()
    assert "Not identified by the data: factor, sigma" in capsys.readouterr().out


def test_models_are_ranked_and_other_data_are_noticed(walks):
    table = compare_models(walks)
    assert list(table) == ["plain", "redundant"]
    assert_allclose(table["plain"].aic, 4 - 2 * walks["plain"].log_evidence)
    assert_allclose(table["redundant"].aic - table["plain"].aic, 2, atol=1e-3)
    assert "AIC" in str(table) and f"{walks['plain'].log_evidence:.2f}" in str(table)
    with pytest.warns(SINGWarning, match="observe different numbers"):
        compare_models(walks | {"other": fitted.ragged()[1]})
    with pytest.raises(TypeError, match="by name"):
        compare_models(list(walks.values()))


def test_no_plot_draws_padding():
    result = fitted.ragged()[1]
    for posterior in (result.paths["x"], result.sample_posterior(KEY, 20)["x"]):
        assert len(plots.path(np.arange(9.0), posterior, trial=1).lines[0].get_xdata()) == 5
