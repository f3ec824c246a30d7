"""Small linear models with Kalman oracles, each compiled and fitted once for all tests."""

import collections
import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.testing import assert_allclose

from numpyro_sing import SING, LinearDrift, latent_sde, observe, stack_trials
from tests import kalman

KEY = jax.random.key(0)
A = np.array([[-0.3, 1.0], [-1.0, -0.5]])
G = np.array([[0.6, 0.0], [0.2, 0.4]])
R = np.array([[0.3, 0.1], [0.1, 0.2]])


def run(sing, *args, **kwargs):
    return sing.run(KEY, 200, *args, progress_bar=False, **kwargs)


@contextlib.contextmanager
def compilations():
    found = collections.Counter()

    def record(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            found[fun_name] += 1

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def ragged_model(times, lengths, forcing, data=None):
    initial = dist.Normal(jnp.zeros(2), 1.0)
    with numpyro.plate("trials", len(times)):
        x = latent_sde("x", LinearDrift(A), G, initial, times, forcing=forcing, lengths=lengths)
        observe("y", dist.MultivariateNormal(x, R).to_event(1), data)


def ragged_trials():
    """Times, forcing and data of four trials: with gaps, short, of one point, and unobserved."""
    random = np.random.default_rng(0)
    times = [np.cumsum(random.uniform(0.2, 1.0, size)) for size in (9, 5, 1, 3)]
    forcing, data = ([random.normal(size=(len(t), 2)) for t in times] for _ in range(2))
    data[0][2, 0] = data[0][5] = data[1][4, 1] = data[3][:] = np.nan
    return times, forcing, data


def ragged_args():
    (times, lengths), (forcing, _), (data, _) = map(stack_trials, ragged_trials())
    return times, lengths, forcing, data


def ragged_oracle(times, forcing, data):
    steps = kalman.discretize(A, forcing[:-1], G, np.diff(times))
    return kalman.smooth(np.zeros(2), np.eye(2), *steps, np.eye(2), 0.0, R, data)


def level_model(times, data=None):
    """A path that reverts to a sampled level, seen through noise of a fitted size."""
    level = numpyro.sample("level", dist.Normal(0.0, 2.0))
    noise = numpyro.param("noise", 1.0, constraint=dist.constraints.positive)
    x = latent_sde("x", LinearDrift(-0.5, 0.5 * level), 0.4, dist.Normal(jnp.zeros(1)), times)
    numpyro.deterministic("excess", x[:, 0] - level)
    observe("y", dist.Normal(x[:, 0], noise), data)


LEVEL_ARGS = (
    np.array([0.0, 0.5, 1.0, 2.0, 2.5, 3.0, 4.5, 5.0]),
    np.array([0.2, 1.4, 0.3, 1.9, np.nan, 0.8, 2.3, 1.1]),
)


def level_oracle(times, data, noise, level=(0.0, 2.0)):
    """The joint posterior of the path and the level, as two states."""
    steps = kalman.discretize([[-0.5, 0.5], [0.0, 0.0]], 0.0, [[0.4], [0.0]], np.diff(times))
    first = [0.0, level[0]], np.diag([1.0, level[1] ** 2])
    return kalman.smooth(*first, *steps, [[1.0, 0.0]], 0.0, noise**2, data[:, None])


@functools.cache
def ragged():
    with jax.enable_x64(True):
        sing = SING(ragged_model)
        return sing, run(sing, *ragged_args())


@functools.cache
def level():
    with jax.enable_x64(True):
        sing = SING(level_model)
        return sing, run(sing, *LEVEL_ARGS)


def assert_gaussian(draws, mean, covariance, tolerance):
    """Whitened by the oracle, ``(S, ..., D)`` draws have zero mean and unit covariance."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.asarray(draws) - mean)[..., None])
    assert_allclose(white.mean(0), 0, atol=tolerance)
    second = np.mean(white * np.swapaxes(white, -1, -2), 0)
    assert_allclose(second - np.eye(second.shape[-1]), 0, atol=1.5 * tolerance)
