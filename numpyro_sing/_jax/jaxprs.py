"""The one traversal of traced programs. What is carried through it is up to the caller."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def apply_equation(eqn: Any, inputs: Sequence[Any], **changed: Any) -> list[Any]:
    """Compute an equation's outputs, with some of its parameters ``changed``."""
    with eqn.ctx.manager:
        found = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params | changed))
    return found if eqn.primitive.multiple_results else [found]


def called(eqn: Any) -> Any:
    """The program that an equation merely calls, or ``None``."""
    return eqn.params.get(_CALLS.get(eqn.primitive.name))


def scan_layout(eqn: Any) -> tuple[int, int]:
    """The numbers of a scan's constants and carries, which come before its scanned inputs."""
    body = eqn.params["jaxpr"]

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(var.aval.ndim == aval.ndim for var, aval in zip(outer, inner, strict=True))

    carries = unstacked(eqn.outvars, body.out_avals)
    return unstacked(eqn.invars, body.in_avals) - carries, carries


def live_equations(program: Any, outputs: Sequence[Any] | None = None) -> list[Any]:
    """In order, the equations that have effects or that the outputs depend on."""
    jaxpr = getattr(program, "jaxpr", program)
    needed, equations = set(map(id, jaxpr.outvars if outputs is None else outputs)), []
    for eqn in reversed(jaxpr.eqns):
        if (eqn.effects and outputs is None) or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            equations.append(eqn)
    return equations[::-1]


def interpret(
    program: Any,
    inputs: Sequence[Any],
    rule: Callable[[Any, list[Any]], Sequence[Any]] = apply_equation,
    constant: Callable[[Any], Any] = lambda value: value,
    outputs: Sequence[Any] | None = None,
) -> list[Any]:
    """Carry ``inputs`` by ``rule(equation, inputs)`` through all that the outputs depend on.

    ``constant`` converts the program's own constants. ``outputs`` may name any of its variables.
    """
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = [*map(constant, consts), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn in live_equations(jaxpr, outputs):
        known.update(zip(eqn.outvars, rule(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars if outputs is None else outputs))


def describe_program(program: Any) -> list[Any]:
    """Text and arrays that are equal for two programs only if they compute the same."""
    parts: list[Any] = []

    def note(value: Any) -> int:
        parts.append(value)
        return len(parts)

    def setting(value: Any) -> Any:
        if hasattr(value, "eqns"):
            return note(describe_program(value))
        if isinstance(value, tuple):
            return [setting(item) for item in value]
        return re.sub(r"0x[0-9a-f]+", "", repr(value))

    def rule(eqn: Any, inputs: list[Any]) -> list[Any]:
        settings = {name: setting(value) for name, value in eqn.params.items()}
        number = note(f"{eqn.primitive.name}{inputs}{settings}")
        return [(number, i) for i in range(len(eqn.outvars))]

    jaxpr = getattr(program, "jaxpr", program)
    note(str(interpret(program, [note(str(var.aval)) for var in jaxpr.invars], rule, note)))
    return parts
