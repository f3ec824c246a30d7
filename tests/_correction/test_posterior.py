"""Hyperparameter posteriors, against integration of the exact likelihood on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

from numpyro_sing import SING, ApproximationWarning, SINGWarning, latent_sde, marginalize, observe
from numpyro_sing._correction import importance as _importance

KEY = jax.random.key(0)
TIMES = 0.25 * np.arange(40)
WALK = np.minimum.outer(TIMES, TIMES)
RANDOM = np.random.default_rng(0)
DATA = 1.0 + np.cumsum(0.3 * RANDOM.normal(size=40)) + 0.4 * RANDOM.normal(size=40)


def walk(sigma, shape=(1,)):
    return latent_sde("x", lambda x, t: 0 * x, sigma, dist.Normal(jnp.zeros(shape), 0.5), TIMES)[
        ..., 0
    ]


def model(y=None):
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    level = numpyro.sample("level", dist.Normal(0.0, 2.0))
    numpyro.deterministic("variance", sigma**2)
    observe("y", dist.Normal(numpyro.deterministic("signal", level + walk(sigma)), 0.4), y)


@pytest.fixture(scope="module")
def exact():
    """Means and sds by site, and the log evidence."""
    sigmas, log_weights, firsts, seconds = np.linspace(0.01, 3, 300), [], [], []
    for sigma in sigmas:
        signal = 4 + 0.25 + sigma**2 * WALK
        total = signal + 0.16 * np.eye(40)
        log_weights.append(
            stats.multivariate_normal(cov=total).logpdf(DATA) + stats.halfnorm.logpdf(sigma)
        )
        cross = np.vstack([np.full(40, 4.0), signal])
        mean = cross @ np.linalg.solve(total, DATA)
        variance = np.append(4, np.diag(signal)) - np.diag(cross @ np.linalg.solve(total, cross.T))
        firsts.append([sigma, *mean])
        seconds.append([sigma**2, *(variance + mean**2)])
    weights = np.exp(log_weights - logsumexp(log_weights))
    mean = weights @ firsts
    return mean, np.sqrt(weights @ seconds - mean**2), logsumexp(log_weights) + np.log(0.01)


def assert_matches(draws, exact, shift=0.12, ratio=0.1):
    found = np.column_stack([draws[name] for name in ("sigma", "level", "signal") if name in draws])
    mean, sd = (figures[: found.shape[1]] for figures in exact[:2])
    assert np.max(np.abs(found.mean(0) - mean) / sd) < shift
    assert_allclose(found.std(0), sd, rtol=ratio)


@pytest.fixture(scope="module")
def default():
    sing = SING(model)
    return sing, sing.run(KEY, 100, DATA, progress_bar=False)


@pytest.mark.medium
def test_the_default_posterior_is_exact(default, exact):
    result = default[1]
    assert result.diagnostics.method == "importance"
    assert result.diagnostics.k_hat < 0.7 and result.diagnostics.ess >= 500
    draws = result.sample_posterior(KEY, 2000)
    assert set(draws) == {"sigma", "level", "variance", "x", "signal"}
    assert_matches(draws, exact)
    assert exact[2] - 0.2 < -result.losses[-1] < exact[2] + 0.05
    roughness = np.std(np.diff(draws["x"][..., 0]), 1)
    assert np.corrcoef(roughness, draws["sigma"])[0, 1] > 0.7


@pytest.mark.slow
@pytest.mark.float32
def test_the_guide_has_the_reported_elbo_and_remembers_its_data(default, exact):
    sing, result = default
    other = sing.run(KEY, 100, -DATA, progress_bar=False)
    loss = Trace_ELBO(500).loss(KEY, result.params, model, sing.guide, DATA)
    assert_allclose([loss, sing.evaluate(result.state, DATA)], result.losses[-1], atol=0.1)
    for fitted, sign in ((result, 1), (other, -1)):
        draws = Predictive(model, guide=sing.guide, params=fitted.params, num_samples=500)(KEY)
        assert_allclose(draws["signal"].mean(0), sign * exact[0][2:], atol=0.06)


@pytest.mark.medium
def test_updates_reach_the_mode_under_jit(default):
    sing, result = default
    step = jax.jit(lambda state, y: sing.update(state, y))
    state = sing.init(KEY, DATA)
    for _ in range(20):
        state, _ = step(state, DATA)
    assert_allclose(sing.get_params(state)["sing_loc"], result.state.search.position, atol=1e-3)


@pytest.mark.slow
def test_mcmc_takes_over_when_the_weights_are_poor(default, exact, monkeypatch):
    monkeypatch.setattr(_importance, "smooth", lambda w: (np.full(len(w), 1 / len(w)), 1.0))
    monkeypatch.setattr(_importance, "_BATCHES", ((64, False),))
    result = default[0].run(KEY, 100, DATA, progress_bar=False)
    assert result.diagnostics.method == "mcmc"
    assert_matches(result.sample_posterior(KEY, 2000), exact, 0.2, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("optim", [None, numpyro.optim.Adam(0.02)], ids=["default", "numpyro"])
def test_an_autoguide_is_trained_against_the_collapsed_bound(exact, optim):
    guide = AutoMultivariateNormal(model)
    sing = SING(model, guide, optim)
    result = sing.run(KEY, 5000, DATA, progress_bar=False)
    assert result.converged and result.diagnostics.method == "guide"
    assert_matches(result.sample_posterior(KEY, 1000), exact, 0.45, 0.3)
    assert set(guide.median(result.params)) == {"sigma", "level"}
    if optim is None:
        loss = jax.jit(lambda: Trace_ELBO(300).loss(KEY, result.params, model, sing.guide, DATA))()
        assert -exact[2] - 0.1 < loss < -exact[2] + 0.4


def test_a_guide_must_cover_the_hyperparameters_and_no_path():
    def partial(y):
        numpyro.sample("level", dist.Normal(numpyro.param("loc", 0.0), 1.0))

    with pytest.raises(ValueError, match="'sigma' is latent, but the guide lacks it"):
        SING(model, partial).init(KEY, DATA)
    with pytest.raises(ValueError, match="'x' is inferred by SING itself"):
        SING(model, lambda y: walk(1.0), optax.adam(0.1)).init(KEY, DATA)


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.filterwarnings("error::UserWarning")
def test_marginalize_has_the_exact_density_and_runs_under_nuts(exact):
    marginal = marginalize(model)
    for y in (2 * DATA, DATA):
        found, sites = log_density(marginal, (y,), {}, {"sigma": 0.5, "level": 0.7})
        likelihood = stats.multivariate_normal(
            np.full(40, 0.7), 0.25 + 0.25 * WALK + 0.16 * np.eye(40)
        )
        assert_allclose(
            found,
            likelihood.logpdf(y) + stats.halfnorm.logpdf(0.5) + stats.norm(0, 2).logpdf(0.7),
            rtol=1e-5,
        )
    assert set(sites) == {"sigma", "level", "variance", "collapsed_bound"}
    mcmc = MCMC(NUTS(marginal), num_warmup=300, num_samples=1500, progress_bar=False)
    mcmc.run(KEY, DATA)
    assert_matches(mcmc.get_samples(), exact, 0.12, 0.12)


def hierarchy(y):
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("trials", len(y)):
        level = numpyro.sample("level", dist.Normal(0.0, spread))
        observe("y", dist.Normal(level[:, None] + walk(0.1), 0.4).to_event(1), y)


@pytest.mark.slow
def test_hierarchies_with_and_without_a_funnel():
    sing, within, grid = (
        SING(hierarchy),
        0.25 + 0.01 * WALK + 0.16 * np.eye(40),
        np.linspace(0.005, 5, 500),
    )
    for true_spread in (0.0, 3.0):
        y = np.random.default_rng(1).multivariate_normal(
            np.zeros(40), 0.5 * within + true_spread**2, 5
        )
        log_weights = [
            stats.multivariate_normal(cov=within + s**2).logpdf(y).sum() - s**2 / 2 for s in grid
        ]
        weights = np.exp(log_weights - logsumexp(log_weights))
        sd = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
        result = sing.run(KEY, 200, y, progress_bar=False)
        draws = result.sample_posterior(KEY, 1000)["spread"]
        assert result.converged and bool(result.state.centred) == (true_spread > 0)
        assert abs(draws.mean() - weights @ grid) < 0.2 * sd
        assert_allclose(draws.std(), sd, rtol=0.2)


@pytest.mark.medium
def test_hundreds_of_coefficients_get_a_fitted_gaussian():
    def regression(y):
        offsets = numpyro.sample("offsets", dist.Normal(0.0, 1.0).expand([y.shape[1]]))
        observe("y", dist.Normal(offsets + walk(0.3)[:, None], 1.0), y)

    y = np.random.default_rng(2).normal(size=(40, 200))
    result = SING(regression).run(KEY, 100, y, progress_bar=False)
    shared = np.linalg.inv(np.linalg.inv(0.25 + 0.09 * WALK) + 200 * np.eye(40))
    covariance = np.linalg.inv(41 * np.eye(200) - shared.sum())
    mean = covariance @ (y.sum(0) - shared.sum(0) @ y.sum(1))
    draws = result.sample_posterior(KEY, 1000)["offsets"]
    assert result.converged and result.diagnostics.method == "gaussian"
    assert_allclose(draws.mean(0), mean, atol=0.03)
    assert_allclose(draws.std(0), np.sqrt(np.diag(covariance)), rtol=0.12)
    assert_allclose(draws.mean(1).std(), np.sqrt(covariance.mean()), rtol=0.12)


@pytest.mark.medium
def test_a_simplex_and_a_dependent_support_keep_their_priors_without_data():
    def unobserved():
        numpyro.sample("shares", dist.Dirichlet(jnp.array([2.0, 3.0, 5.0])))
        top = numpyro.sample("top", dist.Gamma(9.0, 3.0))
        walk(numpyro.sample("sigma", dist.Uniform(0.0, top)))

    draws = SING(unobserved).run(KEY, 100, progress_bar=False).sample_posterior(KEY, 2000)
    assert_allclose(draws["shares"].mean(0), [0.2, 0.3, 0.5], atol=0.015)
    assert_allclose(
        [draws["top"].mean(), draws["top"].std(), draws["sigma"].mean()], [3, 1, 1.5], rtol=0.07
    )


@pytest.mark.medium
def test_an_improper_posterior_is_named_and_a_proper_one_under_a_flat_prior_is_not():
    def redundant(y, weight):
        a = numpyro.sample("a", dist.ImproperUniform(dist.constraints.real, (), ()))
        b = numpyro.sample("b", dist.ImproperUniform(dist.constraints.real, (), ()))
        observe("y", dist.Normal(a + b * weight + walk(0.5), 0.4), y)

    sing = SING(redundant)
    with pytest.warns(SINGWarning, match="'a', 'b' looks improper"):
        sing.run(KEY, 100, DATA, np.ones(40), progress_bar=False)
    assert (
        sing.run(KEY, 100, DATA, np.sin(TIMES), progress_bar=False).diagnostics.method
        == "importance"
    )


@pytest.mark.medium
def test_poor_weights_warn_when_no_fallback_is_allowed():
    def ring(y):
        a = numpyro.sample("a", dist.Normal(0.1, 1.0).expand([6]))
        numpyro.factor("ring", -50 * (a @ a - 4) ** 2)
        observe("y", dist.Normal(walk(0.5), 0.4), y)

    with pytest.warns(ApproximationWarning, match="k-hat"):
        SING(ring, posterior="importance").run(KEY, 300, DATA, progress_bar=False)


def test_a_discrete_latent_site_is_refused():
    def switching(y):
        regime = numpyro.sample("regime", dist.Bernoulli(0.5))
        observe("y", dist.Normal(regime + walk(1.0), 1.0), y)

    with pytest.raises(ValueError, match="'regime' is discrete.*sum it out"):
        SING(switching).init(KEY, DATA)
    with pytest.raises(ValueError, match="'y' was given no data"):
        SING(model).init(KEY)


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_k_hat_finds_the_shape_of_a_pareto_tail(shape):
    weights = stats.genpareto(shape).ppf((np.arange(20000) + 0.5) / 20000)
    smoothed, k_hat = _importance.smooth(np.log(weights))
    assert_allclose(k_hat, shape, atol=0.03)
    assert_allclose(smoothed, weights / weights.sum(), rtol=0.25)


@pytest.mark.medium
def test_a_large_k_hat_alone_rejects_the_weights(default, monkeypatch):
    def heavy_tailed(log_weights):
        weights = np.ones(len(log_weights))
        weights[0] = 10.0
        return weights / weights.sum(), 0.9

    monkeypatch.setattr(_importance, "smooth", heavy_tailed)
    monkeypatch.setattr(_importance, "_BATCHES", ((512, False),))
    with pytest.warns(
        ApproximationWarning, match=r"k-hat 0.90, effective sample size 4\d\d of 512"
    ):
        SING(model, posterior="importance").run(KEY, 100, DATA, progress_bar=False)
