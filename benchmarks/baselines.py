"""The baselines of the inference benchmarks.

The dynamax baselines need ``pip install dynamax``; without it their rows say so.
"""

import itertools
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import optim

from benchmarks import vdp
from benchmarks.report import row, timed_run
from numpyro_sing import latent_sde, metrics, observe
from numpyro_sing.chain import Chain, affine_scan, entropy, factorize, precision
from numpyro_sing.chain import marginal_covariance as covariance_of
from numpyro_sing.chain.linalg import cholesky, matvec

COLUMNS = "method", "iterations", "ELBO", "latents RMSE", "seconds"


def gaussian_model(task, initial_variance):
    """A Gaussian task's true model. It serves every seed, as the outputs are arguments."""
    drift, diffusion, noise = task.drift, task.diffusion, task.parameters["noise_variance"] ** 0.5
    initial = dist.Normal(jnp.zeros(task.paths[:, 0].shape), initial_variance**0.5)

    def model(times, loadings, offset, y=None):
        x = latent_sde("x", drift, diffusion, initial, times)
        observe("y", dist.Normal(x @ loadings.T + offset, noise), y)

    return model


def gaussian_arguments(task):
    return task.times, task.parameters["loadings"], task.parameters["offset"], task.observations


def euler_chain(times, state, diffusion):
    """The Euler-Maruyama chain of ``dx = (A x + b) dt + σ dw``, given as a ``vdp.State``."""
    dt, eye = jnp.diff(times)[:, None, None], jnp.eye(state.offset.shape[-1])

    def join(first, later):
        later = jnp.broadcast_to(later, (len(first), len(dt), *first.shape[1:]))
        return jnp.concatenate([first[:, None], later], 1)

    gain = join(jnp.zeros_like(state.initial_covariance), eye + dt * state.matrix)
    scale = join(cholesky(state.initial_covariance), diffusion * jnp.sqrt(dt) * eye)
    mean = affine_scan(gain, join(state.initial_mean, dt[:, 0] * state.offset))
    return Chain(mean, gain, scale, covariance_of(gain, scale))


def gauss_hermite(num_nodes, dim):
    nodes, weights = np.polynomial.hermite_e.hermegauss(num_nodes)
    index = np.array(list(itertools.product(range(num_nodes), repeat=dim)))
    return nodes[index], (weights / weights.sum())[index].prod(-1)


def discrete_elbo(model, chain, observations):
    """SING's objective, for a ``vdp.Model`` with scalar diffusion and no missing data."""
    dim, dt = chain.mean.shape[-1], jnp.diff(model.times)
    nodes, weights = gauss_hermite(model.num_nodes, dim)
    offsets = matvec(cholesky(chain.covariance)[:, :, None], jnp.asarray(nodes))
    x = chain.mean[:, :, None] + offsets
    likelihood = jnp.vectorize(model.log_likelihood, signature="(d),(n)->()")
    initial = dist.MultivariateNormal(model.initial_mean, model.initial_covariance)
    after = chain.mean[:, 1:, None] + matvec(chain.gain[:, 1:, None], offsets[:, :-1])
    residual = after - x[:, :-1] - dt[:, None, None] * model.drift(x[:, :-1], 0.0)
    squares = (residual**2).sum(-1) @ weights + (chain.scale[:, 1:] ** 2).sum((-2, -1))
    variance = model.diffusion**2 * dt
    return (
        (likelihood(x, observations[:, :, None]) @ weights).sum()
        + (initial.log_prob(x[:, 0]) @ weights).sum()
        - 0.5 * (squares / variance + dim * jnp.log(2 * jnp.pi * variance)).sum()
        + entropy(chain).sum()
    )


class Smoothed(NamedTuple):
    mean: np.ndarray
    marginal_covariance: np.ndarray
    elbo: float = np.nan


def measure(name, iterations, truth, method):
    """Run ``method``, which returns a ``Smoothed``, and print its row of ``COLUMNS``."""
    begun = time.perf_counter()
    try:
        found = jax.block_until_ready(method())
    except ModuleNotFoundError as error:
        return row(name, f"not run: no {error.name}; pip install dynamax", "", "", "")
    seconds = f"{time.perf_counter() - begun:.1f}"
    if not np.isfinite(found.mean).all():
        return row(name, iterations, "diverged", "", seconds)
    elbo = f"{found.elbo:,.1f}" if np.isfinite(found.elbo) else ""
    row(name, iterations, elbo, f"{metrics.latents_rmse(found, truth):.4f}", seconds)


def run_sing(sing, num_steps, args, truth):
    fit = timed_run(sing, 0, num_steps, *args)
    error = metrics.latents_rmse(fit.result.paths["x"], truth)
    row("SING", fit.steps, f"{fit.elbo:,.1f}", f"{error:.4f}", f"{fit.seconds:.1f}")


def run_vdp(model, observations, num_steps, omega):
    """VDP, scored by the discrete ELBO of its Euler chain so that the rows compare."""
    found = vdp.fit(model, observations, num_steps, omega)

    @jax.jit
    def score(state, y):
        return discrete_elbo(model, euler_chain(model.times, state, model.diffusion), y)

    return Smoothed(found.mean, found.marginal_covariance, score(found.state, observations))


def run_adam(model, observations, num_steps, rates):
    """Adam on the natural parameters (J, L, h), from VDP's start.

    It returns the best iterate of any rate. A run ends when its precision is no longer positive.
    """

    def chain_of(natural):
        diag, lower, information = natural
        return factorize((diag + diag.mT) / 2, lower.at[:, 0].set(0.0), information)

    @jax.jit
    def update(state, rate, y):
        adam = optim.Adam(rate)
        natural = adam.get_params(state)
        loss, gradient = jax.value_and_grad(lambda n: -discrete_elbo(model, chain_of(n), y))(
            natural
        )
        return adam.update(gradient, state), natural, -loss

    start = euler_chain(model.times, vdp.init(model, len(observations)), model.diffusion)
    first = (*precision(start), jnp.zeros_like(start.mean))  # every task's x(0) has mean zero
    best = -np.inf, first
    for rate in rates:
        state = optim.Adam(rate).init(first)
        for _ in range(num_steps + 1):
            state, natural, elbo = update(state, rate, observations)
            if not np.isfinite(elbo):
                break
            best = max(best, (float(elbo), natural), key=lambda pair: pair[0])
    chain = chain_of(best[1])
    return Smoothed(chain.mean, chain.covariance, best[0])


def kalman_smoother(task, initial_variance):
    """dynamax's Kalman smoother on the Euler chain, as a function of all trials' data."""
    from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params

    p, dt, eye = task.parameters, task.times[1], jnp.eye(task.paths.shape[-1])
    params = make_lgssm_params(
        jnp.zeros(len(eye)),
        initial_variance * eye,
        eye + dt * p["matrix"],
        task.diffusion**2 * dt * eye,
        jnp.asarray(p["loadings"]),
        p["noise_variance"] * jnp.eye(len(p["offset"])),
        emissions_bias=jnp.asarray(p["offset"]),
    )
    return jax.jit(jax.vmap(lambda y: lgssm_smoother(params, y)))


def run_kalman(task, initial_variance):
    """Its ELBO is the exact log-likelihood."""
    found = kalman_smoother(task, initial_variance)(task.observations)
    return Smoothed(found.smoothed_means, found.smoothed_covariances, found.marginal_loglik.sum())


def run_conditional_moments(task, initial_variance, num_nodes=None):
    """dynamax's conditional-moments smoother for counts: linearised, or by Gauss-Hermite."""
    from dynamax import generalized_gaussian_ssm as ssm

    dt, eye = task.times[1], jnp.eye(task.paths.shape[-1])
    params = ssm.ParamsGGSSM(
        jnp.zeros(len(eye)),
        initial_variance * eye,
        lambda x: x + dt * task.drift(x),
        task.diffusion**2 * dt * eye,
        task.readout,
        lambda x: jnp.diag(task.readout(x)),
    )
    rule = ssm.EKFIntegrals() if num_nodes is None else ssm.GHKFIntegrals(num_nodes)
    smooth = jax.vmap(lambda y: ssm.conditional_moments_gaussian_smoother(params, rule, y))
    found = jax.jit(smooth)(task.observations)
    return Smoothed(found.smoothed_means, found.smoothed_covariances)
