"""Making a traced program independent of the Python that it was traced from.

A jaxpr shares its NumPy constants with their owner, and runs custom derivative rules only when it
is differentiated. A detached one has copies of the first and programs for the second.

JAX also remembers its conversion of a NumPy array by the array's identity, whatever the precision
was, for as long as any program holds it. So a conversion that float32 NUTS left behind must not
enter a float64 program, and none of that program's may be left for NUTS.
"""

from __future__ import annotations

import gc
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array

from .contents import contents, is_users
from .digests import describe_program, digest
from .jaxprs import (
    Atom,
    Equation,
    Program,
    all_equations,
    apply_equation,
    body_of,
    interpret,
    with_programs,
)
from .precision import caller_in_float64

T = TypeVar("T")
_ORDERS = 4  # of derivatives for which a rule is traced; a Hessian of the collapsed bound takes all
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}


class _Ledger(threading.local):
    """The arrays that this thread has copied: a weak reference to each, and its copy."""

    entries: list[tuple[weakref.ref[np.ndarray], np.ndarray]] | None = None


_LEDGER = _Ledger()


def own_copy(value: T) -> T | np.ndarray:
    """A copy of a NumPy array or a table. Other values are returned as they are."""
    if isinstance(value, jax.Array | np.generic) or not hasattr(type(value), "__array__"):
        return value
    copy = value.copy() if isinstance(value, np.ndarray) else np.array(value)
    if _LEDGER.entries is not None:
        _LEDGER.entries.append(
            (weakref.ref(value if isinstance(value, np.ndarray) else copy), copy)
        )
    return copy


def _has_other_owner(view: np.ndarray) -> bool:
    # The view and the call of getrefcount hold one reference each.
    return view.base is not None and sys.getrefcount(view.base) > 2


def _may_be_shared(scalar: object) -> bool:
    """Most scalars are JAX's own, and a copy would hide their programs from its caches."""
    if not isinstance(scalar, np.ndarray) or scalar.base is None:
        return False
    return _has_other_owner(scalar) or scalar.base.base is not None or scalar.dtype == np.float32


def _with_own_constants(program: Program) -> Program:
    """The program itself if it holds no NumPy array, so that JAX's caches still know it."""

    def atom(old: Any) -> Any:
        shared = isinstance(old, Literal) and _may_be_shared(old.val)
        return Literal(own_copy(old.val), old.aval) if shared else old

    def equation(old: JaxprEqn) -> JaxprEqn:
        invars, changed = (
            list(map(atom, old.invars)),
            with_programs(old.params, _with_own_constants),
        )
        same = not changed and all(a is b for a, b in zip(invars, old.invars, strict=True))
        return old if same else old.replace(invars=invars, params=old.params | changed)

    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    new = [*map(equation, jaxpr.eqns)], [*map(atom, jaxpr.outvars)], [*map(own_copy, consts)]
    pairs = zip(sum(new, []), (*jaxpr.eqns, *jaxpr.outvars, *consts), strict=True)
    if all(a is b for a, b in pairs):
        return program
    jaxpr = jaxpr.replace(eqns=new[0], outvars=new[1])
    return ClosedJaxpr(jaxpr, new[2]) if isinstance(program, ClosedJaxpr) else jaxpr


def _has_users_rule(eqn: Equation) -> bool:
    if (rule := eqn.params.get(_RULES.get(eqn.primitive.name, ""))) is None:
        return False
    return any(is_users(f.debug_info.func_filename) for f in (rule, eqn.params["call_jaxpr"].jaxpr))


def _closure_error(eqn: Equation) -> ValueError:
    return ValueError(
        f"The custom derivative of {eqn.params['call_jaxpr'].jaxpr.debug_info.func_src_info} "
        "closes over an array that the model computes. Pass that array to it as an argument."
    )


def _with_traced_rule(eqn: Equation, inputs: list[Array], orders: int) -> list[Array]:
    """Apply a ``custom_jvp`` or ``custom_vjp`` call, with a program in place of its rule."""
    count, forward = eqn.params["num_consts"], eqn.primitive.name == "custom_jvp_call"
    avals = [var.aval for var in eqn.invars]
    real = [i for i, a in enumerate(avals) if i >= count and jnp.issubdtype(a.dtype, jnp.inexact)]
    results = [jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in eqn.outvars]

    def derivative(args: list[Array], seeds: list[Array]) -> tuple[list[Array], list[Array]]:
        def call(*moving: Array) -> tuple[list[Array], list[Array]]:
            given = dict(enumerate(args)) | dict(zip(real, moving, strict=True))
            found = apply_equation(eqn, list(given.values()))
            return [a for a, kept in zip(found, results, strict=True) if kept], found

        at = [args[i] for i in real]
        if forward:
            return jax.jvp(call, at, seeds, has_aux=True)[:0:-1]
        _, pull, found = jax.vjp(call, *at, has_aux=True)
        return found, list(pull(seeds))

    outputs = [var.aval for var, kept in zip(eqn.outvars, results, strict=True) if kept]
    try:
        rule = jax.make_jaxpr(derivative)(avals, [avals[i] for i in real] if forward else outputs)
    except jax.errors.UnexpectedTracerError:
        raise _closure_error(eqn) from None
    except NotImplementedError:  # the rule will say so again if it is ever needed
        return apply_equation(eqn, inputs)
    rule, primal = detach(rule, orders - 1), detach(eqn.params["call_jaxpr"], orders - 1)
    closed = [i for i, c in enumerate(rule.consts) if isinstance(c, jax.core.Tracer)]
    extra, code = [rule.consts[i] for i in closed], opened(rule)
    consts = [None if i in closed else c for i, c in enumerate(rule.consts)]
    outvars = body_of(code).outvars
    values, slopes = outvars[: len(results)], outvars[len(results) :]

    def run(
        args: Sequence[Array], seeds: Sequence[Array | None], wanted: Sequence[Atom]
    ) -> list[Array]:
        given = dict(enumerate(consts)) | dict(zip(closed, args[len(avals) :], strict=True))
        flat = [*given.values(), *args[: len(avals)], *seeds]
        return interpret(code, flat, outputs=wanted)

    def function(*args: Array) -> list[Array]:
        return interpret(primal, args[: len(avals)])

    def push(args: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[object]]:
        found = run(args, [tangents[i] for i in real], outvars)
        rest = iter(found[len(results) :])
        return found[: len(results)], [
            next(rest) if kept else np.zeros(var.aval.shape, jax.dtypes.float0)
            for var, kept in zip(eqn.outvars, results, strict=True)
        ]

    def pull(args: Sequence[Array], seeds: Sequence[Array]) -> tuple[Array | None, ...]:
        seeds = [a for a, kept in zip(seeds, results, strict=True) if kept]
        found = dict(zip(real, run(args, seeds, slopes), strict=True))
        return tuple(map(found.get, range(len(args))))

    def refuse(*_: object) -> NoReturn:
        raise _closure_error(eqn)

    function.__name__ = f"rule_{digest([*describe_program(code), *consts])}"
    custom: Any = (jax.custom_jvp if forward else jax.custom_vjp)(function)
    if forward:
        custom.defjvp(push)
    else:
        custom.defvjp(lambda *args: (run(args, [None] * len(outputs), values), args), pull)
    (constant := jax.custom_jvp(lambda array: array)).defjvp(refuse)  # a rule ignores its closure
    return custom(*map(constant, inputs[:count]), *inputs[count:], *map(constant, extra))


def opened(program: Program) -> Program:
    """The program without constants: they are its first inputs."""
    jaxpr = getattr(program, "jaxpr", program)
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return type(jaxpr)([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


def _with_traced_rules(program: Program, orders: int) -> Program:
    if not orders or not any(map(_has_users_rule, all_equations(program))):
        return program

    def rule(eqn: Equation, inputs: list[Array]) -> list[Array]:
        if _has_users_rule(eqn):
            return _with_traced_rule(eqn, inputs, orders)
        inner = with_programs(eqn.params, lambda inner: _with_traced_rules(inner, orders))
        return apply_equation(eqn, inputs, **inner)

    avals = [var.aval for var in getattr(program, "jaxpr", program).invars]
    new = jax.make_jaxpr(lambda *inputs: interpret(program, inputs, rule))(*avals)
    return new if isinstance(program, ClosedJaxpr) else new.jaxpr


def detach(program: ClosedJaxpr, orders: int = _ORDERS) -> ClosedJaxpr:
    """The same program, which no later change to the user's arrays or globals can alter."""
    for eqn in all_equations(program):
        if any(isinstance(var.aval, jax.ref.AbstractRef) for var in eqn.invars):
            raise ValueError(
                "The model reads or writes a jax.new_ref buffer, through which SING cannot follow "
                "a value. Use plain arrays, with array.at[index].set(value)."
            )
    return _with_own_constants(_with_traced_rules(program, orders))  # type: ignore[return-value]


def _conversion(array: np.ndarray) -> object:
    """What JAX now takes this array for."""
    program = jax.make_jaxpr(lambda: array)()
    return interpret(program, [])[0]


def _is_stale(conversion: np.ndarray) -> bool:
    """Whether it was rounded from an array of 64 bits, and is not a view of one of 32."""
    narrow = conversion.dtype in (np.float32, np.int32, np.uint32)
    return narrow and conversion.base is not None and _conversion(conversion.base) is not conversion


def _is_left(conversion: np.ndarray) -> bool:
    """Whether it has 64 bits, and is of an array that may yet be used in float32."""
    return conversion.dtype in (np.float64, np.int64, np.uint64) and _has_other_owner(conversion)


def mixes_precisions(error: Exception) -> bool:
    text = str(error)
    return any(f"{kind}32" in text and f"{kind}64" in text for kind in ("float", "int"))


def apart_from_float32(trace: Callable[[], T], source: object) -> tuple[T, list[np.ndarray]]:
    """Call ``trace``, which detaches programs of ``source``. Also return the arrays they hold.

    JAX's caches are cleared only if they hold a conversion in the wrong precision, before or after.
    """
    outer = _LEDGER.entries

    def attempt() -> T:
        _LEDGER.entries = entries
        entries.clear()
        try:
            return trace()
        finally:
            _LEDGER.entries = outer

    def any_held(test: Callable[[np.ndarray], bool]) -> bool:
        def found() -> bool:
            alive = (reference() for reference, _ in entries)
            return any(hasattr(a, "aval") and test(a) for a in alive if a is not None)

        if found():
            gc.collect()
        return found()

    entries: list[tuple[weakref.ref[np.ndarray], np.ndarray]] = []
    try:
        result = attempt()
        again = any_held(_is_stale)
    except (TypeError, ValueError) as error:
        if not (again := mixes_precisions(error)):
            raise
    if again:
        jax.clear_caches()
        gc.collect()
        result = attempt()
    if not caller_in_float64() and any_held(_is_left):
        for function in contents(source):  # this spares all other compiled code, if it is enough
            if isinstance(function, jax.stages.Wrapped) and hasattr(function, "clear_cache"):
                function.clear_cache()
        if any_held(_is_left):
            jax.clear_caches()
    return result, [copy for _, copy in entries]
