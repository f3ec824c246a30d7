import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from tests import fitted
from tests.fitted import KEY, LEVEL_ARGS


@pytest.fixture(scope="module")
def level():
    return fitted.level()[1].to_arviz(KEY, 1000)


@pytest.mark.slow
def test_groups_hold_the_draws_their_likelihoods_and_the_data(level):
    (times, data), noise = LEVEL_ARGS, float(fitted.level()[1].params["noise"])
    assert level.posterior["x"].dims == ("chain", "draw", "time", "state")
    assert level.posterior["excess"].dims == ("chain", "draw", "time")
    assert level.posterior_predictive["y"].dims == ("chain", "draw", "time")
    assert_array_equal(level.posterior["time"], times)
    assert_array_equal(level.observed_data["y"], data)
    x = level.posterior["x"].values[..., 0]
    expected = stats.norm.logpdf(data, x, noise)[..., ~np.isnan(data)]
    assert_allclose(level.log_likelihood["y"], expected)
    residuals = (level.posterior_predictive["y"].values - x) / noise
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_summary_and_loo_agree_with_the_kalman_filter(level):
    (times, data), noise = LEVEL_ARGS, float(fitted.level()[1].params["noise"])
    exact = fitted.level_oracle(times, data, noise)
    row = az.summary(level, var_names=["level"]).loc["level"]
    expected = exact.mean[0, 1], np.sqrt(exact.covariance[0, 1, 1])
    assert_allclose([float(row["mean"]), float(row["sd"])], expected, atol=0.06)

    held_out = [
        exact.log_likelihood
        - fitted.level_oracle(times, np.where(times == t, np.nan, data), noise).log_likelihood
        for t in times[~np.isnan(data)]
    ]
    loo = az.loo(level, pointwise=True)
    assert_allclose(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i, held_out, atol=0.2)


def test_trials_are_named_and_only_seen_values_are_scored():
    data = fitted.ragged_args()[3]
    found = fitted.ragged()[1].to_arviz(KEY, 20)
    assert found.posterior["x"].dims == ("chain", "draw", "trial", "time", "state")
    assert found.observed_data["y"].dims[:2] == ("trial", "time")
    assert np.isfinite(found.posterior_predictive["y"]).all()
    x, expected = found.posterior["x"].values[0, 0], []
    for index in zip(*np.nonzero(~np.isnan(data).all(-1)), strict=True):
        seen = ~np.isnan(data[index])
        residual = (data - x)[index][seen]
        expected.append(stats.multivariate_normal.logpdf(residual, cov=fitted.R[seen][:, seen]))
    assert_allclose(found.log_likelihood["y"][0, 0], expected)


@pytest.mark.slow
def test_an_axis_of_the_same_size_is_not_mistaken_for_time_or_trial():
    def model():
        gain = numpyro.sample("gain", dist.Normal(np.ones(2), 0.1))
        with numpyro.plate("trials", 2):
            shift = numpyro.sample("shift", dist.Normal())
            x = latent_sde("state", LinearDrift(-1.0), 1.0, dist.Normal(np.zeros(1)), [0.0, 1, 2])
        observe("y", dist.Normal(x[:, [2, 0, 1], 0] + shift[:, None] + gain.sum()), np.ones((2, 3)))

    found = fitted.run(SING(model, posterior="gaussian")).to_arviz(KEY, 3)
    assert found.posterior["state"].dims[2:] == ("trial", "time", "state_state")
    assert found.posterior["shift"].dims[2:] == ("trial",)
    assert found.posterior["gain"].dims[2:] == ("gain_dim_0",)
    assert found.observed_data["y"].dims == ("trial", "y_dim_1")


def test_repeated_draws_do_not_count_as_independent():
    result = fitted.level()[1]
    ess = float(az.ess(result.to_arviz(KEY, 4000), var_names=["level"])["level"])
    assert 0.5 * result.diagnostics.ess < ess < 1.5 * result.diagnostics.ess
