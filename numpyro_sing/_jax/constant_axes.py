"""Running a traced function without repeating work along axes on which its values are constant.

A model run on a constant path computes the same rates at every grid point, and XLA does not notice.
Here such an axis keeps the length one until an operation needs more.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .jaxprs import ELEMENTWISE, apply_equation, called, interpret


def _filled(value: Any, shape: tuple[int, ...], axes: Any = None) -> Any:
    """With its full length along ``axes``, or along all."""
    own = jnp.shape(value)
    wanted = tuple(n if axes is None or i in axes else own[i] for i, n in enumerate(shape))
    return value if own == wanted else jnp.broadcast_to(value, wanted)


def _apply(eqn: Any, inputs: list[Any]) -> Any:
    name, params = eqn.primitive.name, dict(eqn.params)
    shapes = [var.aval.shape for var in eqn.invars]
    if any(0 in var.aval.shape for var in (*eqn.invars, *eqn.outvars)):
        name = ""  # an empty array has no short form
    if name and (inner := called(eqn)) is not None:
        return interpret(inner, inputs, _apply)
    if name == "broadcast_in_dim":
        lengths = dict(zip(params["broadcast_dimensions"], jnp.shape(inputs[0]), strict=True))
        return [jnp.reshape(inputs[0], [lengths.get(i, 1) for i in range(len(params["shape"]))])]
    if name in ELEMENTWISE:
        common = jnp.broadcast_shapes(*map(jnp.shape, inputs))
        inputs = [_filled(value, common) if jnp.ndim(value) else value for value in inputs]
    elif name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"):
        inputs = [_filled(inputs[0], shapes[0], params["axes"])]
    elif name == "dot_general":
        pairs = zip(inputs, shapes, *params["dimension_numbers"], strict=True)
        inputs = [_filled(value, shape, (*inner, *batch)) for value, shape, inner, batch in pairs]
    elif name == "slice":
        for key, short in (("start_indices", 0), ("limit_indices", 1)):
            pairs = zip(params[key], jnp.shape(inputs[0]), strict=True)
            params[key] = tuple(short if length == 1 else index for index, length in pairs)
    elif name not in ("squeeze", "transpose"):
        inputs = [_filled(value, shape) for value, shape in zip(inputs, shapes, strict=True)]
    return apply_equation(eqn, inputs, **params)


def sparing(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """``function`` of one array, rearranged to broadcast late. It is not to be differentiated."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(example)
    return lambda argument: _filled(interpret(traced, [argument], _apply)[0], shape.shape)
