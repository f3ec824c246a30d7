"""The polynomial degree of a traced function's outputs in chosen inputs.

The answer comes from the program's structure, so it holds for all values of the other inputs. It
is an upper bound: whatever is not recognised as polynomial has infinite degree.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from .jaxprs import Equation, Program, called, interpret, scan_layout, within

_LINEAR = frozenset(
    "add add_any sub neg broadcast_in_dim reshape transpose squeeze slice rev concatenate stack "
    "unstack split tile pad reduce_sum cumsum copy".split()
)
_PRODUCT = frozenset(("mul", "dot_general", "small_matmul", "conv_general_dilated"))
# Linear in these operands, as long as the others are constant.
_LINEAR_IN = {
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "select_n": slice(1, None),
    "div": slice(0, 1),
    "triangular_solve": slice(1, 2),
}


def equation_degree(eqn: Equation, inputs: list[float]) -> float:
    name = eqn.primitive.name
    if name in _LINEAR:
        return max(inputs)
    if name in _PRODUCT:
        return sum(inputs)
    if name in _LINEAR_IN:
        linear = inputs[_LINEAR_IN[name]]
        others = list(inputs)
        del others[_LINEAR_IN[name]]
        return math.inf if any(others) else max(linear)
    if name == "convert_element_type" and jnp.issubdtype(eqn.params["new_dtype"], jnp.floating):
        return inputs[0]
    power = {"square": 2, "integer_pow": eqn.params.get("y")}.get(name)
    if name == "pow" and isinstance(eqn.invars[1], Literal) and np.ndim(eqn.invars[1].val) == 0:
        power = float(eqn.invars[1].val)
    return inputs[0] * power if power is not None and power >= 1 and power % 1 == 0 else math.inf


def output_degrees(program: Program, inputs: Sequence[float]) -> list[float]:
    def rule(eqn: Equation, degrees: list[float]) -> list[float]:
        if any(degrees) and (inner := called(eqn)) is not None:
            found = output_degrees(inner, degrees)
            opaque = (
                eqn.primitive.name == "custom_vjp_call"
            )  # closed forms need forward derivatives
            return [math.inf if degree and opaque else degree for degree in found]
        if any(degrees) and eqn.primitive.name == "scan":
            (start, count), settled = scan_layout(eqn), settled_degrees(eqn, degrees)
            stacked = output_degrees(eqn.params["jaxpr"], settled)[count:]
            return settled[start : start + count] + stacked
        if any(degrees[1:]) and eqn.primitive.name == "cond" and not degrees[0]:
            each = (output_degrees(branch, degrees[1:]) for branch in eqn.params["branches"])
            return [max(found) for found in zip(*each, strict=True)]
        return [equation_degree(eqn, degrees) if any(degrees) else 0] * len(eqn.outvars)

    return interpret(program, inputs, rule, lambda _: 0)


def settled_degrees(scan: Equation, inputs: Sequence[float]) -> list[float]:
    """The degrees of the inputs of a scan's body, after any number of steps."""
    (start, count), found = scan_layout(scan), list(inputs)
    for step in itertools.count():
        old = found[start : start + count]
        new = list(map(max, old, output_degrees(scan.params["jaxpr"], found)))
        if new == old:
            break
        grown = (math.inf if step > count and a > b else a for a, b in zip(new, old, strict=True))
        found[start : start + count] = grown
    return found


class Degrees:
    """Traces a function of a dict once, and then answers questions about each of its outputs."""

    def __init__(self, function: Callable[[dict], object], inputs: dict) -> None:
        self._program, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
        self._results = jax.tree.structure(shapes)
        self._keys = [path[0].key for path, _ in jax.tree.leaves_with_path(inputs)]
        self._found: dict[frozenset[Hashable], list[float]] = {}

    def __call__(self, *keys: Hashable) -> PyTree:
        """The joint degree of each output in the inputs with these keys."""
        if (chosen := frozenset(keys)) not in self._found:
            seeds = [int(key in chosen) for key in self._keys]
            self._found[chosen] = output_degrees(self._program, seeds)
        return jax.tree.unflatten(self._results, self._found[chosen])

    def through(self, test: Callable[[Equation], bool]) -> PyTree:
        """Whether each output is computed by way of an equation that passes ``test``."""

        def rule(eqn: Equation, flags: list[bool]) -> list[bool]:
            return [any(flags) or any(map(test, within(eqn)))] * len(eqn.outvars)

        flags = interpret(self._program, [False] * len(self._keys), rule, lambda _: False)
        return jax.tree.unflatten(self._results, flags)


def degrees(function: Callable[[dict], object], inputs: dict) -> Degrees:
    return Degrees(function, inputs)
