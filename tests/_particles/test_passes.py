"""Noise in proportion to a state that spans decades, where the linearisation can run away."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from benchmarks.dynamics.bootstrap import bootstrap_filter
from numpyro_sing import SING, latent_sde, observe
from numpyro_sing._particles import Filters, Reference, Tuning, pooled

MONTHS, STEPS, FIRST = 72, 10, (1000.0, 0.0)


def drift(x, t):
    return jnp.array([(1.5 * jnp.sin(np.pi * t / 6) - 0.3 - x[0] / 1e5) * x[0] + 20, 0.1 * x[0]])


def noise(x, t):
    return jnp.array([[0.7 * x[0]], [0 * x[0]]])


def reported(deaths):
    return dist.Normal(jnp.maximum(deaths, 1.0), 0.23 * jnp.maximum(deaths, 1.0))


def advance(x, key, month):
    def step(x, scanned):
        t, kick = scanned
        return x + drift(x, t) / STEPS + noise(x, t)[:, 0] * kick / STEPS**0.5, None

    scanned = month + np.arange(STEPS) / STEPS, jax.random.normal(key, (STEPS,))
    return jax.lax.scan(step, x.at[1].set(0.0), scanned)[0]


def model(y):
    first, times = dist.Delta(jnp.array(FIRST)), np.arange(MONTHS + 1.0)
    x = latent_sde("x", drift, noise, first, times, max_step=1 / STEPS, accumulate=(1,))
    observe("y", reported(x[1:, 1]), y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_sing.ApproximationWarning", "ignore:.*converge")
def test_passes_that_run_away_are_dropped_and_the_filter_has_the_bootstrap_likelihood():
    months, keys = np.arange(float(MONTHS)), jax.random.split(jax.random.key(0), MONTHS)
    deaths = jax.lax.scan(lambda x, own: (advance(x, *own),) * 2, jnp.array(FIRST), (keys, months))
    y, count = np.asarray(reported(deaths[1][:, 1]).sample(jax.random.key(1))), 20_000
    oracle = bootstrap_filter(
        lambda *_: jnp.tile(jnp.array(FIRST), (count, 1)),
        lambda _, x, key, row: jax.vmap(advance, (0, 0, None))(
            x, jax.random.split(key, count), row[0]
        ),
        lambda _, x, row: reported(x[:, 1]).log_prob(row[1]),
        (months, y),
        count,
    )
    exact = logsumexp([oracle(None, key) for key in keys[:8]]) - np.log(8)
    fit = SING(model, num_particles=0).run(jax.random.key(2), 3, y, progress_bar=False)._fit
    near = Reference.of(fit.chains)
    wide = near._replace(covariances={name: 16 * own for name, own in near.covariances.items()})
    filters = Filters(fit.problem, Tuning(1024, 3.0), wide).moved({}, {}, np.random.default_rng(0))
    runs = filters.run({}, 32, 0)
    assert_allclose(filters.reference.means["x_grid"], near.means["x_grid"])
    assert_allclose(pooled(runs)[0], exact, atol=0.4)
