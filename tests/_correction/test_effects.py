"""Random effects, and `param` sites beside sampled ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from numpyro.infer import Predictive
from scipy import special, stats

from benchmarks.correction import cohorts
from numpyro_sing import SING, LinearDrift, latent_sde, observe
from tests.fitted import KEY, assert_gaussian, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")

TIMES = np.arange(6.0)
WITHIN = 0.64 * np.exp(-0.5 * abs(TIMES[:, None] - TIMES)) + 0.16 * np.eye(6)
Y = np.random.default_rng(0).multivariate_normal(0 * TIMES, WITHIN + 0.49, 25)
GRID = np.linspace(0.01, 3, 600)
LIKELIHOOD = np.array([stats.multivariate_normal(cov=WITHIN + s**2).logpdf(Y).sum() for s in GRID])


def intercepts(y=None, prior=False, read=lambda level: level):
    spread = (
        numpyro.sample("spread", dist.HalfNormal(1.0))
        if prior
        else numpyro.param("spread", 1.0, constraint=constraints.positive)
    )
    with numpyro.plate("subjects", 25):
        level = numpyro.sample("level", dist.Normal(0.0, spread))
        x = latent_sde("x", LinearDrift(-0.5), 0.8, dist.Normal(jnp.zeros(1), 0.8), TIMES)
        observe("y", dist.Normal(read(level)[:, None] + x[..., 0], 0.4).to_event(1), y)


@pytest.mark.slow
def test_a_param_spread_has_the_marginal_likelihood_and_its_effects_are_drawn(tmp_path):
    sing = SING(intercepts)
    result, best = run(sing, Y), LIKELIHOOD.argmax()
    spread = float(result.params["spread"])
    assert_allclose(spread, GRID[best], atol=0.005)
    assert_allclose(result.log_evidence, LIKELIHOOD[best], atol=1e-3)
    bend = np.diff(LIKELIHOOD[best - 1 : best + 2], 2)[0] / (GRID[1] - GRID[0]) ** 2
    assert_allclose(result.standard_errors["spread"], (-bend) ** -0.5, rtol=0.02)

    gain = spread**2 * np.linalg.solve(WITHIN + spread**2, np.ones(6))
    mean, variance = (Y @ gain)[:, None], np.full((25, 1, 1), spread**2 * (1 - gain.sum()))
    result.save(tmp_path / "fit")
    draws = sing.load(tmp_path / "fit", Y).sample_posterior(KEY, 400)
    assert_gaussian(draws["level"][..., None], mean, variance, 0.2)
    assert np.corrcoef(draws["level"][:, 0], draws["x"][:, 0].mean((1, 2)))[0, 1] < -0.8
    guided = Predictive(sing.guide, params=result.params, num_samples=400)(KEY)
    assert_gaussian(guided["level"][..., None], mean, variance, 0.2)

    new = run(SING(result.frozen_model(exclude="level")), Y)
    assert_allclose(new.log_evidence, result.log_evidence, atol=1e-3)
    state, loss = jax.jit(sing.update)(result.state, Y)
    assert_allclose(loss, result.losses[-1], atol=1e-3)


@pytest.mark.slow
def test_a_sampled_spread_has_its_exact_posterior():
    result, logs = run(SING(intercepts, prior=True), Y), LIKELIHOOD + stats.halfnorm.logpdf(GRID)
    weights, draws = special.softmax(logs), result.sample_posterior(KEY, 300)["spread"]
    sd = np.sqrt(weights @ GRID**2 - (weights @ GRID) ** 2)
    assert abs(draws.mean() - weights @ GRID) < 0.15 * sd and 0.85 < draws.std() / sd < 1.15
    assert_allclose(
        result.log_evidence, special.logsumexp(logs) + np.log(GRID[1] - GRID[0]), atol=0.05
    )


@pytest.mark.parametrize("read", [lambda level: level - level.mean(), lambda level: level[::-1]])
def test_values_that_other_trials_read_stay_global(read):
    problem = SING(intercepts)._engine.prepare(KEY, (Y,), {"read": read}).problem
    assert not problem.structure.effects


@pytest.mark.slow
def test_random_rates_under_counts_are_corrected_to_a_grid_filter():
    states, logs = np.linspace(-7, 7, 141), np.linspace(-4, 3, 43)
    counts = np.random.default_rng(1).poisson(1.5, (10, 6)) * (np.arange(10)[:, None] % 3)

    def model():
        with numpyro.plate("subjects", 10):
            rate = numpyro.sample("rate", dist.LogNormal(-0.5, 0.8))
            x = latent_sde(
                "x", LinearDrift(-rate[:, None, None]), 1.0, dist.Normal(jnp.zeros(1), 1.0), TIMES
            )
            observe("y", dist.Poisson(jnp.exp(x[..., 0])).to_event(1), counts)

    def likelihoods(rate):
        move = stats.norm.pdf(
            states, np.exp(-rate) * states[:, None], np.sqrt(-np.expm1(-2 * rate) / (2 * rate))
        )
        mass = stats.norm.pdf(states) * 0.1
        for t in range(6):
            mass = (mass @ move * 0.1 if t else mass) * stats.poisson.pmf(
                counts[:, t, None], np.exp(states)
            )
        return mass.sum(1)

    joint = np.array([likelihoods(np.exp(log)) * stats.norm.pdf(log, -0.5, 0.8) for log in logs])
    result, weights = run(SING(model)), joint / joint.sum(0)
    assert_allclose(
        result.log_evidence, np.log(joint.sum(0) * (logs[1] - logs[0])).sum(), atol=0.15
    )
    mean = logs @ weights
    draws = np.log(result.sample_posterior(KEY, 400)["rate"])
    assert_gaussian(
        draws[..., None], mean[:, None], (logs**2 @ weights - mean**2)[:, None, None], 0.2
    )


@pytest.mark.slow
def test_a_param_scale_of_global_weights_has_the_marginal_likelihood():
    random, times = np.random.default_rng(2), np.arange(30.0)
    design, noise = (
        random.normal(size=(30, 4)),
        0.64 * np.exp(-0.5 * abs(times[:, None] - times)) + 0.16 * np.eye(30),
    )
    y = random.multivariate_normal(design @ [0.5, -0.3, 0.2, 0.0], noise)

    def model():
        scale = numpyro.param("scale", 1.0, constraint=constraints.positive)
        weights = numpyro.sample("weights", dist.Normal(0.0, scale).expand([4]).to_event(1))
        x = latent_sde("x", LinearDrift(-0.5), 0.8, dist.Normal(jnp.zeros(1), 0.8), times)
        observe("y", dist.Normal(design @ weights + x[:, 0], 0.4), y)

    logs = np.array(
        [stats.multivariate_normal(cov=noise + s**2 * design @ design.T).logpdf(y) for s in GRID]
    )
    result, best = run(SING(model)), logs.argmax()
    assert_allclose(result.params["scale"], GRID[best], atol=0.005)
    assert_allclose(result.log_evidence, logs[best], atol=0.05)
    bend = np.diff(logs[best - 1 : best + 2], 2)[0] / (GRID[1] - GRID[0]) ** 2
    assert_allclose(result.standard_errors["scale"], (-bend) ** -0.5, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("cohort", cohorts.COHORTS[:3], ids=lambda own: own.prior)
def test_effects_that_are_not_normal_are_corrected_to_a_grid_filter(cohort):
    result, shift, error = cohorts.measure(SING(cohorts.make_model(cohort)), cohort, 0)
    assert result.diagnostics.status == "corrected"
    assert shift < 0.25 and error < 0.3
