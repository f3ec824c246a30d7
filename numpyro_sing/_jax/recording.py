"""Running Python once, and replaying whichever parts of it are wanted.

A recording may hold *marks*: named values that a replay can set, whatever the function computed
for them. They stand for inputs whose number and shapes were not known before the function ran.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Primitive, set_current_trace, take_current_trace
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from .compiling import has_tracers, is_tracing
from .detaching import closure_error, detach, opened, own_copy, trace_to_end
from .digests import describe_program, digest, without_addresses
from .jaxprs import (
    Atom,
    Equation,
    Program,
    all_equations,
    apply_equation,
    body_of,
    called,
    interpret,
    scan_layout,
)
from .precision import in_float64

T = TypeVar("T")
ALTERNATIVE = object()  # as the setting of a mark, it chooses the mark's second value

_MARK = Primitive("mark")
_MARK.def_abstract_eval(lambda step, value, *_, label, in_series: value.update(weak_type=False))


def mark(label: Hashable, step: ArrayLike | None, value: Array, *alternative: Array) -> Array:
    """``value``, unless a replay sets ``label``. In a scan it sets a series, read at ``step``."""
    in_series = step is not None
    return _MARK.bind(
        step if in_series else 0, value, *alternative, label=label, in_series=in_series
    )


def key_bits(key: Array) -> Array:
    """A random key of whatever kind, as the two words that a traced program takes in its place."""
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    return jnp.pad(key, (2 - key.size, 0)) if key.size <= 2 else key[:2] ^ key[-2:][::-1]


def from_key_bits(bits: Array) -> Array:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def _conform(value: ArrayLike, aval: jax.core.ShapedArray) -> Array:
    if jnp.shape(value) != aval.shape:
        raise ValueError(f"got shape {jnp.shape(value)} where it was traced with {aval.shape}.")
    same = isinstance(value, jax.Array) and value.dtype == aval.dtype and not value.weak_type
    return value if same else jnp.asarray(value, aval.dtype)  # type: ignore[return-value]


class _Output(NamedTuple):
    position: int


@dataclasses.dataclass(frozen=True, eq=False)
class Held(Generic[T]):
    """A pytree that a replay can compute. Leaves that were concrete are kept as they were."""

    tree: PyTreeDef
    leaves: list[object]


class _Index:
    """A program, with the equation that computes each variable."""

    def __init__(self, program: Program) -> None:
        self.jaxpr, self.consts = body_of(program), getattr(program, "consts", ())
        self.sources = {var: i for i, eqn in enumerate(self.jaxpr.eqns) for var in eqn.outvars}
        self.inner = {  # for loops, branches and calls that hold marks
            i: [_Index(body) for body in bodies]
            for i, eqn in enumerate(self.jaxpr.eqns)
            if (bodies := _bodies(eqn))
            and any(e.primitive is _MARK for body in bodies for e in all_equations(body))
        }


def _bodies(eqn: Equation) -> Sequence[Program]:
    if eqn.primitive.name == "cond":
        return eqn.params["branches"]
    body = eqn.params["jaxpr"] if eqn.primitive.name == "scan" else called(eqn)
    return () if body is None else (body,)


class Recording:
    """The detached program of ``function(hold, *inputs)``, and what that function returned.

    ``hold`` takes a pytree of the function's values, and gives the ``Held`` that stands for it.
    """

    def __init__(self, function: Callable[..., object], inputs: Sequence[ArrayLike]) -> None:
        outputs: list[Array] = []
        parts: list[object] = []

        def place(leaf: object) -> object:
            if not isinstance(leaf, jax.core.Tracer):
                return own_copy(leaf)
            outputs.append(leaf)  # type: ignore[arg-type]
            return _Output(len(outputs) - 1)

        def hold(value: T) -> Held[T]:
            leaves, tree = jax.tree.flatten(value)
            held: Held[T] = Held(tree, list(map(place, leaves)))
            parts.extend([without_addresses(tree), *held.leaves])
            return held

        def run(*arrays: Array) -> list[Array]:
            function(hold, *arrays)
            return outputs

        program = detach(trace_to_end(run, *inputs)[0])
        outputs.clear()
        if has_tracers(program.consts) and not is_tracing():
            raise closure_error()
        self.index, self.digest = _Index(program), digest([*describe_program(program), *parts])


class Replay:
    """Computes what is asked of a recording, each equation at most once, and nothing else.

    The work is done under the transformations that were active when the replay was made, so its
    values may first be asked for inside a loop or a ``vmap``, and again outside.
    """

    def __init__(
        self, index: _Index, inputs: Sequence[ArrayLike], settings: dict[Hashable, object]
    ) -> None:
        self.index, self.settings = index, settings
        variables = *index.jaxpr.constvars, *index.jaxpr.invars
        self._known: dict[Atom, PyTree] = dict(
            zip(variables, (*index.consts, *inputs), strict=True)
        )
        with take_current_trace() as self._trace:
            pass

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """For other work whose results are kept as long as the replay's."""
        with set_current_trace(self._trace):
            yield

    def __call__(self, held: Held[T]) -> T:
        outvars = self.index.jaxpr.outvars
        wanted = [outvars[leaf.position] for leaf in held.leaves if isinstance(leaf, _Output)]
        found = iter(self._compute(wanted))
        leaves = [next(found) if isinstance(leaf, _Output) else leaf for leaf in held.leaves]
        return jax.tree.unflatten(held.tree, leaves)

    def shapes(self, held: Held) -> object:
        """The pytree, with anything that has a ``shape`` in place of each leaf."""
        outvars = self.index.jaxpr.outvars
        each = (outvars[a.position].aval if isinstance(a, _Output) else a for a in held.leaves)
        return jax.tree.unflatten(held.tree, list(each))

    def _operands(self, eqn: Equation) -> Sequence[Atom]:
        if eqn.primitive is not _MARK:
            return eqn.invars
        setting = self.settings.get(eqn.params["label"])
        return [eqn.invars[1 if setting is None else -1 if setting is ALTERNATIVE else 0]]

    def _compute(self, wanted: Sequence[Atom]) -> list[Array]:
        known, eqns, needed, waiting = self._known, self.index.jaxpr.eqns, set(), list(wanted)
        while waiting:
            if not isinstance(atom := waiting.pop(), Literal) and atom not in known:
                if (i := self.index.sources[atom]) not in needed:
                    needed.add(i)
                    waiting += self._operands(eqns[i])

        def read(atom: Atom) -> Array:
            return atom.val if isinstance(atom, Literal) else known[atom]

        with self.scope():
            for i in sorted(needed):
                found = self._apply(i, eqns[i], list(map(read, self._operands(eqns[i]))))
                known.update(zip(eqns[i].outvars, found, strict=True))
            # What was traced comes back as a JAX array, even if it was only a constant.
            return [a if isinstance(a, jax.Array) else jnp.asarray(a) for a in map(read, wanted)]

    def _apply(self, number: int, eqn: Equation, inputs: list[Array]) -> Sequence[Array]:
        if eqn.primitive is _MARK:
            value: PyTree = self.settings.get(eqn.params["label"])
            if value is None or value is ALTERNATIVE:
                value = inputs[0]
            elif eqn.params["in_series"]:
                value = jnp.asarray(value)[inputs[0]]
            return [_conform(value, eqn.outvars[0].aval)]
        if number not in self.index.inner:
            return apply_equation(eqn, inputs)

        def run(body: _Index, *args: Array) -> list[Array]:
            return Replay(body, args, self.settings)._compute(body.jaxpr.outvars)

        bodies = [functools.partial(run, body) for body in self.index.inner[number]]
        if eqn.primitive.name == "cond":
            return jax.lax.switch(inputs[0], bodies, *inputs[1:])
        if eqn.primitive.name != "scan":
            return bodies[0](*inputs)
        start, count = scan_layout(eqn)

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            found = bodies[0](*inputs[:start], *carry, *row)
            return found[:count], found[count:]

        options = {name: eqn.params[name] for name in ("length", "reverse")}
        last, rows = jax.lax.scan(
            step, inputs[start : start + count], inputs[start + count :], **options
        )
        return last + rows


class _Code:
    """The static part of a ``Traced``."""

    def __init__(self, program: ClosedJaxpr, results: PyTreeDef) -> None:
        self.jaxpr, self.avals, self.results = opened(program), program.in_avals, results
        self.wide = in_float64()

    def __repr__(self) -> str:
        return f"<program {digest(describe_program(self.jaxpr))}>"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function as a program for arguments of one shape. What it closed over are its leaves."""

    constants: list[ArrayLike]
    code: _Code = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., object], *args: object, detached: bool = True) -> Traced:
        """``args`` are pytrees of arrays, or of their shapes and types."""
        program, shapes = trace_to_end(function, *args)
        program = detach(program) if detached else program
        return cls(list(program.consts), _Code(program, jax.tree.structure(shapes)))

    def accepts(self, *args: object) -> bool:
        """Whether no fraction would be lost by giving the arguments their traced types."""
        pairs = zip(jax.tree.leaves(args), self.code.avals, strict=True)
        return all(np.can_cast(jnp.result_type(a), aval.dtype, "same_kind") for a, aval in pairs)

    def __call__(self, *args: object, only: int | None = None) -> PyTree:
        """All of the function's results, or ``only`` one leaf of them."""
        code, narrower = self.code, self.code.wide and not in_float64()
        with jax.enable_x64(True) if narrower else contextlib.nullcontext():
            pairs = zip(self.constants, body_of(code.jaxpr).invars, strict=False)
            inputs = [_conform(c, var.aval) if narrower else c for c, var in pairs]
            inputs += map(_conform, jax.tree.leaves(args), code.avals)
            wanted = None if only is None else [body_of(code.jaxpr).outvars[only]]
            found = [jnp.asarray(a) for a in interpret(code.jaxpr, inputs, outputs=wanted)]
            if narrower:
                found = [a.astype(np.float32) if a.dtype == np.float64 else a for a in found]
        return jax.tree.unflatten(code.results, found) if only is None else found[0]
