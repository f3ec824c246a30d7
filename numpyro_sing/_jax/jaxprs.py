"""The one traversal of traced programs. What is carried through it is up to the caller."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, cast

from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive
from jaxtyping import Array, PyTree

Program = Jaxpr | ClosedJaxpr
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


class Atom(Protocol):
    """A variable or a literal of a jaxpr. Those of a model's programs all stand for arrays."""

    aval: ShapedArray


class _Context(Protocol):
    """The settings under which an equation was traced."""

    manager: AbstractContextManager[None]


class Equation(Protocol):
    """What is read here of JAX's ``JaxprEqn``."""

    primitive: Primitive
    invars: list[Atom]
    outvars: list[Atom]
    params: dict[str, Any]
    effects: frozenset[object]
    ctx: _Context


class Body(Protocol):
    """What is read here of a ``Jaxpr``."""

    constvars: list[Atom]
    invars: list[Atom]
    outvars: list[Atom]
    eqns: list[Equation]


def body_of(program: Program) -> Body:
    return cast(Body, getattr(program, "jaxpr", program))


def apply_equation(eqn: Equation, inputs: Sequence[object], **changed: object) -> list[PyTree]:
    """Compute an equation's outputs, with some of its parameters ``changed``."""
    with eqn.ctx.manager:
        found = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params | changed))
    return found if eqn.primitive.multiple_results else [found]


def called(eqn: Equation) -> Any:
    """The program that an equation merely calls, or ``None``."""
    return eqn.params.get(_CALLS.get(eqn.primitive.name, ""))


def scan_layout(eqn: Equation) -> tuple[int, int]:
    """The numbers of a scan's constants and carries, which come before its scanned inputs."""
    body = eqn.params["jaxpr"]

    def unstacked(outer: Sequence[Atom], inner: Sequence[ShapedArray]) -> int:
        return sum(var.aval.ndim == aval.ndim for var, aval in zip(outer, inner, strict=True))

    carries = unstacked(eqn.outvars, body.out_avals)
    return unstacked(eqn.invars, body.in_avals) - carries, carries


def live_equations(program: Program, outputs: Sequence[Atom] | None = None) -> list[Equation]:
    """In order, the equations that have effects or that the outputs depend on."""
    jaxpr = body_of(program)
    needed, equations = set(map(id, jaxpr.outvars if outputs is None else outputs)), []
    for eqn in reversed(jaxpr.eqns):
        if (eqn.effects and outputs is None) or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            equations.append(eqn)
    return equations[::-1]


def interpret(
    program: Program,
    inputs: Sequence[PyTree],
    rule: Callable[[Equation, list[PyTree]], Sequence[PyTree]] = apply_equation,
    constant: Callable[[Array], PyTree] = lambda value: value,
    outputs: Sequence[Atom] | None = None,
) -> list[PyTree]:
    """Carry ``inputs`` by ``rule(equation, inputs)`` through all that the outputs depend on.

    ``constant`` converts the program's own constants. ``outputs`` may name any of its variables.
    """
    jaxpr, consts = body_of(program), getattr(program, "consts", ())
    values = [*map(constant, consts), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atom: Atom) -> PyTree:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn in live_equations(program, outputs):
        known.update(zip(eqn.outvars, rule(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars if outputs is None else outputs))


def with_programs(
    params: dict[str, object], change: Callable[[Program], Program]
) -> dict[str, object]:
    """Those parameters of an equation that differ once ``change`` is applied to their programs."""

    def changed(value: object) -> object:
        if isinstance(value, Program):
            return change(value)
        if not isinstance(value, tuple):
            return value
        items = list(map(changed, value))
        same = all(new is old for new, old in zip(items, value, strict=True))
        return value if same else getattr(value, "_make", tuple)(items)

    return {name: new for name, old in params.items() if (new := changed(old)) is not old}


def within(eqn: Equation) -> Iterator[Equation]:
    """An equation, and all those in its programs at any depth."""
    yield eqn
    for value in eqn.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if isinstance(inner, Program):
                yield from all_equations(inner)


def all_equations(program: Program) -> Iterator[Equation]:
    for eqn in body_of(program).eqns:
        yield from within(eqn)
