"""Every kind of random key that this JAX has, in every call that takes one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from numpyro_sing._jax import as_key, key_bits

KINDS = jax.config.meta["jax_default_prng_impl"][2]["enum_values"]
TIMES, COUNTS = np.arange(6.0), np.array([3, 5, 2, 8, 6, 4])


def keys(kind, seed):
    typed = jax.random.key(seed, impl=kind)
    return typed, jax.random.key_data(typed)


@pytest.mark.parametrize("kind", KINDS)
def test_each_seed_of_each_kind_gives_its_own_bits(kind):
    for convert in (lambda key: jax.random.key_data(as_key(key)), jax.jit(key_bits)):
        typed, raw = (np.array([convert(keys(kind, s)[i]) for s in range(8)]) for i in range(2))
        assert_array_equal(typed, raw)
        assert np.unique(typed, axis=0).shape == (8, 2)


def model(times, counts=None):
    level = numpyro.sample("level", dist.Normal(1.0, 1.0))
    x = latent_sde("x", LinearDrift(-1.0), 0.5, dist.Normal(jnp.zeros(1), 0.5), times)
    observe("y", dist.Poisson(jnp.exp(level + x[:, 0])), counts)


def means(sing, key):
    """JAX draws Poisson counts from its default kind of key alone."""
    result = sing.run(key, 100, TIMES, COUNTS, progress_bar=False)
    later = result.forecast(key, np.array([6.0]), 1000)
    typed = key if key.ndim == 0 else jax.random.wrap_key_data(key)

    def guided(key):  # NumPyro's own Predictive takes only the default kind
        guide = handlers.seed(handlers.substitute(sing.guide, result.params), key)
        return handlers.trace(guide).get_trace(TIMES, COUNTS)["level"]["value"]

    found = [
        result.log_evidence,
        result.sample_posterior(key, 1000)["level"],
        result.filtered(key)["x"].mean,
        result.log_predictive(key)["y"],
        np.log(result.expected(key)["y"]),
        np.log(np.mean(result.predict(key, 1000)["y"][:, 1:])),
        later["x"],
        np.log(np.mean(result.to_arviz(key, 1000).posterior_predictive["y"].values)),
        jax.jit(jax.vmap(guided))(jax.random.split(typed, 1000)),
    ]
    assert np.abs(result.residuals(key)["y"]).max() < 3
    return [np.mean(own) for own in found]


@functools.cache
def usual():
    return (sing := SING(model)), means(sing, jax.random.key(0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_call_takes_every_kind_of_key(kind):
    sing, expected = usual()
    assert_allclose(means(sing, keys(kind, 1)[0]), expected, atol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbg", KINDS[-2]])
def test_the_default_kind_may_be_another_and_its_keys_raw(kind):
    expected = usual()[1]
    with jax.default_prng_impl(kind):
        assert_allclose(means(SING(model), jax.random.PRNGKey(1)), expected, atol=0.12)
