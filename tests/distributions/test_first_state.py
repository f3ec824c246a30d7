"""A first state whose law is wider than `support`, under each way of reading a model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import potential_energy
from scipy import special, stats

from numpyro_sing import SING, LatentSDE, LatentSDEReparam, latent_sde, observe
from tests.fitted import KEY, run

TIMES = np.array([0.0, 0.2])
# The law of the first state, `support`, the same law in SciPy, and the range that is left.
CASES = {
    "above the interval": (
        lambda: dist.LogNormal(np.full(1, -0.2), 0.5),
        constraints.unit_interval,
        stats.lognorm(0.5, scale=np.exp(-0.2)),
        (0, 1),
    ),
    "mostly negative": (
        lambda: dist.Normal(np.full(1, -2.0), 1.0),
        constraints.positive,
        stats.norm(-2),
        (0, np.inf),
    ),
    "overlapping": (
        lambda: dist.Uniform(np.full(1, 0.5), 3.0),
        constraints.interval(-1, 2),
        stats.uniform(0.5, 2.5),
        (0.5, 2),
    ),
    "from opposite sides": (
        lambda: dist.Exponential(np.ones(1)),
        constraints.less_than(1.5),
        stats.expon(),
        (0, 1.5),
    ),
}


def path_model(initial, support):
    return latent_sde("x", lambda x, t: 0 * x, 1e-3, initial(), TIMES[:1], support=support)


def non_centred(model):
    return numpyro.handlers.reparam(model, {"x": LatentSDEReparam()})


@pytest.mark.parametrize("case", CASES)
def test_a_samplers_density_is_the_part_of_the_law_inside_the_support(case):
    initial, support, law, (low, high) = CASES[case]
    noise = {"x_noise": np.zeros((0, 1))}

    def mass(model, site):
        free = np.linspace(-25, 25, 2001)[:, None]
        energy = jax.vmap(lambda z: potential_energy(model, (initial, support), {}, site(z)))
        return np.exp(-jax.jit(energy)(free)).sum() * 0.025

    plain = mass(path_model, lambda z: {"x": z[None]})
    other = mass(non_centred(path_model), lambda z: {"x_initial": z} | noise)
    assert_allclose([plain, other], law.cdf(high) - law.cdf(low), rtol=1e-4)


@pytest.mark.parametrize("case", ["above the interval", "mostly negative"])
def test_simulations_follow_the_part_of_the_law_inside_the_support(case):
    initial, support, law, (low, high) = CASES[case]
    for model in (path_model, non_centred(path_model)):
        first = Predictive(model, num_samples=2000)(KEY, initial, support)["x"][:, 0, 0]
        places = (law.cdf(first) - law.cdf(low)) / (law.cdf(high) - law.cdf(low))
        assert stats.kstest(places, "uniform").pvalue > 1e-3


def test_many_states_centred_on_their_bound_are_all_drawn_and_have_gradients():
    def total(loc):
        first = dist.Normal(jnp.full(20, loc), 1.0)
        law = LatentSDE(lambda x, t: -x, lambda x, t: x, first, TIMES, support=constraints.positive)
        return law.sample(KEY, (200,))[:, 0].mean()

    mean, slope = jax.jit(jax.value_and_grad(total))(0.0)
    assert_allclose(mean, np.sqrt(2 / np.pi), atol=0.04)
    assert np.isfinite(slope)


def test_a_law_that_misses_the_support_is_refused():
    first = dist.Normal(np.full(1, -50.0), 1.0)
    with pytest.raises(ValueError, match="draws of `initial` lay inside `support`"):
        LatentSDE(lambda x, t: -x, 0.1, first, TIMES, support=constraints.positive).sample(KEY)


@pytest.mark.slow
def test_sing_and_both_samplers_agree_with_quadrature_when_the_cut_depends_on_a_parameter():
    def model():
        loc = numpyro.sample("loc", dist.Normal(0.0, 1.0))
        first = dist.Normal(
            jnp.stack([loc, jax.nn.sigmoid(loc)]), np.array([0.7, 0.0]), validate_args=False
        )
        noise = lambda x, t: 0.3 * x * (1 - x)  # noqa: E731
        x = latent_sde(
            "x", lambda x, t: 0 * x, noise, first, TIMES, support=constraints.unit_interval
        )
        observe("y", dist.Normal(x[0, 0], 0.3), 0.9)

    loc, x = np.linspace(-6, 6, 601)[:, None], (np.arange(1000) + 0.5) / 1000
    logs = stats.norm.logpdf(loc) + stats.norm.logpdf(x, loc, 0.7)
    logs = logs + stats.norm.logpdf(0.9, x, 0.3)
    weights = special.softmax(logs)
    expected = [np.sum(weights * loc), np.sum(weights * x)]

    result = run(SING(model))
    assert_allclose(result.log_evidence, special.logsumexp(logs) + np.log(0.02e-3), atol=0.1)
    each = [result.sample_posterior(KEY, 2000)]
    for own in (model, non_centred(model)):
        mcmc = MCMC(NUTS(own), num_warmup=500, num_samples=3000, progress_bar=False)
        mcmc.run(KEY)
        each.append(mcmc.get_samples())
    for draws in each:
        assert_allclose(draws["loc"].mean(), expected[0], atol=0.1)
        assert_allclose(draws["x"][:, 0, 0].mean(), expected[1], atol=0.03)
