"""One-state models whose exact posterior a filter on a grid of states can compute.

Each is an Euler chain. Priors are independent normals on the logs of positive parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_sing import latent_sde, observe, time_grid


class Case(NamedTuple):
    """The functions take the parameters as a dict, and work on arrays of states."""

    priors: dict[str, tuple[float, float]]
    truth: tuple[float, ...]
    drift: Callable
    noise: Callable
    likelihood: Callable
    first: tuple[float, float]
    step: float
    times: np.ndarray  # of simulated observations
    states: np.ndarray  # the grid filter's
    noise_varies: bool = False


CASES = {
    "double_well": Case(
        {"log_a": (0.0, 1.0), "log_sigma": (-0.5, 1.0)},
        (1.0, 0.0),
        lambda p, x: jnp.exp(p["log_a"]) * (x - x**3),
        lambda p, x: jnp.exp(p["log_sigma"]),
        lambda p, x: dist.Normal(x, 0.5),
        (0.0, 1.0),
        0.05,
        0.25 * np.arange(200),
        np.linspace(-3.5, 3.5, 141),
    ),
    "binary": Case(
        {"log_k": (-2.0, 0.7), "log_sigma": (0.0, 1.0), "c": (0.0, 2.0)},
        (-1.6, 0.5, 0.0),
        lambda p, x: -jnp.exp(p["log_k"]) * x,
        lambda p, x: jnp.exp(p["log_sigma"]),
        lambda p, x: dist.Bernoulli(logits=p["c"] + x),
        (0.0, 2.0),
        1.0,
        np.arange(1000.0),
        np.linspace(-25, 25, 151),
    ),
    "heavy_tails": Case(
        {"log_sigma": (0.0, 1.0), "log_s": (0.0, 1.0)},
        (0.0, -0.8),
        lambda p, x: -0.1 * x,
        lambda p, x: jnp.exp(p["log_sigma"]),
        lambda p, x: dist.StudentT(2.0, x, jnp.exp(p["log_s"])),
        (0.0, 2.0),
        1.0,
        np.arange(400.0),
        np.linspace(-12, 12, 241),
    ),
    "great_tit": Case(
        {"log_r": (0.0, 0.7), "log_K": (5.3, 0.5), "log_sigma": (-1.0, 0.7)},
        (0.3, 5.35, -0.85),
        lambda p, x: jnp.exp(p["log_r"]) * x * (1 - x / jnp.exp(p["log_K"])),
        lambda p, x: jnp.exp(p["log_sigma"]) * x,
        lambda p, x: dist.Poisson(jnp.maximum(x, 0.001)),
        (150.0, 15.0),
        1 / 32,
        np.arange(27.0),
        np.linspace(20, 620, 301),
        noise_varies=True,
    ),
}


def make_model(case, priors=True):
    """With ``priors`` the parameters are sampled; otherwise they are ``param`` sites."""

    def model(times, index, y=None):
        p = {
            name: numpyro.sample(name, dist.Normal(*prior))
            if priors
            else numpyro.param(name, prior[0])
            for name, prior in case.priors.items()
        }
        noise = (lambda x, t: case.noise(p, x)) if case.noise_varies else case.noise(p, None)
        first = dist.Normal(jnp.full(1, case.first[0]), case.first[1])
        x = latent_sde("x", lambda x, t: case.drift(p, x), noise, first, times)
        observe("y", case.likelihood(p, x[index, 0]), y)

    return model


def arguments(case, times, y):
    return *time_grid(times, case.step), np.asarray(y, float)
