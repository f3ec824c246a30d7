"""Which rows of a program's last input each entry of its arrays reads.

The rows are numbered, and each entry carries the least and the greatest number that reaches it.
These bounds come from the program's structure, so they hold for all values of the inputs, except
those given as known. They are NumPy arrays of length one along any axis on which they are constant.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from .axes import AxisMap, apply_shortened, parallel_axes
from .degree import equation_degree
from .jaxprs import Atom, Equation, body_of, interpret, live_equations

_NONE = -1
_MOVES = frozenset(
    "concatenate dynamic_slice dynamic_update_slice gather pad split stack tile unstack".split()
)
_SPARSE_PRODUCT = 2**27  # numbers in the search for a known factor's zeros; a few seconds' work
Known = dict[Atom, np.ndarray]


class Reads(NamedTuple):
    """``first`` and ``last`` are -1 for an entry that reads nothing."""

    first: np.ndarray
    last: np.ndarray
    additive: bool  # every entry is a sum of functions of one row each

    @property
    def single(self) -> bool:
        return bool(np.all(self.first == self.last))


def _indices(eqn: Equation) -> range:
    """The inputs that say where data are moved."""
    name, count = eqn.primitive.name, len(eqn.invars)
    if name == "gather" or name.startswith("scatter"):
        return range(1, 2)
    return range({"dynamic_slice": 1, "dynamic_update_slice": 2}.get(name, count), count)


def _switches(eqn: Equation) -> range:
    """The inputs whose zeros cut an entry off from another input."""
    return range(
        {"select_n": 1, "mul": 2, "dot_general": 2, "small_matmul": 2}.get(eqn.primitive.name, 0)
    )


def worth_knowing(program: ClosedJaxpr, given: Sequence[bool], zeros: bool) -> list[Atom]:
    """The indices that meet the last input and follow from the ``given`` inputs alone.

    With ``zeros``, also such masks and factors.
    """
    fixed, unknown, moving = range(3)
    found: dict[Atom, None] = {}

    def rule(eqn: Equation, levels: list[int]) -> list[int]:
        if moving in levels:
            for i in (*_indices(eqn), *(_switches(eqn) if zeros else ())):
                if levels[i] == fixed and not isinstance(eqn.invars[i], Literal):
                    found[eqn.invars[i]] = None
        return [max(levels, default=fixed)] * len(eqn.outvars)

    levels = [fixed if flag else unknown for flag in given]
    interpret(program, [*levels, moving], rule, lambda _: fixed)
    return list(found)


def compact(labels: np.ndarray) -> np.ndarray:
    """With length one along each axis on which the labels are constant."""
    for axis in range(labels.ndim):
        first = labels[(slice(None),) * axis + (slice(1),)]
        labels = first if np.all(labels == first) else labels
    return labels


def _placed(labels: np.ndarray, axes: AxisMap, rank: int) -> np.ndarray:
    """An input's labels on the output's axes, mixed along those that are not parallel."""
    mixed = tuple(axis for axis in range(labels.ndim) if axis not in axes.values())
    labels = labels.max(mixed, keepdims=True, initial=_NONE) if mixed else labels
    shape = [labels.shape[axes[axis]] if axis in axes else 1 for axis in range(rank)]
    return labels.transpose([*(axes[axis] for axis in sorted(axes)), *mixed]).reshape(shape)


def _moved(eqn: Equation, inputs: list[Any], values: list[Any], maps: list[AxisMap]) -> Any:
    """Apply an operation that only moves data to the labels themselves, if it is one."""
    name, params, indices = eqn.primitive.name, eqn.params, _indices(eqn)
    if any(values[i] is None for i in indices):
        return None
    varying = {
        out
        for i, (labels, axes) in enumerate(zip(inputs, maps, strict=True))
        for out, axis in axes.items()
        if i in indices or (labels is not None and labels.shape[axis] > 1)
    }
    short = set().union(*maps) - varying
    operands = list(values)
    for i in (i for i in range(len(inputs)) if i not in indices):
        cut = {axis for out, axis in maps[i].items() if out in short}
        shape = [1 if axis in cut else n for axis, n in enumerate(eqn.invars[i].aval.shape)]
        operands[i] = np.broadcast_to(np.int32(_NONE) if inputs[i] is None else inputs[i], shape)
    if name == "slice":
        strides = params["strides"] or [1] * operands[0].ndim
        return [
            operands[0][
                tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            ]
        ]
    if name == "reshape" and params["dimensions"] is None:
        return [
            operands[0].reshape([1 if a in short else n for a, n in enumerate(params["new_sizes"])])
        ]
    if name == "rev":
        return [np.flip(operands[0], params["dimensions"])]
    if name.startswith("cum"):
        flipped = (params["axis"],) if params["reverse"] else ()
        return [
            np.flip(np.maximum.accumulate(np.flip(operands[0], flipped), params["axis"]), flipped)
        ]
    if name.startswith("scatter"):
        (old, where, new), numbers, mode = operands, params["dimension_numbers"], params["mode"]
        if name == "scatter":
            old = jax.lax.scatter(old, where, np.full_like(new, _NONE), numbers, mode=mode)
        return [jax.lax.scatter_max(old, where, new, numbers, mode=mode)]
    fill = {"fill_value": _NONE} if name == "gather" else {}
    return apply_shortened(eqn, operands, short, **fill) if name in _MOVES else None


def _sparse_product(
    eqn: Equation, side: int, labels: np.ndarray, factor: np.ndarray
) -> np.ndarray | None:
    """The labels of a matrix product, where the zeros of a known factor pass none on."""
    rank = eqn.outvars[0].aval.ndim
    if eqn.primitive.name == "small_matmul":
        arrays = [
            np.expand_dims(a, -1 if i == 0 else -3)
            for i, a in enumerate((labels, factor)[:: 1 - 2 * side])
        ]
        return np.where(arrays[1 - side] != 0, arrays[side], _NONE).max(-2)
    inner, maps, arrays = eqn.params["dimension_numbers"][0], parallel_axes(eqn), []
    for i, array in ((side, labels), (1 - side, factor != 0)):
        order = [*(maps[i][axis] for axis in sorted(maps[i])), *inner[i]]
        shape = [array.shape[maps[i][axis]] if axis in maps[i] else 1 for axis in range(rank)]
        rest = [axis for axis in range(array.ndim) if axis not in order]
        arrays.append(
            array.transpose(order + rest).reshape(shape + [array.shape[a] for a in inner[i]])
        )
    if math.prod(np.broadcast_shapes(*(array.shape for array in arrays))) > _SPARSE_PRODUCT:
        return None
    mixed = tuple(range(rank, arrays[0].ndim))
    return np.where(arrays[1], arrays[0], _NONE).max(mixed, initial=_NONE)


def _greatest(eqn: Equation, inputs: list[Any], values: list[Any]) -> list[np.ndarray]:
    """The greatest label that reaches each entry of each output; ``None`` stands for no labels."""
    name, maps, rank = eqn.primitive.name, parallel_axes(eqn), eqn.outvars[0].aval.ndim
    reached = [
        (labels, axes) for labels, axes in zip(inputs, maps, strict=True) if labels is not None
    ]
    mixes = any(
        n > 1 and a not in axes.values() for x, axes in reached for a, n in enumerate(x.shape)
    )
    joins = name in ("concatenate", "stack", "pad", "dynamic_update_slice") or "scatter" in name
    if (mixes or joins) and (moved := _moved(eqn, inputs, values, maps)) is not None:
        return [compact(np.asarray(labels)) for labels in moved]
    parts = [_placed(labels, axes, rank) for labels, axes in reached]
    known = [i for i in _switches(eqn) if values[i] is not None]
    if known and name == "select_n":
        cases = [np.int32(_NONE) if labels is None else labels for labels in inputs[1:]]
        parts = [compact(np.choose(values[0].astype(int), cases))]
    elif known and name == "mul" and not np.all(values[known[0]]):
        parts = [compact(np.where(values[known[0]] != 0, parts[0], np.int32(_NONE)))]
    elif known and mixes:
        found = _sparse_product(eqn, 1 - known[0], reached[0][0], values[known[0]])
        parts = parts if found is None else [compact(found)]
    if len(eqn.outvars) == 1:
        return [functools.reduce(np.maximum, parts)]
    return [
        functools.reduce(np.maximum, (_placed(*pair, var.aval.ndim) for pair in reached))
        for var in eqn.outvars
    ]


def trace_reads(program: ClosedJaxpr, rows: np.ndarray, known: Known) -> dict[Atom, Reads]:
    """For each variable that the last input reaches. ``rows`` numbers that input's entries."""
    top, variable = np.int32(rows.max()), body_of(program).invars[-1]
    found = {variable: Reads(rows, rows, True)}

    def mirrored(labels: np.ndarray) -> np.ndarray:
        return np.where(labels < 0, labels, top - labels)

    def rule(eqn: Equation, inputs: list[Reads | None]) -> Sequence[Reads | None]:
        if all(reads is None for reads in inputs) or not eqn.outvars:
            return [None] * len(eqn.outvars)
        values = [np.asarray(v.val) if isinstance(v, Literal) else known.get(v) for v in eqn.invars]
        last = _greatest(eqn, [None if r is None else r.last for r in inputs], values)
        first = _greatest(eqn, [None if r is None else mirrored(r.first) for r in inputs], values)
        linear = equation_degree(eqn, [reads is not None for reads in inputs]) == 1
        summed = (
            reads is None or (reads.additive and jnp.issubdtype(var.aval.dtype, jnp.floating))
            for reads, var in zip(inputs, eqn.invars, strict=True)
        )
        additive = linear and all(summed)
        for var, low, high in zip(eqn.outvars, first, last, strict=True):
            low, high = np.broadcast_arrays(mirrored(low), high)
            found[var] = Reads(low, high, additive or bool(np.all(low == high)))
        return [found[var] for var in eqn.outvars]

    interpret(
        program, [None] * (len(program.in_avals) - 1) + [found[variable]], rule, lambda _: None
    )
    return found


def summands(program: ClosedJaxpr, reads: dict[Atom, Reads], outputs: Sequence[Atom]) -> list[Atom]:
    """The last variables whose entries read one row each, of which additive outputs are sums."""
    wanted = dict.fromkeys(var for var in outputs if not isinstance(var, Literal) and var in reads)
    for eqn in reversed(live_equations(program, outputs)):
        if any(var in wanted and not reads[var].single for var in eqn.outvars):
            wanted |= dict.fromkeys(
                v for v in eqn.invars if not isinstance(v, Literal) and v in reads
            )
    return [var for var in wanted if reads[var].single]
