"""Learning a drift without SING: by regression on the true paths, and by variational EM with VDP.

Both come down to a weighted regression of velocities on states. For the Gaussian process that is
the closed-form update of the inducing values, which makes the second VDP-GP.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import vdp
from numpyro_sing import NeuralDrift, PolynomialDrift, inducing_grid, kernels, pca_loadings

OPTIMIZER = optax.adam(0.01)


def _gp(params, points, x, velocity, weight):
    """The collapsed bound, and the posterior's mean and variance as functions."""
    kernel = kernels.RBF(*jnp.exp(params))
    eye = jnp.eye(len(points))
    whiten = jnp.linalg.inv(
        jnp.linalg.cholesky(kernel(points, points) + 1e-7 * kernel.variance * eye)
    )

    def features(x):
        return kernel(x, points) @ whiten.T

    basis = features(x)
    gram, pull = (weight * basis.T) @ basis, (weight * basis.T) @ velocity
    covariance = jnp.linalg.inv(eye + gram)
    unexplained = kernel.variance * weight.sum() - jnp.trace(gram)
    penalty = x.shape[-1] * (jnp.linalg.slogdet(eye + gram)[1] + unexplained)

    def variance(x):
        return (kernel.variance + features(x) @ (covariance - eye) @ features(x)) * jnp.ones_like(x)

    bound = 0.5 * (jnp.sum(pull * (covariance @ pull)) - penalty)
    return bound, lambda x, t=None: features(x) @ (covariance @ pull), variance


def _start(family, seed, dim):
    params = (
        NeuralDrift.init_layers(jax.random.key(seed), dim) if family == "neural" else jnp.zeros(2)
    )
    return params, OPTIMIZER.init(params)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _train(family, steps, state, points, *data):
    x, velocity, weight = data

    def loss(params):
        if family == "gp":
            return -_gp(params, points, *data)[0]
        drift = NeuralDrift(params)
        return jnp.sum(weight[:, None] * (drift(x) - velocity) ** 2) / 2 + drift.penalty()

    def step(_, state):
        change, moments = OPTIMIZER.update(jax.grad(loss)(state[0]), state[1])
        return optax.apply_updates(state[0], change if family == "neural" else 5 * change), moments

    return state if family == "cubic" else jax.lax.fori_loop(0, steps, step, state)


def _drift(family, params, points, *data):
    """The drift, and its variance if it has one."""
    if family == "gp":
        return _gp(params, points, *data)[1:]
    if family == "neural":
        return NeuralDrift(params), None
    x, velocity, weight = data
    basis = PolynomialDrift(jnp.zeros((2, 10))).features(x)
    return PolynomialDrift(
        jnp.linalg.solve((weight * basis.T) @ basis, (weight * basis.T) @ velocity).T
    ), None


def from_true_paths(family, task, seed):
    dt, dim = task.times[1] - task.times[0], task.paths.shape[-1]
    x, velocity = (
        task.paths[:, :-1].reshape(-1, dim),
        np.diff(task.paths, axis=1).reshape(-1, dim) / dt,
    )
    data = inducing_grid(x, 12, margin=0.5), x, velocity, np.full(len(x), dt / task.diffusion**2)
    state = _train(family, 100 if family == "gp" else 500, _start(family, seed, dim), *data)
    return _drift(family, state[0], *data)[0]


@functools.partial(jax.jit, static_argnums=0)
def _em_step(family, carry, points, times, y, diffusion, omega):
    state, learned, data, (loadings, offset, noise) = carry
    drift, variance = _drift(family, learned[0], points, *data)

    def log_likelihood(x, y):
        return jax.scipy.stats.norm.logpdf(y, loadings @ x + offset, noise).sum()

    model = vdp.Model(
        drift, diffusion, jnp.zeros(2), 9 * jnp.eye(2), log_likelihood, times, 0.0, variance, 2
    )
    state = jax.lax.fori_loop(0, 10, lambda _, s: vdp.step(model, s, y, omega), state)
    mean, covariance = vdp.moments(model, state)

    x, weight = jax.vmap(lambda m, s: vdp._nodes(model, m[:-1], s[:-1]))(mean, covariance)
    velocity = jnp.einsum("btij,btkj->btki", state.matrix, x) + state.offset[:, :, None]
    weight = weight[:, None] * jnp.diff(times)[:, None] / diffusion**2
    data = x.reshape(-1, 2), velocity.reshape(-1, 2), weight.ravel()
    learned = _train(family, 1 if family == "gp" else 10, learned, points, *data)

    seen = jnp.isfinite(y).all(-1, keepdims=True)
    design = (jnp.concatenate([mean, jnp.ones_like(mean[..., :1])], -1) * seen).reshape(-1, 3)
    spread, y = (
        (covariance * seen[..., None]).sum((0, 1)),
        jnp.where(seen, y, 0).reshape(len(design), -1),
    )
    weights = jnp.linalg.solve(design.T @ design + jnp.pad(spread, (0, 1)), design.T @ y)
    squares = jnp.sum(y * (y - design @ weights), 0)
    return (state, learned, data, (weights[:2].T, weights[2], jnp.sqrt(squares / seen.sum()))), mean


def by_vdp(family, task, seed, omega):
    """The paper's 50 rounds of 10 VDP passes, from SING's start: the drift and the means."""
    loadings, offset, scores = pca_loadings(task.observations, 2)
    points, (trials, size, _) = inducing_grid(scores, 12, margin=0.5), scores.shape
    blank = vdp.Model(None, task.diffusion, jnp.zeros(2), jnp.eye(2), None, task.times)
    x = np.random.default_rng(seed).normal(size=(4 * trials * (size - 1), 2))
    data = x, 0 * x, np.full(len(x), 1e-2)  # a drift of zero
    outputs = loadings, offset, np.full(len(offset), 0.5)
    carry = vdp.init(blank, trials), _start(family, seed, 2), data, outputs
    for _ in range(50):
        carry, mean = _em_step(
            family, carry, points, task.times, task.observations, task.diffusion, omega
        )
        if not np.isfinite(mean).all():
            break
    return _drift(family, carry[1][0], points, *carry[2])[0], np.asarray(mean)
