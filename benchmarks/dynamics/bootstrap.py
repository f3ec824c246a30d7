"""A bootstrap particle filter, and importance sampling on top of it. It uses nothing of SING."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy import special, stats


def bootstrap_filter(first, advance, log_likelihood, rows, count):
    """A compiled function of parameters and a key, which estimates the log-likelihood.

    ``first(p, key, count)`` draws states. ``advance(p, x, key, row)`` moves them to the next
    observation, and ``log_likelihood(p, x, row)`` weighs them there.
    """

    @jax.jit
    def run(p, key):
        def step(x, scanned):
            key, row = scanned
            move_key, offset_key = jax.random.split(key)
            x = advance(p, x, move_key, row)
            logs = log_likelihood(p, x, row)
            logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
            ends = count * jnp.cumsum(jax.nn.softmax(logs)) + jax.random.uniform(offset_key)
            chosen = jnp.cumsum(jnp.zeros(count, int).at[ends[:-1].astype(int)].add(1))
            return jax.tree.map(lambda a: a[chosen], x), logsumexp(logs) - np.log(count)

        keys = jax.random.split(key, len(jax.tree.leaves(rows)[0]) + 1)
        return jax.lax.scan(step, first(p, keys[0], count), (keys[1:], rows))[1].sum()

    return run


def importance_sample(log_density, mean, covariance, count):
    """The mean, sd, log integral and effective size, from a wide Student-t about ``mean``."""
    proposal = stats.multivariate_t(mean, 1.5 * covariance, df=5, seed=0)
    draws = proposal.rvs(count).reshape(count, -1)
    logs = [float(log_density(draw, jax.random.key(i))) for i, draw in enumerate(draws)]
    logs = np.nan_to_num(logs, nan=-np.inf) - proposal.logpdf(draws)
    weights = special.softmax(logs)
    centre = weights @ draws
    spread = np.sqrt(weights @ (draws - centre) ** 2)
    return centre, spread, special.logsumexp(logs) - np.log(count), 1 / np.sum(weights**2)
