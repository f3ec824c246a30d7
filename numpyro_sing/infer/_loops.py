"""Loops that bound memory and do not repeat work."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal

_CHEAP = frozenset(("broadcast_in_dim", "iota"))


def hoist(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """Do now whatever ``function`` computes without its argument; return a function for the rest.

    XLA leaves such work inside a loop, and in a likelihood it is often the larger part: the
    log-factorials of counts, or the matrix exponentials of a linear drift.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr = traced.jaxpr

    def variables(atoms: Any) -> list[Any]:
        return [atom for atom in atoms if not isinstance(atom, Literal)]

    varying = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if eqn.effects or varying.intersection(variables(eqn.invars)):
            varying.update(eqn.outvars)

    early, late = [], []
    needed_late, shared = dict.fromkeys(variables(jaxpr.outvars)), {}
    needed_early: set[Any] = set()
    for eqn in reversed(jaxpr.eqns):
        wanted = [var for var in eqn.outvars if var in needed_late]
        if eqn.effects or (wanted and (wanted[0] in varying or eqn.primitive.name in _CHEAP)):
            late.append(eqn)
            needed_late.update(dict.fromkeys(variables(eqn.invars)))
        else:
            shared.update(dict.fromkeys(wanted))
            needed_early.update(wanted)
        if needed_early.intersection(eqn.outvars):
            early.append(eqn)
            needed_early.update(variables(eqn.invars))
    shared.update(dict.fromkeys(var for var in jaxpr.constvars if var in needed_late))

    debug = jaxpr.debug_info.with_unknown_names()
    first = Jaxpr([], list(jaxpr.constvars), list(shared), early[::-1], debug_info=debug)
    rest = Jaxpr([], [*shared, *jaxpr.invars], jaxpr.outvars, late[::-1], jaxpr.effects, debug)
    constants = jax.core.eval_jaxpr(first, [], *traced.consts)

    def remainder(argument: Any) -> Any:
        outputs = jax.core.eval_jaxpr(rest, [], *constants, *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return remainder


def sum_over(function: Callable[[Any], Any], rows: Any, most: int, *, differentiated: bool) -> Any:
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


def map_chunks(function: Callable[[Any, Any], tuple[Any, Any]], rows: Any, most: int) -> Any:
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
    def at(index: Any) -> tuple[Any, Any]:
        start = jnp.minimum(index * size, count - size)
        chunk = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size), rows)
        return function(chunk, start + jnp.arange(size) >= index * size)

    def body(carry: Any, index: Any) -> tuple[Any, None]:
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
