"""One-state models whose exact posterior a filter on a grid of states can compute.

Each is an Euler chain. Priors are independent normals on the logs of positive parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import optimize, special, stats

from benchmarks.exact import forward_backward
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


def simulate(case, values, times, rng):
    """The states at ``times`` and their observations, for the parameters ``values``."""
    p, (grid, index) = dict(zip(case.priors, values, strict=True)), time_grid(times, case.step)

    path = [jnp.asarray(rng.normal(*case.first))]
    for kick in case.step**0.5 * rng.normal(size=len(grid) - 1):
        path.append(path[-1] + case.step * case.drift(p, path[-1]) + case.noise(p, path[-1]) * kick)
    states = np.array(path)[index]
    return states, case.likelihood(p, states).sample(jax.random.key(rng.integers(2**31)))


def grid_filter(case, times, y):
    """A function from the parameters to the log-likelihood and the states' first two moments."""
    states, steps = case.states, round((times[1] - times[0]) / case.step)

    @jax.jit
    def tables(values):
        p = dict(zip(case.priors, values, strict=True))
        sd = case.step**0.5 * case.noise(p, states) * jnp.ones(len(states))
        after = states + case.step * case.drift(p, states)
        move = jax.nn.softmax(dist.Normal(after[:, None], sd[:, None]).log_prob(states))
        seen = jnp.exp(case.likelihood(p, states).log_prob(np.asarray(y, float)[:, None]))
        return jnp.linalg.matrix_power(move, steps), seen

    def at(values):
        move, seen = jax.device_get(tables(np.asarray(values)))
        first = (states[1] - states[0]) * stats.norm.pdf(states, *case.first)
        marginals, evidence = forward_backward(first, lambda _: move, seen)
        return evidence, marginals @ states, marginals @ states**2

    return at


class Exact(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    state_mean: np.ndarray
    state_sd: np.ndarray
    evidence: float


def exact_posterior(case, times, y, count=1024):
    """By the grid filter inside importance sampling, from a Student-t about the mode."""
    at, (centres, widths) = grid_filter(case, times, y), np.transpose(list(case.priors.values()))

    def density(values):
        return at(values)[0] + stats.norm.logpdf(values, centres, widths).sum()

    mode, covariance = peak(density, case.truth)
    sobol = stats.qmc.Sobol(len(mode) + 1, seed=0).random(count)
    radius = np.sqrt(5 / stats.chi2.ppf(sobol[:, :1], 5))
    draws = mode + radius * stats.norm.ppf(sobol[:, 1:]) @ np.linalg.cholesky(1.3 * covariance).T
    with np.errstate(all="ignore"):
        likelihood, first, second = map(np.array, zip(*map(at, draws), strict=True))
    logs = np.nan_to_num(likelihood, nan=-np.inf) + stats.norm.logpdf(draws, centres, widths).sum(1)
    logs -= stats.multivariate_t(mode, 1.3 * covariance, 5).logpdf(draws)
    weights = special.softmax(logs)
    mean, state = weights @ draws, weights @ np.nan_to_num(first)
    spreads = weights @ draws**2 - mean**2, weights @ np.nan_to_num(second) - state**2
    evidence = special.logsumexp(logs) - np.log(count)
    return Exact(mean, np.sqrt(spreads[0]), state, np.sqrt(spreads[1]), evidence)


def peak(function, start):
    """The maximum of a function of a few numbers, and the inverse of minus its Hessian there."""
    mode = optimize.minimize(lambda v: -function(v), start, method="Nelder-Mead", tol=1e-3).x
    steps = 0.01 * np.eye(len(mode))

    def bend(a, b):
        return sum(s * t * function(mode + s * a + t * b) for s in (-1, 1) for t in (-1, 1)) / 4e-4

    return mode, np.linalg.inv(-np.array([[bend(a, b) for a in steps] for b in steps]))
