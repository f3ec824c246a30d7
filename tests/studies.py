"""Studies of several subjects with ragged times, gaps and random effects, and their oracles."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from tests import kalman
from tests.fitted import A, G, R, run

SIZE = 8


def gaussian_model(times, lengths, baseline, y, z, max_step=None):
    with numpyro.plate("subjects", len(times)):
        level = numpyro.sample("level", dist.Normal(0.5, 1.5))
        push = numpyro.sample("push", dist.Normal(0.0, 0.7))
        observe("baseline", dist.Normal(level, 2.0), baseline)
        first = dist.Normal(push[:, None] * jnp.ones(2), jnp.array([1.0, 0.0]))
        options = {"forcing": push[:, None, None] * jnp.ones(2), "max_step": max_step}
        x = latent_sde("x", LinearDrift(A), G, first, times, lengths=lengths, **options)
        observe("y", dist.MultivariateNormal(x + level[:, None, None], R).to_event(1), y)
        observe("z", dist.LogNormal(x[..., 0] - x[..., 1], 0.2).to_event(1), z)


def dense_law(times):
    """The mean and covariance of one subject's baseline, then each time's y and log z, then x."""
    size = len(times)
    noises = iter(np.eye(5 + 5 * size)[1:])
    one = np.eye(5 + 5 * size)[0]

    def normal(covariance):
        return np.linalg.cholesky(covariance) @ [next(noises) for _ in covariance]

    level, push = 0.5 * one + 1.5 * next(noises), 0.7 * next(noises)
    data, x, states = [level + 2 * next(noises)], np.array([push + next(noises), push]), []
    for t in range(size):
        if t:
            F, c, Q = kalman.discretize(A, np.ones(2), G, times[t] - times[t - 1])
            x = F @ x + c[:, None] * push + normal(Q)
        data += [*(x + level + normal(R)), x[0] - x[1] + 0.2 * next(noises)]
        states += list(x)
    rows = np.array(data + states)
    return rows[:, 0], rows[:, 1:] @ rows[:, 1:].T


def given(law, values, known, wanted):
    """The mean and covariance of the ``wanted`` numbers, given those ``known`` that are present."""
    (mean, covariance), known = law, [i for i in known if np.isfinite(values[i])]
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[np.ix_(known, wanted)]).T
    spread = covariance[np.ix_(wanted, wanted)] - gain @ covariance[np.ix_(known, wanted)]
    return mean[wanted] + gain @ (values[known] - mean[known]), spread


def as_vector(baseline, y, z):
    """One subject's numbers in the order of ``dense_law``, along the last axis."""
    rows = np.concatenate([y, z[..., None]], -1)
    return np.concatenate([baseline[..., None], rows.reshape(*rows.shape[:-2], -1)], -1)


def gaussian_data(subjects, seed=0):
    random = np.random.default_rng(seed)
    times = np.cumsum(random.uniform(0.2, 1.0, (subjects, SIZE)), 1)
    lengths, data = np.resize([SIZE, 5, 1, 7], subjects), np.full((subjects, 1 + 3 * SIZE), np.nan)
    for own, row, length in zip(data, times, lengths, strict=True):
        own[: 1 + 3 * length] = random.multivariate_normal(*dense_law(row[:length]))[
            : 1 + 3 * length
        ]
    data[random.random(data.shape) < 0.2] = data[0, 7:13] = np.nan
    rows = data[:, 1:].reshape(subjects, SIZE, 3)
    return times, lengths, data[:, 0], rows[..., :2], np.exp(rows[..., 2])


@functools.cache
def gaussian_fit(subjects, max_step=None):
    with jax.enable_x64(True):
        return run(SING(gaussian_model, max_step=max_step), *gaussian_data(subjects))


STATES, EFFECTS = np.linspace(-5, 5, 201), np.linspace(-4, 4, 101)
RATES = np.exp(1.5 + STATES + EFFECTS[:, None])


def count_model(times, lengths, y):
    with numpyro.plate("subjects", len(times)):
        level = numpyro.sample("level", dist.Normal(0.0, 0.8))
        x = latent_sde(
            "x", LinearDrift(-0.4), 0.6, dist.Normal(jnp.zeros(1), 0.7), times, lengths=lengths
        )
        observe("y", dist.Poisson(jnp.exp(1.5 + level[:, None] + x[..., 0])).to_event(1), y)


def count_data(subjects, seed=0):
    random = np.random.default_rng(seed)
    times, lengths = (
        np.cumsum(random.uniform(0.3, 1.0, (subjects, SIZE)), 1),
        np.resize([SIZE, 6, 3], subjects),
    )
    x = [
        random.multivariate_normal(0 * t, 0.45 * np.exp(-0.4 * abs(t - t[:, None])) + 0.64)
        for t in times
    ]
    y = 1.0 * random.poisson(np.exp(1.5 + np.array(x)))
    y[(random.random(y.shape) < 0.15) | (np.arange(SIZE) >= lengths[:, None])] = np.nan
    return times, lengths, y


def grid_posterior(times, y, known, time):
    """The ``(effects, states)`` masses at one ``time``, given the counts that are flagged."""
    decays = np.exp(-0.4 * np.diff(times))
    moves = [
        stats.norm.pdf(STATES, a * STATES[:, None], np.sqrt(0.45 * (1 - a * a))) for a in decays
    ]
    seen = [
        stats.poisson.pmf(c, RATES) if k and c == c else 1.0 for c, k in zip(y, known, strict=True)
    ]
    mass, later = (
        np.outer(stats.norm.pdf(EFFECTS, 0, 0.8), stats.norm.pdf(STATES, 0, 0.7)) * seen[0],
        1.0,
    )
    for t in range(1, time + 1):
        mass = mass @ moves[t - 1] * seen[t]
    for t in range(len(times) - 1, time, -1):
        later = (np.ones_like(mass) * later * seen[t]) @ moves[t - 1].T
    return mass * later / np.sum(mass * later)


@functools.cache
def count_fit(subjects):
    with jax.enable_x64(True):
        return run(SING(count_model), *count_data(subjects))
