"""Keeping NaN constants out of derivatives.

A masked entry passes a zero back, but zero times NaN is NaN. So a covariate that is NaN where the
observation is missing spoils the gradient, though not the value.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from .jaxprs import Equation, apply_equation, called, interpret


def without_nan(function: Callable[[PyTree], PyTree], argument: PyTree) -> tuple[PyTree, Array]:
    """``function(argument)`` with 1 for each NaN that meets the argument, and whether one did."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    met = [jnp.zeros((), bool)]

    def clean(value: Array, moves: bool) -> Array:
        if moves or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            return value
        if np.ndim(value) == 0 and not isinstance(value, jax.Array):  # the program's own literal
            return value
        met.append(jnp.isnan(value).any())
        return jnp.where(jnp.isnan(value), 1, value)

    def run(program: ClosedJaxpr, inputs: list[tuple[Array, bool]]) -> list[tuple[Array, bool]]:
        return interpret(program, inputs, rule, lambda value: (value, False))

    def rule(eqn: Equation, inputs: list[tuple[Array, bool]]) -> list[tuple[Array, bool]]:
        values, moves = [value for value, _ in inputs], any(flag for _, flag in inputs)
        if moves and eqn.primitive.name == "jit":
            return run(called(eqn), inputs)
        if moves and any(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in eqn.outvars):
            values = [clean(*pair) for pair in inputs]
        return [(value, moves) for value in apply_equation(eqn, values)]

    outputs = run(traced, [(leaf, True) for leaf in jax.tree.leaves(argument)])
    found = jax.tree.unflatten(jax.tree.structure(shapes), [value for value, _ in outputs])
    return found, jnp.stack(met).any()
