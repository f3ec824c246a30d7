"""Whole fits of models whose bound is far from their likelihood, against a grid filter."""

import functools
import importlib
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.correction import cases
from numpyro_sing import (
    SING,
    ApproximationWarning,
    LinearDrift,
    TooLargeError,
    gp_drift,
    kernels,
    latent_sde,
    observe,
    plots,
)
from tests import fitted
from tests.fitted import KEY, run
from tests.fixtures import make_fit

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
CASE, TIMES = cases.CASES["heavy_tails"], np.arange(120.0)


@functools.cache
def data():
    return cases.simulate(CASE, CASE.truth, TIMES, np.random.default_rng(1))[1]


def arguments():
    return cases.arguments(CASE, TIMES, data())


@functools.cache
def exact():
    return cases.exact_posterior(CASE, TIMES, data(), 256)


@functools.cache
def sampled():
    sing = SING(cases.make_model(CASE))
    return sing, run(sing, *arguments())


def errors(result):
    draws = result.sample_posterior(KEY, 600)
    values = np.stack([draws[name] for name in CASE.priors], 1)
    return (
        np.abs(values.mean(0) - exact().mean) / exact().sd,
        values.std(0) / exact().sd,
        draws["x"],
    )


@pytest.mark.medium
def test_the_posterior_is_exact_where_the_bounds_is_not(capsys):
    result, bound = sampled()[1], run(SING(cases.make_model(CASE), num_particles=0), *arguments())
    shift, ratio, paths = errors(result)
    assert shift.max() < 0.2 and errors(bound)[0].max() > 0.5
    assert_allclose(ratio, 1, atol=0.15)
    assert_allclose((paths.mean(0)[:, 0] - exact().state_mean) / exact().state_sd, 0, atol=0.2)
    assert np.mean(np.abs(np.log(paths.std(0)[:, 0] / exact().state_sd)) < 0.2) > 0.95
    assert len(np.unique(paths[:, 0])) > 590
    found = result.diagnostics
    assert found.corrected and found.gap > 1 and found.status == "corrected"
    assert abs(result.log_evidence - exact().evidence) < 0.05 + 3 * found.log_evidence_error
    found = bound.diagnostics
    assert (found.corrected, found.gap, found.log_evidence_error) == (False, None, None)
    assert (found.status, found.reason) == ("approximate", "num_particles is 0")
    assert bound.log_evidence < exact().evidence - 1
    result.print_summary(), bound.print_summary()
    first, second = (line for line in capsys.readouterr().out.splitlines() if "evidence" in line)
    assert "Exact" in first and "approximate" in second


@pytest.mark.medium
def test_a_regression_on_the_gap_stands_in_for_costly_filters(monkeypatch):
    monkeypatch.setattr(
        importlib.import_module("numpyro_sing._correction.correct"), "_MOST_VARIANCE", 0
    )
    result = run(sampled()[0], *arguments())
    shift, ratio, _ = errors(result)
    assert result._fit.correction.pool is None and result.diagnostics.status == "corrected"
    assert shift.max() < 0.25 and abs(result.log_evidence - exact().evidence) < 0.25
    assert_allclose(ratio, 1, atol=0.2)


def test_forecasts_and_plots_follow_the_exact_draws():
    result = sampled()[1]
    ahead = result.forecast(KEY, [120.0], 600)["x"]
    assert abs(ahead.mean() - 0.9 * exact().state_mean[-1]) < 0.2
    line = plots.path(TIMES, result).lines[0].get_ydata()
    assert_allclose((line - exact().state_mean) / exact().state_sd, 0, atol=0.25)


@pytest.mark.slow
def test_params_get_the_maximum_likelihood_the_same_for_the_same_key():
    at = cases.grid_filter(CASE, TIMES, data())
    best, covariance = cases.peak(lambda values: at(values)[0], CASE.truth)
    sing = SING(cases.make_model(CASE, priors=False))
    results = [sing.run(key, 200, *arguments(), progress_bar=False) for key in (0, *range(8))]
    values = np.array([[result.params[name] for name in CASE.priors] for result in results])
    assert np.all(values[0] == values[1]) and results[0].log_evidence == results[1].log_evidence
    assert np.max(np.abs(values - best) / np.sqrt(np.diag(covariance))) < 0.2
    misses = [result.log_evidence - at(own)[0] for result, own in zip(results, values, strict=True)]
    stated = np.mean([result.diagnostics.log_evidence_error for result in results])
    assert 0.5 < np.sqrt(np.mean(np.square(misses[1:]))) / stated < 2
    result = results[-1]
    assert_allclose(result.log_evidence, result.diagnostics.gap - result.losses[-1])
    assert_allclose(sing.evaluate(result.state, *arguments()), result.losses[-1])


@pytest.mark.slow
def test_standard_errors_are_those_of_the_exact_likelihood_for_every_key():
    y = cases.simulate(CASE, CASE.truth, CASE.times, np.random.default_rng(0))[1]
    at = cases.grid_filter(CASE, CASE.times, y)
    errors = np.sqrt(np.diag(cases.peak(lambda values: at(values)[0], CASE.truth)[1]))
    sing = SING(cases.make_model(CASE, priors=False))
    for key in range(8):
        result = sing.run(key, 200, *cases.arguments(CASE, CASE.times, y), progress_bar=False)
        assert_allclose([result.standard_errors[name] for name in CASE.priors], errors, rtol=0.15)


@pytest.mark.slow
def test_a_saved_maximum_gives_the_same_draws(tmp_path):
    sing = SING(cases.make_model(CASE, priors=False))
    (result := run(sing, *arguments())).save(tmp_path / "fit")
    loaded = sing.load(tmp_path / "fit", *arguments())
    assert_allclose(*(own.sample_posterior(KEY, 20)["x"] for own in (loaded, result)))


def test_a_saved_fit_keeps_its_correction(tmp_path):
    sing, result = sampled()
    result.save(tmp_path / "fit")
    loaded = sing.load(tmp_path / "fit", *arguments())
    assert (loaded.log_evidence, loaded.diagnostics.gap) == (
        result.log_evidence,
        result.diagnostics.gap,
    )
    assert_allclose(*(own.sample_posterior(KEY, 20)["x"] for own in (loaded, result)))


@pytest.mark.medium
@pytest.mark.parametrize("version", [2, 3])
def test_a_corrected_fit_saved_by_a_release_still_loads(version):
    fixture = Path(make_fit.__file__).with_name(f"fit_v{version}.npz")
    result = SING(make_fit.counts_model).load(fixture, make_fit.COUNTS)
    recorded = json.loads(fixture.with_suffix(".json").read_text())
    for name, value in make_fit.corrected_figures(result).items():
        assert_allclose(value, recorded[name], rtol=1e-9, err_msg=name)
    assert result.diagnostics.status == "corrected"

    # Weighted draws of the prior, at the fitted noise.
    random, noise, lags = np.random.default_rng(0), recorded["noise"], np.arange(8.0)
    decay = np.exp(-np.abs(lags[:, None] - lags))
    prior = noise**2 / 2 * decay + (1 - noise**2 / 2) * np.exp(-lags[:, None] - lags)
    x = random.multivariate_normal(0 * lags, prior, 1_000_000)
    rates = np.exp(x + random.normal(size=(len(x), 1)))
    weights = np.exp(
        np.nansum(make_fit.COUNTS * np.log(rates) - rates * (1 + 0 * make_fit.COUNTS), 1)
    )
    mean = np.average(x, 0, weights)
    sd = np.sqrt(np.average((x - mean) ** 2, 0, weights))
    drawn = result.sample_posterior(KEY, 1000)["x"][..., 0]
    assert_allclose((drawn.mean(0) - mean) / sd, 0, atol=0.25)
    assert_allclose(drawn.std(0) / sd, 1, atol=0.2)


def test_a_linear_gaussian_model_is_exact_without_particles():
    result = fitted.ragged()[1]
    found = result.diagnostics
    assert (found.corrected, found.gap, found.log_evidence_error) == (True, 0, 0)
    assert result.log_evidence == -result.losses[-1]
    assert (found.status, found.reason) == ("exact", None)


def test_draws_that_cannot_fit_in_memory_are_refused_at_once():
    result = sampled()[1]
    with pytest.raises(TooLargeError, match="num_samples=1,000,000,000,000 needs.*Take fewer"):
        result.sample_posterior(KEY, 10**12)
    with pytest.raises(TooLargeError, match="num_samples"):
        result.forecast(KEY, [121.0], 10**12)


@pytest.mark.slow
def test_without_hyperparameters_the_evidence_and_the_paths_are_exact():
    model = numpyro.handlers.substitute(
        cases.make_model(CASE, False), dict(zip(CASE.priors, CASE.truth, strict=True))
    )
    result = run(SING(model), *arguments())
    evidence, mean, second = cases.grid_filter(CASE, TIMES, data())(CASE.truth)
    assert abs(result.log_evidence - evidence) < 4 * result.diagnostics.log_evidence_error < 0.3
    paths = result.sample_posterior(KEY, 1000)["x"][..., 0]
    assert_allclose((paths.mean(0) - mean) / np.sqrt(second - mean**2), 0, atol=0.2)


SHORT = np.arange(12.0)
PRIOR = np.exp(-np.abs(SHORT[:, None] - SHORT))
Y = np.random.default_rng(0).normal(size=12)


def stationary(drift=None, times=SHORT):
    drift = drift or LinearDrift(-1.0)
    return latent_sde("x", drift, 2**0.5, dist.Normal(jnp.zeros(1)), times)[..., 0]


@pytest.mark.slow
def test_whole_path_weights_correct_a_mild_coupling_and_own_up_to_a_strong_one():
    def model(noise):
        observe("y", dist.Normal(jnp.cumsum(stationary()), noise), Y)

    def smoothed():
        x = stationary(times=np.arange(62.0))
        observe("y", dist.Normal(x[2:] + x[:-2], 0.3), np.tile(Y, 5))

    sing, sums = SING(model), np.tri(12)
    result, total = run(sing, 4.0), sums @ PRIOR @ sums.T + 16 * np.eye(12)
    assert result.diagnostics.corrected and result.diagnostics.gap > 0.1
    assert_allclose(result.log_evidence, stats.multivariate_normal(cov=total).logpdf(Y), atol=0.1)
    spread = PRIOR - PRIOR @ sums.T @ np.linalg.solve(total, sums @ PRIOR)
    drawn = result.sample_posterior(KEY, 1500)["x"].sum((1, 2))
    assert_allclose(drawn.std(), np.sqrt(spread.sum()), rtol=0.1)
    with pytest.warns(ApproximationWarning, match="approximate, because site 'y' couples times"):
        assert not run(SING(smoothed)).diagnostics.corrected


@pytest.mark.slow
def test_a_gp_drift_and_minibatches_are_approximate_and_warn_unless_the_bound_is_tight():
    def gp():
        drift = gp_drift("f", kernels.RBF(1.0, 9.0), np.linspace(-2, 2, 5)[:, None])
        observe("y", dist.Normal(stationary(drift, 0.2 * SHORT), 2.0), Y)

    with pytest.warns(ApproximationWarning, match="approximate, because 'f' is a GP drift"):
        assert not run(SING(gp)).diagnostics.corrected

    def batched(scale):
        with numpyro.plate("trials", 4, subsample_size=2):
            observe("y", dist.StudentT(2.0, stationary(), scale).to_event(1), 2 * Y)

    sing = SING(batched)
    with pytest.warns(ApproximationWarning, match="minibatches. The gap .* is [1-9]"):
        run(sing, 0.3)
    tight = run(sing, 10.0).diagnostics
    assert not tight.corrected and tight.gap < 0.1


@pytest.mark.slow
def test_minibatches_of_a_model_that_couples_times_end_with_every_trial_and_a_verdict():
    def model():
        with numpyro.plate("trials", 4, subsample_size=2):
            observe("y", dist.Normal(jnp.diff(stationary()), 0.5).to_event(1), Y[1:])

    result, steps = run(SING(model)), np.diff(np.eye(12), axis=0)
    mean = np.linalg.solve(np.linalg.inv(PRIOR) + 4 * steps.T @ steps, 4 * steps.T @ Y[1:])
    assert result.diagnostics.status == "approximate"
    assert_allclose(result.paths["x"].mean[..., 0], np.tile(mean, (4, 1)), atol=0.05)


@pytest.mark.slow
def test_weights_that_collapse_leave_the_bound_and_a_warning():
    def model():
        initial = dist.Normal(jnp.zeros(4), 1.0)
        x = latent_sde("x", LinearDrift(-np.eye(4)), 2.0, initial, np.arange(200.0))
        observe(
            "y", dist.Bernoulli(logits=5 * x), np.random.default_rng(0).integers(2, size=(200, 4))
        )

    with pytest.warns(
        ApproximationWarning, match="2 particles collapse in 'x'.*Raise num_particles"
    ):
        result = run(SING(model, num_particles=2))
    found = result.diagnostics
    assert not found.corrected and result.log_evidence == -result.losses[-1]
    assert found.status == "approximate" and "collapse in 'x', trial 0" in found.reason


@pytest.mark.medium
def test_num_particles_is_checked_and_left_to_a_model_that_takes_it():
    def takes(num_particles):
        observe("y", dist.Normal(stationary(), num_particles), Y)

    def reads(**settings):
        takes(settings["num_particles"])

    expected = stats.multivariate_normal(cov=PRIOR + 0.25 * np.eye(12)).logpdf(Y)
    for model in (takes, reads, numpyro.handlers.scope(takes, "a")):
        assert SING(model, num_particles=0.5).static_kwargs == {"num_particles": 0.5}
    assert_allclose(run(SING(reads, num_particles=0.5)).log_evidence, expected)
    with pytest.raises(ValueError, match="`num_particles` must be"):
        SING(stationary, num_particles=0.5)
    with pytest.raises(TooLargeError, match="'x': a filter of 10,000,000,000 particles.*Lower"):
        SING(cases.make_model(CASE), num_particles=10**10).init(jax.random.key(0), *arguments())
