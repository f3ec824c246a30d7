"""Newton's method for the hyperparameters that only the likelihood reads.

For affine Gaussian outputs this converges like the paper's closed-form updates, and it needs no
formula for any other likelihood.
"""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from .._bound import Chains, evaluate
from .._model import PathKind, Problem, Structure, Values, constrain

_LIMIT = 500
_MOMENTUM = 0.9
_LENGTHS = (0.0, 1.0, 0.3, 0.03)


def output_sites(structure: Structure) -> tuple[str, ...]:
    chosen = [h for h in structure.hypers if not h.in_dynamics and len(h.shapes) == 1]
    small = sum(hyper.size for hyper in chosen) <= _LIMIT
    return tuple(hyper.name for hyper in chosen) if small else ()


def newton_step(
    problem: Problem,
    free: Values,
    last_move: Values,
    batch: Values,
    chains: Chains,
    share: ArrayLike,
) -> Values:
    """A move of the unconstrained output sites, a ``share`` of the way to the best trial.

    The paths follow the outputs, so that on a fine grid the states' scale changes very slowly.
    Most of the last move is therefore repeated, for as long as it leads uphill.
    """
    structure = problem.structure
    start, unravel = ravel_pytree({name: free[name] for name in output_sites(structure)})
    # The transitions of a "driven" path are left to its terms, so this leaves them out.
    paths = tuple(path._replace(kind=PathKind.DRIVEN, gp=None) for path in structure.paths)
    reduced = problem.replace(structure=dataclasses.replace(structure, paths=paths))

    def loss(vector: Array) -> Array:
        values, jacobians, _ = constrain(
            problem, structure.hypers, free | unravel(vector), True, {}
        )
        return -evaluate(reduced, values | batch, chains, gradient=False).total - sum(
            jacobians.values()
        )

    gradient, bend = jax.linearize(jax.grad(loss), start)
    hessian = jax.lax.map(bend, jnp.eye(len(start)))
    unit = jnp.sqrt(jnp.abs(jnp.diag(hessian)) + 1e-12)
    sizes, axes = jnp.linalg.eigh(hessian / jnp.outer(unit, unit))
    step = -(axes @ (axes.T @ (gradient / unit) / jnp.maximum(jnp.abs(sizes), 1e-6))) / unit
    step = jnp.nan_to_num(
        step / jnp.maximum(1.0, jnp.max(jnp.abs(step) / jnp.maximum(1.0, jnp.abs(start))))
    )

    def better(best: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], None]:
        value = loss(start + length * step)
        return (
            jnp.where(value < best[0], value, best[0]),
            jnp.where(value < best[0], length, best[1]),
        ), None

    (_, length), _ = jax.lax.scan(better, (jnp.array(jnp.inf), jnp.zeros(())), jnp.array(_LENGTHS))
    last = ravel_pytree({name: last_move[name] for name in output_sites(structure)})[0]
    steady = (gradient @ last < 0) & (problem.relaxation[1] == 1) & (structure.minibatch is None)
    return unravel(share * length * step + jnp.where(steady, _MOMENTUM * last, 0.0))
