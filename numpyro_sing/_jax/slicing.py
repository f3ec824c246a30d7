"""Computing one row of a program's array, when its last input is the same at every position.

A row is the part of an array at given positions along some axes. The request for it is passed back
through each operation to rows of its inputs, so that the work does not grow with those axes. Where
an operation has no such rule, its inputs are computed whole, which is slow and right.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array

from .axes import apply_shortened, gather_axes, parallel_axes, reshape_groups
from .jaxprs import Atom, Equation, apply_equation, body_of, interpret, live_equations

Index = dict[int, Any]  # from an axis to a position; the row keeps that axis, with length one
_Plan = tuple[list[tuple[int, Index]], Callable[[list[Array]], Array], Collection[int]]
_GATHERED_ROWS = 32  # a gather of more is not written out row by row


def take_row(array: Array | np.ndarray, index: Index) -> Array:
    shape = jnp.shape(array)
    if all(shape[axis] == 1 for axis in index):
        return cast(Array, array)
    starts = [jnp.asarray(index.get(axis, 0), jnp.int32) for axis in range(len(shape))]
    sizes = [1 if axis in index else n for axis, n in enumerate(shape)]
    return jax.lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)


def _cut(shape: Sequence[int], axes: Collection[int]) -> list[int]:
    return [1 if axis in axes else n for axis, n in enumerate(shape)]


def _parallel(eqn: Equation, which: int, index: Index) -> _Plan:
    maps = parallel_axes(eqn)
    done = (
        set(index) if eqn.primitive.name == "broadcast_in_dim" else set(index) & set().union(*maps)
    )
    needs = [(i, {axes[a]: index[a] for a in done if a in axes}) for i, axes in enumerate(maps)]
    return needs, lambda rows: apply_shortened(eqn, rows, done)[which], done


def _shifted(eqn: Equation, which: int, index: Index, fixed: Any) -> _Plan | None:
    """For an operation that takes a window of its first input."""
    name, params, shape = eqn.primitive.name, eqn.params, eqn.invars[0].aval.shape
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        moved = {a: params["start_indices"][a] + strides[a] * i for a, i in index.items()}
    elif name == "rev":
        moved = {a: shape[a] - 1 - i if a in params["dimensions"] else i for a, i in index.items()}
    elif name == "split" and (axis := params["axis"]) in index:
        moved = index | {axis: index[axis] + int(sum(params["sizes"][:which]))}
        return [(0, moved)], lambda rows: rows[0], index
    elif name == "dynamic_slice" and all(start is not None for start in fixed[1:]):
        ends = zip(fixed[1:], shape, params["slice_sizes"], strict=True)
        starts = [jnp.clip(start, 0, n - size) for start, n, size in ends]
        single = {a: 0 for a, size in enumerate(params["slice_sizes"]) if size == 1}
        moved = {a: starts[a] + i for a, i in (single | index).items()}
    else:
        return None
    return [(0, moved)], lambda rows: apply_shortened(eqn, rows + fixed[1:], index)[0], index


def _joined(eqn: Equation, index: Index) -> _Plan | None:
    """For a position along the axis of a concatenation: take it from each piece, and choose."""
    if (axis := eqn.params["dimension"]) not in index:
        return None
    sizes = [var.aval.shape[axis] for var in eqn.invars]
    pieces = [(i, sum(sizes[:i]), size) for i, size in enumerate(sizes) if size]
    needs = [(i, index | {axis: jnp.clip(index[axis] - a, 0, n - 1)}) for i, a, n in pieces]
    chosen = jnp.asarray(sum(1 * (index[axis] >= start) for _, start, _ in pieces[1:]), jnp.int32)
    return needs, lambda rows: jax.lax.select_n(chosen, *rows), index


def _reshaped(eqn: Equation, index: Index) -> _Plan:
    old, new = eqn.invars[0].aval.shape, eqn.outvars[0].aval.shape
    moved, done = {}, set()
    for outs, ins in reshape_groups(old, new):
        if all(axis in index for axis in outs):
            flat = functools.reduce(
                lambda total, a: total * new[a] + index[a], outs[1:], index[outs[0]]
            )
            for axis in ins[:0:-1]:
                flat, moved[axis] = flat // old[axis], flat % old[axis]
            moved[ins[0]] = flat
            done.update(outs)
    return [(0, moved)], lambda rows: jnp.reshape(rows[0], _cut(new, done)), done


def _gathered(eqn: Equation, index: Index, indices: Array | None) -> _Plan | None:
    numbers, sizes = eqn.params["dimension_numbers"], eqn.params["slice_sizes"]
    (batch, _), out, shape = gather_axes(eqn), eqn.outvars[0].aval.shape, eqn.invars[0].aval.shape
    parallel, rest = parallel_axes(eqn)[0], [axis for axis in batch if axis not in index]
    if indices is None or math.prod(out[axis] for axis in rest) > _GATHERED_ROWS:
        return None
    needs, offsets = [], []
    for others in np.ndindex(*(out[axis] for axis in rest)):
        at = index | dict(zip(rest, others, strict=True))
        starts = take_row(indices, {i: at[axis] for i, axis in enumerate(batch)})
        row, used = {axis: at[a] for a, axis in parallel.items() if a in at}, []
        for i, axis in enumerate(numbers.start_index_map):
            if sizes[axis] == 1:
                row[axis] = jnp.clip(starts.ravel()[i], 0, shape[axis] - 1)
            used.append(row.get(axis, jnp.zeros((), starts.dtype)))
        needs.append((0, row))
        offsets.append(starts - jnp.stack(used))  # not zero if out of bounds, as gather must see
    done = set(index) & {*batch, *parallel}

    def finish(rows: list[Array]) -> Array:
        parts = [apply_shortened(eqn, pair, ())[0] for pair in zip(rows, offsets, strict=True)]
        for axis in reversed(rest):
            runs = range(0, len(parts), out[axis])
            parts = [jnp.concatenate(parts[start : start + out[axis]], axis) for start in runs]
        return parts[0]

    return needs, finish, done


def _plan(eqn: Equation, which: int, index: Index, fixed: list[Any]) -> _Plan:
    """The rows of inputs that are needed, what to do with them, and which axes that cuts."""
    name, plan = eqn.primitive.name, None
    if any(0 in var.aval.shape for var in eqn.invars) and name != "concatenate":
        return [(i, {}) for i in range(len(fixed))], lambda r: apply_equation(eqn, r)[which], ()
    if name == "reshape" and eqn.params["dimensions"] is None:
        plan = _reshaped(eqn, index)
    elif name == "gather":
        plan = _gathered(eqn, index, fixed[1])
    elif name == "concatenate":
        plan = _joined(eqn, index)
    else:
        plan = _shifted(eqn, which, index, fixed)
    return plan or _parallel(eqn, which, index)


def fixed_values(program: ClosedJaxpr, inputs: Sequence[Array]) -> dict[Atom, Array]:
    """Compute every variable that the last input does not reach, from the other ``inputs``."""
    jaxpr = body_of(program)
    found = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=False))

    def rule(eqn: Equation, values: list[Any]) -> list[Any]:
        if any(value is None for value in values):
            return [None] * len(eqn.outvars)
        found.update(zip(eqn.outvars, outputs := apply_equation(eqn, values), strict=True))
        return outputs

    interpret(program, [*inputs, None], rule)
    return found


def compute_rows(
    program: ClosedJaxpr,
    fixed: dict[Atom, Array],
    wanted: Sequence[tuple[Atom, Index]],
    state: Array,
) -> list[Array]:
    """The ``wanted`` rows of variables, when the last input is ``state`` broadcast to its shape."""
    requests: dict[int, dict[Hashable, Index]] = {}
    rows: dict[Hashable, Array] = {}

    def known(var: Atom) -> Any:
        return var.val if isinstance(var, Literal) else fixed.get(var)

    def request(var: Atom, index: Index) -> Hashable:
        index = {axis: index[axis] for axis in sorted(index) if var.aval.shape[axis] > 1}
        key = id(var), *((axis, id(position)) for axis, position in index.items())
        requests.setdefault(id(var), {})[key] = index
        if key not in rows and known(var) is not None:
            rows[key] = take_row(known(var), index)
        elif var is body_of(program).invars[-1]:
            shape = [*_cut(var.aval.shape[:-1], index), len(state)]
            rows[key] = take_row(jnp.broadcast_to(state, shape), index)
        return key

    keys, steps = [request(var, index) for var, index in wanted], []
    for eqn in reversed(live_equations(program, [var for var, _ in wanted])):
        for which, var in enumerate(eqn.outvars):
            for key, index in requests.get(id(var), {}).items() if var not in fixed else ():
                needs, finish, done = _plan(eqn, which, index, list(map(known, eqn.invars)))
                left = {axis: index[axis] for axis in index if axis not in done}
                steps.append((key, [request(eqn.invars[i], row) for i, row in needs], finish, left))
    for key, sources, finish, left in reversed(steps):
        rows[key] = take_row(finish([rows[source] for source in sources]), left)
    return [rows[key] for key in keys]
