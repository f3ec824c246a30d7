"""Running a traced function without repeating work along axes on which its values are constant.

A model run on a constant path computes the same rates at every grid point, and XLA does not notice.
Here such an axis keeps the length one until an operation needs more.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

_ELEMENTWISE = frozenset(
    "abs add and atan2 convert_element_type copy cos div eq erf erfc exp exp2 expm1 ge gt "
    "integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rsqrt "
    "select_n sign sin sqrt square stop_gradient sub tan tanh".split()
)
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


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
    if name in _CALLS:
        return _run(params[_CALLS[name]], inputs)
    if name == "broadcast_in_dim":
        lengths = dict(zip(params["broadcast_dimensions"], jnp.shape(inputs[0]), strict=True))
        return [jnp.reshape(inputs[0], [lengths.get(i, 1) for i in range(len(params["shape"]))])]
    if name in _ELEMENTWISE:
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
    found = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
    return found if eqn.primitive.multiple_results else [found]


def _run(closed: Any, inputs: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def sparing(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """``function`` of one array, rearranged to broadcast late. It is not to be differentiated."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(example)
    return lambda argument: _filled(_run(traced, [argument])[0], shape.shape)
