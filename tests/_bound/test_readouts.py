"""Expectations by entry, beside a fine rule over the whole state and closed forms in NumPy."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, xlogy

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from numpyro_sing._bound import Rule, evaluate, slope
from tests.fitted import KEY, run

RANDOM = np.random.default_rng(0)
B, T, N = 3, 6, 5
LENGTHS, INDEX = np.array([6, 4, 6]), np.array([0, 2, 2, 3])
COUNTS = RANDOM.poisson(1.0, (B, T, N)).astype(float)
COUNTS[0, 1, 2] = COUNTS[1, 4:] = np.nan
EXPOSURE = np.where(COUNTS == 0, RANDOM.integers(0, 2, (B, T, N)), RANDOM.uniform(1, 2, (B, T, N)))
SCALES = RANDOM.uniform(0.5, 1.5, (B, T, N, 1))


@jax.custom_vjp
def rate_with_its_own_rule(value):
    return jnp.exp(jax.lax.stop_gradient(value))


rate_with_its_own_rule.defvjp(lambda v: (jnp.exp(v),) * 2, lambda rate, by: (rate * by,))


def counts(rate, data=COUNTS):
    observe("y", dist.Poisson(rate), data)


def masked(x, c, a):
    with numpyro.handlers.mask(mask=np.arange(N) > 1):
        counts(jnp.exp(x @ c.T))


def two_sites(x, c, a):
    counts(jnp.exp(x @ c.T))
    observe("z", dist.Bernoulli(logits=a * x[..., 0]), np.minimum(COUNTS[..., 0], 1))


LIKELIHOODS = {
    "analytic": {
        "offset": lambda x, c, a: counts(jnp.exp(x @ c.T + a)),
        "exposure": lambda x, c, a: counts(EXPOSURE * jnp.exp(a * (x @ c.T)) / 2),
        "masked": masked,
        "transposed": lambda x, c, a: counts(
            jnp.exp(jnp.einsum("nd,btd->nbt", c, x)), COUNTS.transpose(2, 0, 1)
        ),
        "by trial": lambda x, c, a: counts(jnp.exp(x @ (SCALES[:, 0] * c).mT)),
        "by time": lambda x, c, a: counts(jnp.exp(jnp.sum(SCALES * c * x[..., None, :], -1))),
        "indexed": lambda x, c, a: counts(jnp.exp((2 * x[:, INDEX] + a) @ c.T), COUNTS[:, :4]),
        "indexed later": lambda x, c, a: counts(jnp.exp((x @ c.T)[:, INDEX]), COUNTS[:, :4]),
        "selected": lambda x, c, a: counts(jnp.exp(np.eye(T)[INDEX] @ x), COUNTS[:, :4, :2]),
        "mixed": lambda x, c, a: counts(jnp.exp(x @ c.T @ (np.tri(N) / 2))),
        "one state": lambda x, c, a: counts(jnp.exp(x[..., 1:] * c[:, 0])),
        "jitted": lambda x, c, a: counts(jax.jit(lambda x: jnp.exp(x @ c.T))(x)),
        "zero loadings": lambda x, c, a: counts(jnp.exp(x @ (c - c.at[0].set(0)).T)),
    },
    "gauss_hermite": {
        "baseline": lambda x, c, a: counts(a + jnp.exp(x @ c.T)),
        "softplus": lambda x, c, a: counts(jax.nn.softplus(x @ c.T)),
        "own rule": lambda x, c, a: counts(rate_with_its_own_rule(x @ c.T)),
        "negative binomial": lambda x, c, a: observe(
            "y", dist.NegativeBinomial2(jnp.exp(x @ c.T), 1 / a), COUNTS
        ),
        "missing covariate": lambda x, c, a: counts(1 + jnp.exp(x @ c.T) * (0 * COUNTS + 2)),
        "two sites": two_sites,
    },
    None: {
        "normalised": lambda x, c, a: counts(jax.nn.softmax(x @ c.T)),
        "sum of rates": lambda x, c, a: counts(jnp.exp(x) @ c.T**2),
        "mean and scale": lambda x, c, a: observe(
            "y", dist.Normal(x @ c.T, jnp.exp(x[..., :1] / 9)), COUNTS
        ),
    },
}


def model(likelihood):
    c = numpyro.param("c", np.random.default_rng(1).normal(0, 0.3, (N, 2)))
    first, drift = dist.Normal(jnp.zeros((B, 2)), 0.7), LinearDrift(np.array([[-1, 2], [0, -1.0]]))
    x = latent_sde("x", drift, 1.0, first, 0.3 * np.arange(T), lengths=LENGTHS)
    likelihood(x, c, numpyro.param("a", 0.4))


evaluated = jax.jit(partial(evaluate, gradient=True))


def prepared(likelihood):
    return SING(model)._engine.prepare(KEY, (likelihood,), {})


@pytest.fixture(scope="module")
def chains():
    with jax.enable_x64(True):
        return SING(model).init(KEY, LIKELIHOODS["analytic"]["offset"]).chains


QUICK = ("indexed", "missing covariate")


@pytest.mark.medium
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(kind, name, marks=() if name in QUICK else pytest.mark.slow)
        for kind in ("analytic", "gauss_hermite")
        for name in LIKELIHOODS[kind]
        if name != "exposure"
    ],
)
def test_the_bound_and_its_derivatives_are_those_of_a_fine_rule(kind, name, chains):
    problem, survey, *_ = prepared(LIKELIHOODS[kind][name])
    (path,), found = problem.structure.paths, []
    assert (path.rule.kind, path.rule.by_entry) == (kind, True)
    fine = replace(problem.structure, paths=(path._replace(rule=Rule("gauss_hermite", 2, 14)),))
    for own in (problem, problem.replace(structure=fine)):
        found.append(
            jax.tree.leaves(
                (evaluated(own, survey.values, chains), slope(own, survey.values, chains, {}))
            )
        )
    for pair in zip(*found, strict=True):
        assert np.isfinite(pair).all()
        assert_allclose(*pair, atol=1e-8 if kind == "analytic" else 1e-4)


@pytest.mark.parametrize("name", LIKELIHOODS[None])
def test_an_entry_that_reads_several_values_is_no_readout(name):
    assert not prepared(LIKELIHOODS[None][name]).problem.structure.paths[0].rule.by_entry


@pytest.mark.medium
def test_exposures_of_zero(chains):
    problem, survey, *_ = prepared(LIKELIHOODS["analytic"]["exposure"])
    bare = prepared(lambda x, c, a: None).problem
    own, prior = (evaluated(p, survey.values, chains) for p in (problem, bare))
    c, chain, seen = 0.4 * survey.values["c"], chains["x"], ~np.isnan(COUNTS)
    at_mean = EXPOSURE / 2 * np.exp(chain.mean @ c.T)
    rates = seen * at_mean * np.exp(np.einsum("nd,btde,ne->btn", c, chain.covariance, c) / 2)
    assert_allclose(
        own.total - prior.total,
        np.nansum(xlogy(COUNTS, np.array(at_mean)) - rates - gammaln(COUNTS + 1)),
    )
    added = jax.tree.map(np.subtract, own.targets["x"], prior.targets["x"])
    assert_allclose(added.gradient, np.nan_to_num(COUNTS - rates) @ c, atol=1e-10)
    assert_allclose(added.diag, np.einsum("btn,nd,ne->btde", rates, c, c), atol=1e-10)


@pytest.mark.slow
def test_a_fit_keeps_its_rule_when_it_is_loaded(tmp_path):
    def fixed():
        x = latent_sde(
            "x", LinearDrift(-jnp.eye(4)), 1.0, dist.Normal(jnp.zeros(4)), np.arange(6.0)
        )
        counts(jnp.exp(x @ jnp.ones((4, N)) / 3), COUNTS[0])

    for options in ({}, {"expectation": "cubature"}):  # the rule of a release before readouts
        (result := run(SING(fixed, num_particles=0, **options))).save(tmp_path / "fit")
        loaded = SING(fixed).load(tmp_path / "fit")
        assert loaded.state.structure.rules() == result.state.structure.rules()
        assert loaded.state.structure.paths[0].rule.by_entry == (not options)
