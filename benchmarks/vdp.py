"""The variational diffusion process (VDP) smoother of Archambeau et al. (2007), as a baseline.

It follows the appendix of Hu, Smith and Linderman (2025). The posterior is the linear SDE
``dx = (A(t) x + b(t)) dt + Σ^(1/2) dw``, and the multipliers λ and Ψ are the gradients of minus
the remaining ELBO in its mean m and covariance S. Two choices keep the baseline from failing for
avoidable reasons:

- Covariances take the step ``(I + A dt) S (I + A dt)ᵀ + Σ dt``, which stays positive definite.
- ``m(0) = ν - V λ(0)`` is solved with the slope ``dλ/dm = 2 Ψ``, and softened like A and b. Plain
  substitution has the same fixed point, but diverges once the data outweigh the prior.

For variational EM, build a :class:`Model` from the parameters, alternate :func:`step` with
gradient steps on :func:`elbo`, and hold the state fixed in the latter.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_sing.chain.linalg import cholesky, invert_lower, log_diagonal, matmul, matvec


class Model(NamedTuple):
    """A latent SDE, shared by all trials. Close over it under ``jit``: it holds functions.

    Attributes:
        drift: ``(x (D,), t) -> (D,)``.
        diffusion: G, with Σ = G Gᵀ: a scalar, ``(D,)`` scales or a matrix.
        initial_mean: ν, ``(D,)``.
        initial_covariance: V, ``(D, D)``.
        log_likelihood: ``(x (D,), y (N,)) -> scalar``. Rows of data with NaN are unobserved.
        times: ``(T,)``.
        forcing: added to the drift; broadcasts to ``(T, D)``.
        drift_variance: for a GP drift, whose mean is ``drift``, its variance ``(D,) -> (D,)``.
        num_nodes: Gauss-Hermite nodes in each dimension.
    """

    drift: Callable[[Array, Array], Array]
    diffusion: ArrayLike
    initial_mean: ArrayLike
    initial_covariance: ArrayLike
    log_likelihood: Callable[[Array, Array], Array]
    times: ArrayLike
    forcing: ArrayLike = 0.0
    drift_variance: Callable[[Array], Array] | None = None
    num_nodes: int = 5


class State(NamedTuple):
    """A ``(B, T-1, D, D)``, b ``(B, T-1, D)``, m(0) ``(B, D)`` and S(0) ``(B, D, D)``."""

    matrix: Array
    offset: Array
    initial_mean: Array
    initial_covariance: Array


class Result(NamedTuple):
    """Means ``(B, T, D)``, covariances ``(B, T, D, D)``, the ELBO after each iteration, state."""

    mean: Array
    marginal_covariance: Array
    elbos: Array
    state: State


def init(model: Model, num_trials: int, *, decay: float | None = None) -> State:
    """Start from the prior's initial distribution, with ``A = -decay * I`` and ``b = 0``.

    By default the decay is a tenth for each grid step. With none, Ψ sums the precision of all later
    data, and the first updates of A make the Euler steps diverge.
    """
    rate = 0.1 / jnp.diff(model.times).max() if decay is None else decay
    size, num_steps = len(model.initial_mean), len(model.times) - 1
    state = State(
        jnp.tile(-rate * jnp.eye(size), (num_steps, 1, 1)),
        jnp.zeros((num_steps, size)),
        jnp.asarray(model.initial_mean, float),
        jnp.asarray(model.initial_covariance, float),
    )
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (num_trials, *x.shape)), state)


def moments(model: Model, state: State) -> tuple[Array, Array]:
    """The marginal means and covariances."""
    return jax.vmap(lambda trial: _forward(model, trial))(state)


def elbo(model: Model, state: State, observations: Array) -> Array:
    """The continuous-time ELBO, by the left rectangle rule, summed over trials ``(B, T, N)``."""
    return jax.vmap(lambda trial, y: _elbo(model, trial, y))(state, observations).sum()


def step(model: Model, state: State, observations: Array, omega: ArrayLike = 1.0) -> State:
    """One forward and backward pass, moving the state a fraction ``omega`` towards its target."""
    target = jax.vmap(lambda trial, y: _target(model, trial, y))(state, observations)
    return jax.tree.map(lambda old, new: old + omega * (new - old), state, target)


def fit(
    model: Model,
    observations: Array,
    num_steps: int,
    omega: ArrayLike = 1.0,
    state: State | None = None,
) -> Result:
    """Run ``num_steps`` iterations; ``omega`` is one number, or one for each iteration."""

    @jax.jit
    def run(state: State, observations: Array, omegas: Array) -> Result:
        def iterate(state: State, omega: Array) -> tuple[State, Array]:
            state = step(model, state, observations, omega)
            return state, elbo(model, state, observations)

        state, elbos = jax.lax.scan(iterate, state, omegas)
        return Result(*moments(model, state), elbos, state)

    start = init(model, len(observations)) if state is None else state
    return run(start, observations, jnp.broadcast_to(omega, (num_steps,)))


def _forward(model: Model, state: State) -> tuple[Array, Array]:
    noise = _noise(model)

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (mean, covariance), (matrix, offset, dt) = carry, inputs
        gain = jnp.eye(len(mean)) + dt * matrix
        spread = matmul(matmul(gain, covariance), gain.T) + dt * noise
        return (matvec(gain, mean) + dt * offset, spread), carry

    start = state.initial_mean, state.initial_covariance
    last, rest = jax.lax.scan(advance, start, (state.matrix, state.offset, jnp.diff(model.times)))
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), rest, last)


def _elbo(model: Model, state: State, observations: Array) -> Array:
    prior_root = cholesky(jnp.asarray(model.initial_covariance, float))
    whiten, root = invert_lower(prior_root), cholesky(state.initial_covariance)
    shift = matvec(whiten, state.initial_mean - jnp.asarray(model.initial_mean))
    squares = (matmul(whiten, root) ** 2).sum() + (shift**2).sum()
    divergence = (squares - len(shift)) / 2 + log_diagonal(prior_root) - log_diagonal(root)
    return -divergence - _cost(_forward(model, state), model, state, observations)


def _cost(marginals: tuple[Array, Array], model: Model, state: State, observations: Array) -> Array:
    """The KL divergence of the paths given x(0), minus the expected log-likelihood."""
    x, weights = _nodes(model, *marginals)
    precision = _inverse(_noise(model))
    gap = _drifts(model, x[:-1]) - matvec(state.matrix[:, None], x[:-1]) - state.offset[:, None]
    energy = (gap * matvec(precision, gap)).sum(-1)
    if model.drift_variance is not None:
        energy += jax.vmap(jax.vmap(model.drift_variance))(x[:-1]) @ jnp.diagonal(precision)
    seen = ~jnp.isnan(observations).any(-1)
    filled = jnp.where(seen[:, None], observations, observations[seen.argmax()])
    filled = jnp.nan_to_num(filled)
    log_likelihood = jax.vmap(jax.vmap(model.log_likelihood, (0, None)))(x, filled) @ weights
    return jnp.diff(model.times) @ energy @ weights / 2 - jnp.where(seen, log_likelihood, 0).sum()


def _target(model: Model, state: State, observations: Array) -> State:
    mean, covariance = _forward(model, state)
    by_mean, by_covariance = jax.grad(_cost)((mean, covariance), model, state, observations)

    def retreat(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (lam, psi), (matrix, dt, lam_jump, psi_jump) = carry, inputs
        gain = jnp.eye(len(lam)) + dt * matrix
        return (matvec(gain.T, lam) + lam_jump, matmul(matmul(gain.T, psi), gain) + psi_jump), carry

    inputs = state.matrix, jnp.diff(model.times), by_mean[:-1], by_covariance[:-1]
    end = by_mean[-1], by_covariance[-1]
    (first_lam, first_psi), (lam, psi) = jax.lax.scan(retreat, end, inputs, reverse=True)

    x, weights = _nodes(model, mean[:-1], covariance[:-1])
    jacobians = jax.vmap(jax.vmap(jax.jacfwd(model.drift), (0, None)))(x, model.times[:-1])
    noise = _noise(model)
    matrix = jnp.einsum("k,tkij->tij", weights, jacobians) - 2 * matmul(noise, psi)
    offset = weights @ _drifts(model, x) - matvec(matrix, mean[:-1]) - matvec(noise, lam)

    precision = _inverse(jnp.asarray(model.initial_covariance, float))
    first_covariance = _inverse(2 * first_psi + precision)
    pull = matvec(precision, jnp.asarray(model.initial_mean) - mean[0]) - first_lam
    return State(matrix, offset, mean[0] + matvec(first_covariance, pull), first_covariance)


def _nodes(model: Model, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """Quadrature states ``(T, K, D)`` and their weights ``(K,)``."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(model.num_nodes)
    index = np.array(list(itertools.product(range(model.num_nodes), repeat=mean.shape[-1])))
    states = mean[:, None] + matvec(cholesky(covariance)[:, None], jnp.asarray(nodes[index]))
    return states, jnp.asarray((weights / weights.sum())[index].prod(-1))


def _drifts(model: Model, x: Array) -> Array:
    forcing = jnp.broadcast_to(model.forcing, (len(model.times), x.shape[-1]))
    return jax.vmap(jax.vmap(model.drift, (0, None)))(x, model.times[:-1]) + forcing[:-1, None]


def _noise(model: Model) -> Array:
    root = jnp.asarray(model.diffusion)
    return root @ root.T if root.ndim == 2 else root**2 * jnp.eye(len(model.initial_mean))


def _inverse(matrix: Array) -> Array:
    whiten = invert_lower(cholesky(matrix))
    return matmul(whiten.T, whiten)
