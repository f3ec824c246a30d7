"""The one traversal of traced programs. What is carried through it is up to the caller."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

_CALLS = frozenset(("jit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"))
ELEMENTWISE = frozenset(
    "abs add and atan2 convert_element_type copy cos div eq erf erfc exp exp2 expm1 ge gt "
    "integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rsqrt "
    "select_n sign sin sqrt square stop_gradient sub tan tanh".split()
)


def apply_equation(eqn: Any, inputs: Sequence[Any], **changed: Any) -> list[Any]:
    """Compute an equation's outputs, with some of its parameters ``changed``."""
    with eqn.ctx.manager:
        found = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params | changed))
    return found if eqn.primitive.multiple_results else [found]


def called(eqn: Any) -> Any:
    """The program that an equation merely calls, or ``None``."""
    if eqn.primitive.name not in _CALLS:
        return None
    return eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))


def interpret(
    program: Any,
    inputs: Sequence[Any],
    rule: Callable[[Any, list[Any]], Sequence[Any]] = apply_equation,
    constant: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Carry ``inputs`` by ``rule(equation, inputs)`` through all that the outputs depend on."""
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    needed, equations = {id(atom) for atom in jaxpr.outvars}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            equations.append(eqn)
    values = [*map(constant, consts), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn in reversed(equations):
        known.update(zip(eqn.outvars, rule(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))
