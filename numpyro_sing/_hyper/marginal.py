"""The collapsed bound as a likelihood that callers can differentiate twice."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._bound import Chains, slope
from .._jax import compiled, float64, narrow, widen
from .._model import Problem, Values, read
from .._paths import Solution, solve
from .collapsed import MAX_INNER_STEPS, TIGHT

_STEP = 0.02  # of a difference, in standard deviations given the path; its error is the square

_Fixed = tuple[Problem, Chains]
_Inputs = tuple[Values, _Fixed]


@compiled()
def _likelihood(
    problem: Problem, values: Values, chains: Chains, tolerance: float
) -> tuple[Array, Values, Solution]:
    """The collapsed bound less the hyperparameters' log priors, its gradient, and its optimum."""
    solution = solve(problem, values, chains, tolerance, MAX_INNER_STEPS)

    def log_prior(values: Values) -> Array:
        reading = read(problem, values)
        return sum((reading.term(h.name).sum() for h in problem.structure.sampled), jnp.zeros(()))

    prior, by_prior = jax.value_and_grad(log_prior)(values)
    gradient = slope(problem, values, solution.chains, solution.inducing)
    return solution.elbo - prior, jax.tree.map(jnp.subtract, gradient, by_prior), solution


@compiled()
def _hessian(problem: Problem, values: Values, chains: Chains) -> Array:
    """By central differences of the gradient, with the chains refitted at each point."""
    vector, unravel = ravel_pytree(values)
    centre = _likelihood(problem, values, chains, TIGHT)[2]

    def held(vector: Array) -> Array:
        return ravel_pytree(slope(problem, unravel(vector), centre.chains, centre.inducing))[0]

    def refitted(vector: Array) -> Array:
        return ravel_pytree(_likelihood(problem, unravel(vector), centre.chains, TIGHT**1.5)[1])[0]

    def across(function: Callable[[Array], Array], direction: Array, step: Array) -> Array:
        ends = jax.lax.map(function, vector + step * jnp.stack([direction, -direction]))
        return (ends[0] - ends[1]) / (2 * step)

    def row(pair: tuple[Array, Array]) -> Array:
        direction, bounded = pair
        size = jnp.abs(direction @ vector)
        size = jnp.where(bounded & (size > 0), size, jnp.maximum(size, 1.0))
        bend = jnp.abs(direction @ across(held, direction, 1e-7 * size))
        return across(refitted, direction, _STEP * jnp.minimum(bend**-0.5, size))

    bounded = {
        h.name: jax.tree.map(lambda v, h=h: jnp.full(v.shape, h.bounded), values[h.name])
        for h in problem.structure.hypers
    }
    rows = jax.lax.map(row, (jnp.eye(len(vector)), ravel_pytree(bounded)[0]))
    return 0.5 * (rows + rows.T)


def _widened(
    function: Callable[..., PyTree], values: Values, fixed: _Fixed, *rest: float
) -> PyTree:
    with float64():
        values = jax.tree.map(lambda value: widen(value).astype(float), values)
        found = function(fixed[0], values, fixed[1], *rest)
    return narrow(found[:2] if isinstance(found, tuple) else found)


@jax.custom_jvp
def _curvature(values: Values, fixed: _Fixed) -> Array:
    return _widened(_hessian, values, fixed)


@_curvature.defjvp
def _no_third_derivative(primals: _Inputs, tangents: _Inputs) -> tuple[Array, Array]:
    raise NotImplementedError("marginalize has two derivatives, and a third was asked for.")


@jax.custom_jvp
def _with_gradient(values: Values, fixed: _Fixed) -> tuple[Array, Array]:
    value, gradient = _widened(_likelihood, values, fixed, 1e-6)
    return jnp.where(jnp.isnan(value), -jnp.inf, value), ravel_pytree(gradient)[0]


@_with_gradient.defjvp
def _second_derivative(
    primals: _Inputs, tangents: _Inputs
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    found, move = _with_gradient(*primals), ravel_pytree(tangents[0])[0]
    return found, (found[1] @ move, _curvature(*primals) @ move)


@jax.custom_jvp
def collapsed_likelihood(values: Values, fixed: tuple[Problem, Chains]) -> Array:
    """In the caller's precision. Only ``values`` may be differentiated, and at most twice."""
    return _with_gradient(values, fixed)[0]


@collapsed_likelihood.defjvp
def _first_derivative(primals: _Inputs, tangents: _Inputs) -> tuple[Array, Array]:
    value, gradient = _with_gradient(*primals)
    return value, gradient @ ravel_pytree(tangents[0])[0]
