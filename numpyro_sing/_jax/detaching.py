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
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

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
_TRACING = threading.RLock()  # JAX's caches are shared, so one thread at a time judges them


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

    jaxpr, consts = _bare(program), getattr(program, "consts", ())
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


def trace_to_end(function: Callable[..., PyTree], *args: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """``jax.make_jaxpr``, with the shapes of the results. An error is raised after the trace ends.

    JAX never frees a trace that an error has cut short, nor the conversions that it holds.
    """
    errors: list[Exception] = []

    def guarded(*args: PyTree) -> PyTree:
        try:
            return function(*args)
        except Exception as error:
            errors.append(error)
            return ()

    found = [jax.make_jaxpr(guarded, return_shape=True)(*args)]
    if errors:
        found.clear()
        raise errors.pop()
    return found[0]


def closure_error() -> ValueError:
    return ValueError(
        "A custom_jvp or custom_vjp function of the model closes over an array that the model "
        "computes, for which its rule cannot account. Pass that array to it as an argument."
    )


@jax.custom_jvp
def _constant(array: Array) -> Array:
    """Refuses to be differentiated, where a rule would silently give a derivative of zero."""
    return array


@_constant.defjvp
def _refuse_derivative(*_: object) -> NoReturn:
    raise closure_error()


def _real(atoms: Sequence[Atom], start: int = 0) -> list[int]:
    """The positions, from ``start`` on, of the variables that can have derivatives."""
    return [i for i in range(start, len(atoms)) if jnp.issubdtype(atoms[i].aval.dtype, jnp.inexact)]


def _trace_rule(eqn: Equation, closed: int) -> tuple[ClosedJaxpr, int]:
    """A program from a call's inputs and tangents to its results and theirs.

    For a ``custom_vjp`` it maps cotangents instead. The first ``closed`` inputs are held constant,
    or more, if the rule has no derivative in them; their number is returned too.
    """
    avals, real, results = (
        [var.aval for var in eqn.invars],
        _real(eqn.invars, closed),
        _real(eqn.outvars),
    )
    forward = eqn.primitive.name == "custom_jvp_call"

    def derivative(args: list[Array], seeds: list[Array]) -> tuple[list[Array], list[Array]]:
        def call(*moving: Array) -> tuple[list[Array], list[Array]]:
            given = dict(enumerate(args)) | dict(zip(real, moving, strict=True))
            found = apply_equation(eqn, list(given.values()))
            return [found[i] for i in results], found

        at = [args[i] for i in real]
        if forward:
            _, tangents, found = jax.jvp(call, at, seeds, has_aux=True)
            return found, tangents
        _, pull, found = jax.vjp(call, *at, has_aux=True)
        return found, list(pull(seeds))

    seeds = [avals[i] for i in real] if forward else [eqn.outvars[i].aval for i in results]
    try:
        return trace_to_end(derivative, avals, seeds)[0], closed
    except Exception as error:
        if type(error).__name__ != "CustomVJPException" or not real:
            raise
        return _trace_rule(eqn, closed + 1)  # a call that was replayed no longer counts its closure


def _with_traced_rule(eqn: Equation, inputs: list[Array], orders: int) -> list[Array]:
    """Apply a ``custom_jvp`` or ``custom_vjp`` call, with a program in place of its rule."""
    try:
        rule, closed = _trace_rule(eqn, eqn.params["num_consts"])
    except jax.errors.UnexpectedTracerError:
        raise closure_error() from None
    except NotImplementedError:  # the rule will say so again if it is ever needed
        return apply_equation(eqn, inputs)
    rule, primal = detach(rule, orders - 1), detach(eqn.params["call_jaxpr"], orders - 1)
    count, real, results = len(inputs), _real(eqn.invars, closed), _real(eqn.outvars)
    code, size = opened(rule), len(eqn.outvars)
    # Tracers in the rule's closure become further inputs. One of a finished trace names a variable.
    tracers = {i: c for i, c in enumerate(rule.consts) if isinstance(c, jax.core.Tracer)}
    by_variable = {id(var): value for var, value in zip(eqn.invars, inputs, strict=True)}
    extra = [by_variable.get(id(getattr(c, "val", None)), c) for c in tracers.values()]
    consts, places = [None if i in tracers else c for i, c in enumerate(rule.consts)], [*tracers]

    def run(args: Sequence[Array], seeds: Sequence[Array | None], part: slice) -> list[Array]:
        given = dict(enumerate(consts)) | dict(zip(places, args[count:], strict=True))
        flat = [*given.values(), *args[:count], *seeds]
        return interpret(code, flat, outputs=body_of(code).outvars[part])

    def function(*args: Array) -> list[Array]:
        return interpret(primal, args[:count])

    def push(args: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list]:
        found = run(args, [tangents[i] for i in real], slice(None))
        slopes = dict(zip(results, found[size:], strict=True))
        nothing = [np.zeros(jnp.shape(value), jax.dtypes.float0) for value in found[:size]]
        return found[:size], [slopes.get(i, zero) for i, zero in enumerate(nothing)]

    def pull(args: Sequence[Array], seeds: Sequence[Array]) -> tuple[Array | None, ...]:
        found = run(args, [seeds[i] for i in results], slice(size, None))
        return tuple(map(dict(zip(real, found, strict=True)).get, range(len(args))))

    # The name is what tells a program from one that differs in this rule alone.
    function.__name__ = function.__qualname__ = f"rule_{digest([*describe_program(code), *consts])}"
    custom: Callable[..., list[Array]]
    if eqn.primitive.name == "custom_jvp_call":
        (custom := jax.custom_jvp(function)).defjvp(push)
    else:
        custom = jax.custom_vjp(function)
        custom.defvjp(lambda *args: (run(args, [None] * len(results), slice(size)), args), pull)
    return custom(*map(_constant, inputs[:closed]), *inputs[closed:], *map(_constant, extra))


def _bare(program: Program) -> Jaxpr:
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def opened(program: Program) -> Program:
    """The program without constants: they are its first inputs."""
    jaxpr = _bare(program)
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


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


def _clear_caches() -> None:
    jax.clear_caches()
    gc.collect()


def apart_from_float32(trace: Callable[[], T], source: object) -> tuple[T, list[np.ndarray]]:
    """Call ``trace``, which detaches programs of ``source``. Also return the arrays they hold.

    JAX's caches are cleared only if they hold a conversion in the wrong precision, before or after.
    """
    with _TRACING:
        return _apart(trace, source)


def _apart(trace: Callable[[], T], source: object) -> tuple[T, list[np.ndarray]]:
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
        _clear_caches()
        if any_held(_is_stale):
            raise ValueError(
                "The model reads a NumPy array that JAX has rounded to 32 bits for a program that "
                "is still alive. Pass it as an argument, replace it by a copy, or call "
                "numpyro.enable_x64() first."
            )
        result = attempt()
    if not caller_in_float64() and any_held(_is_left):
        for function in contents(source):  # this spares all other compiled code, if it is enough
            if isinstance(function, jax.stages.Wrapped) and hasattr(function, "clear_cache"):
                function.clear_cache()
        if any_held(_is_left):
            _clear_caches()
    return result, [copy for _, copy in entries]
