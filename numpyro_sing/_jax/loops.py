"""Loops that bound memory and do not repeat work."""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .axes import is_elementwise_call
from .jaxprs import Equation, apply_equation, interpret, within

_CHEAP = frozenset(("broadcast_in_dim", "iota"))  # faster done again than read from memory
_LONG = 100  # equations in a function, from which its intermediate arrays cost more than its work


def _with_forward_slopes(eqn: Equation, inputs: Sequence[Array]) -> list[Array]:
    """Apply an elementwise call so that its gradient keeps one array for each input.

    Reverse mode would store every intermediate one, and a special function has hundreds.
    """

    @jax.custom_jvp
    def call(*operands: Array) -> Array:
        return apply_equation(eqn, operands)[0]

    def forward(operands: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        def slope(i: int) -> Array:
            def along(moved: Array) -> Array:
                return apply_equation(eqn, [*operands[:i], moved, *operands[i + 1 :]])[0]

            return jax.jvp(along, (operands[i],), (jnp.ones_like(operands[i]),))[1]

        value = call(*operands)
        moved = (i for i, own in enumerate(tangents) if not isinstance(own, SymbolicZero))
        return value, sum((slope(i) * tangents[i] for i in moved), jnp.zeros_like(value))

    call.defjvp(forward, symbolic_zeros=True)
    return [call(*inputs)]


def _is_special_function(eqn: Equation) -> bool:
    real = all(var.aval.dtype == np.float64 for var in (*eqn.invars, *eqn.outvars))
    plain = real and not any(inner.primitive.name == "custom_vjp_call" for inner in within(eqn))
    return plain and len([*within(eqn)]) >= _LONG and is_elementwise_call(eqn)


def hoist(function: Callable[[PyTree], PyTree], example: PyTree) -> Callable[[PyTree], PyTree]:
    """Do now whatever ``function`` computes without its argument; return a function for the rest.

    XLA leaves such work inside a loop, and in a likelihood it is often the larger part: the
    log-factorials of counts, or the matrix exponentials of a linear drift.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    done: dict[int, list[Array]] = {}

    def early(eqn: Equation, inputs: list[Array | None]) -> Sequence[Array | None]:
        if eqn.effects or any(value is None for value in inputs):
            return [None] * len(eqn.outvars)
        apply = _with_forward_slopes if _is_special_function(eqn) else apply_equation
        outputs = apply(eqn, cast(list[Array], inputs))
        if eqn.primitive.name not in _CHEAP:
            done[id(eqn)] = outputs
        return outputs

    def late(eqn: Equation, inputs: list[Array]) -> list[Array]:
        return done.get(id(eqn)) or apply_equation(eqn, inputs)

    interpret(traced, [None] * len(traced.in_avals), early)
    tree = jax.tree.structure(shapes)
    return lambda argument: jax.tree.unflatten(
        tree, interpret(traced, jax.tree.leaves(argument), late)
    )


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether ``flag`` is set for any member of the enclosing ``vmap`` calls.

    On this, ``cond`` stays a branch, where on the flag itself it would run both sides.
    """
    return jnp.any(flag)


anywhere.def_vmap(lambda size, batched, flag: (anywhere(flag), False))


def sum_over(
    function: Callable[[PyTree], PyTree], rows: PyTree, most: int, *, differentiated: bool
) -> PyTree:
    """Sum ``function`` over equal blocks of at most ``most`` leading rows."""
    count = len(jax.tree.leaves(rows)[0])
    size = max(n for n in range(1, max(1, min(most, count)) + 1) if count % n == 0)
    if size == count:
        return function(rows)
    blocks = jax.tree.map(lambda a: jnp.asarray(a).reshape(-1, size, *a.shape[1:]), rows)
    example = jax.tree.map(lambda a: a[0], blocks)
    function = jax.checkpoint(function) if differentiated else hoist(function, example)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, example))
    return jax.lax.scan(lambda s, b: (jax.tree.map(jnp.add, s, function(b)), None), zero, blocks)[0]


def map_chunks(
    function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], rows: PyTree, most: int
) -> PyTree:
    """Run ``function(chunk, fresh) -> (per_row, total)`` over chunks of the leading axis.

    Returns the joined ``per_row`` and the summed ``total``. The last chunk overlaps the one before,
    so that nothing is padded; ``fresh`` marks the rows that ``total`` should count.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return function(rows, jnp.ones(count, bool))
    chunks = -(-count // max(most, 1))
    size = -(-count // chunks)

    @jax.checkpoint
    def at(index: Array) -> tuple[PyTree, PyTree]:
        start = jnp.minimum(index * size, count - size)
        chunk = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), rows)
        return function(chunk, start + jnp.arange(size) >= index * size)

    def body(carry: PyTree, index: Array) -> tuple[PyTree, None]:
        per_row, total = at(index)
        start = jnp.minimum(index * size, count - size)
        joined = jax.tree.map(
            lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, start, 0), carry[0], per_row
        )
        return (joined, jax.tree.map(jnp.add, carry[1], total)), None

    indices = jnp.arange(chunks)
    per_row, total = jax.eval_shape(at, indices[0])
    empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), per_row)
    return jax.lax.scan(body, (empty, jax.tree.map(jnp.zeros_like, total)), indices)[0]
