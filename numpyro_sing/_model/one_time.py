"""The log-likelihood at one grid point, as a function of the state there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import (
    Atom,
    Equation,
    apply_equation,
    body_of,
    compute_rows,
    fixed_values,
    interpret,
    take_row,
)
from ..chain.linalg import sum_last
from .locality import TermProgram, term_program
from .problem import Problem, Values
from .structure import Path
from .terms import initial_term

_UNROLLED = 16  # entries at one grid point that are added one by one


class OneTime(NamedTuple):
    """A path's terms, but for its first state's, sum to ``offset + Σ at(point, state)``."""

    at: Callable[[Array, Array], Array]  # of a flat grid point and one state
    offset: Array


def _weights(
    traced: TermProgram, outputs: list[Atom], fixed: dict[Atom, Array], parts: list[Atom]
) -> tuple[Array, Sequence[Array | None]]:
    """The sum of ``outputs`` is linear in ``parts``; return its constant and its weights."""

    def total(cut: list[Array]) -> Array:
        given = fixed | dict(zip(parts, cut, strict=True))

        def rule(eqn: Equation, inputs: list[Array]) -> list[Array]:
            if all(var in given for var in eqn.outvars):
                return [given[var] for var in eqn.outvars]
            return list(map(given.get, eqn.outvars, apply_equation(eqn, inputs)))

        path = body_of(traced.program).invars[-1]
        inputs = [*traced.inputs, given.get(path, jnp.zeros(path.aval.shape))]
        found = interpret(traced.program, inputs, rule, outputs=outputs)
        return sum((entries.sum() for entries in found), jnp.zeros(()))

    return jax.value_and_grad(total)([jnp.zeros(var.aval.shape, var.aval.dtype) for var in parts])


def _total(entries: Array) -> Array:
    """XLA:CPU would fuse the entries into a reduction, where it does not vectorise them."""
    if len(entries) <= _UNROLLED:
        return sum((entries[i] for i in range(1, len(entries))), entries[0])
    return jax.lax.optimization_barrier(entries).sum()


def _weighted(weight: Array | None, entries: Array) -> Array:
    return entries if weight is None else jnp.where(weight == 0, 0.0, weight * entries)


def likelihood_at_one_time(problem: Problem, values: Values, path: Path, example: Array) -> OneTime:
    """For a path that has ``summands``. ``example`` is any ``(B, T, D)`` path.

    What does not depend on the state is computed here, once. It is not to be differentiated.
    """
    traced, summands = term_program(problem, values, path), path.summands or ()
    program, variables = traced.program, traced.variables
    fixed, tables = fixed_values(program, traced.inputs), problem.layout.rows[path.name]
    parts = [variables[summand.variable] for summand in summands]
    outputs = [var for name, var in traced.outputs.items() if name != initial_term(path.name)]
    weights: Sequence[Array | None]
    offset, weights = jnp.zeros(()), [None] * len(parts)
    if outputs != parts:
        offset, weights = _weights(traced, outputs, fixed, parts)
    each = list(zip(parts, summands, tables, weights, strict=True))

    for var, summand, table, weight in (item for item in each if item[1].loose):
        shape = [n if axis in summand.axes else 1 for axis, n in enumerate(var.aval.shape)]
        owned = jnp.zeros(math.prod(shape) + 1, bool).at[table].set(True)[:-1].reshape(shape)
        (entries,) = interpret(program, [*traced.inputs, example], outputs=[var])
        offset += jnp.where(owned, 0.0, _weighted(weight, entries)).sum()

    def row_sum(
        var: Atom, axes: tuple[int, ...], weight: Array | None, state: Array, row: Array
    ) -> Array:
        index, rest = {}, jnp.maximum(row, 0)
        for axis in axes[:0:-1]:
            length = np.int32(var.aval.shape[axis])
            rest, index[axis] = jax.lax.div(rest, length), jax.lax.rem(rest, length)
        index |= dict.fromkeys(axes[:1], rest)
        (entries,) = compute_rows(program, fixed, [(var, index)], state)
        entries = _weighted(None if weight is None else take_row(weight, index), entries)
        return jnp.where(row >= 0, _total(entries.ravel()), 0.0)

    def at(point: Array, state: Array) -> Array:
        total = jnp.zeros(())
        for var, summand, table, weight in (item for item in each if item[0].aval.size):
            one, rows = (
                partial(row_sum, var, summand.axes, weight, state),
                take_row(table, {0: point})[0],
            )
            total += one(rows[0]) if len(rows) == 1 else sum_last(jax.vmap(one)(rows))
        return total

    return OneTime(at, offset)
