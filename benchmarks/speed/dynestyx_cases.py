"""Smoothing one series with dynestyx and with SING, scored against an exact smoother.

The state is an Ornstein-Uhlenbeck process with known parameters, seen through Gaussian noise or
Poisson counts. Both packages run in float64, and their first call is timed, compilation included.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from scipy import stats

from benchmarks import exact
from numpyro_sing import SING, LinearDrift, latent_sde, observe

SIZE, RATE, NOISE = 1000, 0.05, 0.5
GAIN = np.exp(-RATE)
KICK = np.sqrt(1 - GAIN**2)  # the stationary variance is one
STATES = np.linspace(-6, 6, 601)


def _series(counts):
    jax.config.update("jax_enable_x64", True)
    rng, x = np.random.default_rng(0), np.zeros(SIZE)
    for i in range(1, SIZE):
        x[i] = GAIN * x[i - 1] + KICK * rng.normal()
    y = rng.poisson(np.exp(x)) if counts else rng.normal(x, NOISE)
    return np.arange(float(SIZE)), 1.0 * y[:, None]


def _scored(smooth, y, counts):
    seconds = []
    for _ in range(2):
        begun = time.perf_counter()
        mean, evidence = jax.device_get(smooth())
        seconds.append(time.perf_counter() - begun)
    seen = stats.poisson.pmf(y, np.exp(STATES)) if counts else stats.norm.pdf(y, STATES, NOISE)
    marginals, truth = exact.smooth(STATES, GAIN * STATES, KICK, seen)
    centre, spread = exact.moments(marginals, STATES)
    error = np.sqrt(np.mean(((np.ravel(mean) - centre) / spread) ** 2))
    note = f"means off by {error:.3f} sd, log p(y) by {evidence - truth:+.2f}"
    return seconds[0], f"{note}; second call {seconds[1]:.3f} s"


def sing_smoother(counts):
    def model(times, y):
        initial = dist.Normal(jnp.zeros(1), 1.0)
        x = latent_sde("x", LinearDrift(-RATE), np.sqrt(2 * RATE), initial, times)
        observe("y", dist.Poisson(jnp.exp(x)) if counts else dist.Normal(x, NOISE), y)

    (times, y), sing, key = _series(counts), SING(model), jax.random.key(0)

    def smooth():
        result = sing.run(key, 100, times, y, progress_bar=False)
        return result.paths["x"].mean, result.log_evidence

    return _scored(smooth, y, counts)


def dynestyx_smoother(counts):
    """Its Kalman smoother, or its particle smoother with the default 1,000 particles."""
    import dynestyx as dsx
    from dynestyx.inference.configs.smoother import KFSmootherConfig, PFSmootherConfig

    (times, y), eye = _series(counts), np.eye(1)

    def dynamics():
        if not counts:
            matrices = (jnp.asarray(value * eye) for value in (GAIN, KICK**2, 1.0, NOISE**2))
            return dsx.LTI_discrete(*matrices)
        return dsx.DynamicalModel(
            dist.MultivariateNormal(jnp.zeros(1), jnp.eye(1)),
            lambda x, u, t_now, t_next: dist.Normal(GAIN * x, KICK).to_event(1),
            lambda x, u, t: dist.Poisson(jnp.exp(x)).to_event(1),
        )

    @jax.jit
    def smooth(times, y):
        config = PFSmootherConfig if counts else KFSmootherConfig
        with handlers.seed(rng_seed=0), handlers.trace() as sites:
            with dsx.Smoother(config(record_smoothed_states_mean=True)):
                dsx.sample("x", dynamics(), obs_times=times, obs_values=y)
        return sites["x_smoothed_states_mean"]["value"], sites["x_marginal_loglik"]["value"]

    return _scored(lambda: smooth(times, y), y, counts)
