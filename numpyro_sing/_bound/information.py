"""Samples of the information that whole paths hold on the hyperparameters of their dynamics.

It is the expected outer product of the score, which a step drawn from the dynamics gives for the
price of that one step. Minus the Hessian would take a pass over all steps for each hyperparameter.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax import compiled, stream, uniform
from .._model import Path, Problem, Values, constant_terms, read, to_values
from ..chain import Chain
from ..chain.linalg import cholesky, invert_lower, log_diagonal, matvec
from ..distributions import Dynamics
from .elbo import Chains, active_steps

SCORES_A_CALL = 64


def _scores(
    dynamics: Callable[[Array], Dynamics], start: Array, path: Path, chain: Chain, number: Array
) -> Float[Array, "K n"]:
    """Each is of one drawn step, which stands for all, and of the first states at random signs."""
    sde, count, dim = dynamics(start), SCORES_A_CALL, path.dim
    seed, width = stream(np.zeros(2, np.uint32), number), 1 + 2 * dim + path.trials * (dim + 1)
    uniforms = uniform(seed, count * width).reshape(count, width).astype(float)
    normals = 2**0.5 * jax.lax.erf_inv(2 * uniforms[:, 1:] - 1)
    states, kicks, firsts = jnp.split(normals, [dim, 2 * dim], 1)

    steps = jnp.cumsum(active_steps(path, sde.real_points).ravel())
    strata = (jnp.arange(count) + number) % count + uniforms[:, 0]
    edges = jnp.searchsorted(steps, strata / count * steps[-1])
    mean, covariance = (a.reshape(path.points, *a.shape[2:])[edges - 1] for a in chain[::3])
    before = mean + matvec(cholesky(covariance), states)

    def log_density(own: Array, edge: Array, x: Array, kick: Array, noise: Array) -> Array:
        sde, noise = dynamics(own), noise.reshape(path.trials, dim + 1)
        first = chain.mean[:, 0] + matvec(chain.scale[:, 0], noise[:, 1:])
        total = (
            jnp.sign(noise[:, 0]) @ sde.first_log_prob(first.reshape(*sde.batch_shape, dim)).ravel()
        )
        if path.size == 1:
            return total
        mean, root = sde.law_of_step(x, sde.item(edge))
        white = matvec(invert_lower(root), jax.lax.stop_gradient(mean + matvec(root, kick)) - mean)
        return total - jnp.sqrt(steps[-1]) * (0.5 * white @ white + log_diagonal(root))

    shared = sde.method == "exact"  # one such step serves all rows, as it costs far more than they
    each = jax.vmap(jax.grad(log_density), (None, None if shared else 0, 0, 0, 0))
    return each(start, edges[0] if shared else edges, before, kicks, firsts)


@compiled()
def sample_scores(
    problem: Problem,
    position: Array,
    centred: ArrayLike,
    given: Values,
    chains: Chains,
    wanted: Int[Array, " n"],
    number: Int[Array, ""],
) -> tuple[Float[Array, "K n"], Float[Array, " n"]]:
    """Rows whose mean outer product is the information on the ``wanted`` coordinates.

    Also the curvature that priors and penalties add, if each entry has its own. ``given`` holds
    any random effects and the trials of a minibatch. Each ``number`` makes other draws.
    """
    structure, start = problem.structure, position[wanted]

    def values_at(own: Array) -> tuple[Values, Array]:
        values, log_jacobian = to_values(problem, position.at[wanted].set(own), centred)
        return given | values, log_jacobian

    def log_prior(own: Array) -> Array:
        values, log_jacobian = values_at(own)
        return constant_terms(problem, values) + log_jacobian

    def scores(path: Path) -> Array:
        def dynamics(own: Array) -> Dynamics:
            return read(problem, values_at(own)[0]).sdes[path.name]

        own = number * len(structure.paths) + structure.paths.index(path)
        return _scores(dynamics, start, path, chains[path.name], own)

    rows = sum(map(scores, structure.paths), jnp.zeros(()))
    bend = jax.jvp(jax.grad(log_prior), (start,), (jnp.ones_like(start),))[1]
    return jnp.sqrt(structure.weight / problem.relaxation[1]) * rows, -bend
