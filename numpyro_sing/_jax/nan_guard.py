"""Keeping what is not finite out of derivatives.

A masked entry passes a zero back, but zero times NaN is NaN. So a covariate that is NaN where the
observation is missing spoils the gradient, though not the value. So does a scale of zero there.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from .axes import is_elementwise, is_elementwise_call
from .degree import equation_degree
from .jaxprs import Equation, apply_equation, called, interpret


class _Value(NamedTuple):
    array: Array
    moves: bool = False  # with the arguments
    degree: float = 0  # in those that may reach a singular point


class Guarded(NamedTuple):
    outputs: PyTree
    met_nan: Array  # a constant that is NaN met the arguments
    met_singularity: Array  # an operation's value or slope was not finite


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


def _regular(eqn: Equation, values: list[Array], moving: list[int]) -> Array:
    """Where an elementwise operation and its slope in the ``moving`` operands are finite."""
    values = jax.lax.stop_gradient(values)

    def operation(*own: Array) -> Array:
        given = dict(zip(moving, own, strict=True))
        return apply_equation(eqn, [given.get(i, value) for i, value in enumerate(values)])[0]

    found, pull = jax.vjp(operation, *(jnp.asarray(values[i]) for i in moving))
    slopes = (slope for slope in pull(jnp.ones_like(found)) if slope.shape == found.shape)
    return jnp.isfinite(sum(slopes, found))


def guard(
    function: Callable[[dict[str, PyTree]], PyTree],
    arguments: dict[str, PyTree],
    singular: Collection[str] = (),
    constants: bool = True,
) -> Guarded:
    """``function(arguments)`` with 1 for each NaN among the ``constants`` that meet the arguments.

    Where the arguments named ``singular`` take an operation to a singular point, no derivative
    passes through that entry.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(arguments)
    nans, singularities = [jnp.zeros((), bool)], [jnp.zeros((), bool)]

    def clean(value: _Value) -> Array:
        is_literal = np.ndim(value.array) == 0 and not isinstance(value.array, jax.Array)
        if value.moves or is_literal or not _is_float(value.array):
            return value.array
        nans.append(jnp.isnan(value.array).any())
        return jnp.where(jnp.isnan(value.array), 1, value.array)

    def blocked(eqn: Equation, values: list[Array], inputs: list[_Value]) -> list[Array]:
        moving = [i for i, value in enumerate(inputs) if value.moves and _is_float(value.array)]
        linear = equation_degree(eqn, [float(i in moving) for i in range(len(inputs))]) <= 1
        if linear or len(eqn.outvars) > 1 or not (is_elementwise(eqn) or is_elementwise_call(eqn)):
            return values
        singularities.append(~(regular := _regular(eqn, values, moving)).all())
        for i in moving:  # a called program takes its own shapes alone
            if called(eqn) is None or np.shape(values[i]) == regular.shape:
                values[i] = jnp.where(regular, values[i], jax.lax.stop_gradient(values[i]))
        return values

    def run(program: ClosedJaxpr, inputs: list[_Value]) -> list[_Value]:
        return interpret(program, inputs, rule, _Value)

    def rule(eqn: Equation, inputs: list[_Value]) -> list[_Value]:
        values, moves = [value.array for value in inputs], any(value.moves for value in inputs)
        if moves and eqn.primitive.name == "jit":
            return run(called(eqn), inputs)
        degrees = [value.degree for value in inputs]
        degree = equation_degree(eqn, degrees) if any(degrees) else 0
        if moves and any(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in eqn.outvars):
            values = list(map(clean, inputs)) if constants else values
            values = blocked(eqn, values, inputs) if degree == np.inf else values
        return [_Value(array, moves, degree) for array in apply_equation(eqn, values)]

    inputs = [
        _Value(leaf, True, path[0].key in singular)
        for path, leaf in jax.tree.leaves_with_path(arguments)
    ]
    arrays = [value.array for value in run(traced, inputs)]
    found = jax.tree.unflatten(jax.tree.structure(shapes), arrays)
    return Guarded(found, jnp.stack(nans).any(), jnp.stack(singularities).any())
