"""The axes along which an operation treats each position alone.

Along such a *parallel* axis, entry i of the output reads only entry i of an input. Every other axis
of an input is taken to be mixed, so an unknown operation mixes everything. Whether an operation is
elementwise is found from JAX's own batching rule for it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array, ArrayLike

from .jaxprs import Equation, apply_equation, called, within

AxisMap = dict[int, int]  # from an axis of the output to one of an input

_DROPPING = frozenset(
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum reduce_xor "
    "squeeze unstack".split()
)
_ALONG = frozenset(
    "concatenate cumlogsumexp cummax cummin cumprod cumsum rev sort split top_k".split()
)
_ON_MATRICES = frozenset("cholesky eigh lu qr small_matmul svd triangular_solve".split())


@functools.lru_cache(maxsize=1024)
def _batches_to_itself(
    primitive: Primitive, params: tuple[tuple[str, Hashable], ...], dtypes: tuple[np.dtype, ...]
) -> bool:
    """Whether the operation takes scalars, and ``vmap`` of that is the operation itself."""

    def scalar_form(*scalars: Array) -> object:
        return primitive.bind(*scalars, **dict(params))

    try:
        found = jax.eval_shape(scalar_form, *(jax.ShapeDtypeStruct((), own) for own in dtypes))
        vectors = (jax.ShapeDtypeStruct((2,), own) for own in dtypes)
        eqns = jax.make_jaxpr(jax.vmap(scalar_form))(*vectors).eqns
    except Exception:  # each primitive has its own way to refuse a shape
        return False
    # A conversion that changes nothing leaves no equation.
    same = all(eqn.primitive is primitive and eqn.params == dict(params) for eqn in eqns)
    return same and not any(leaf.shape for leaf in jax.tree.leaves(found))


def is_elementwise(eqn: Equation) -> bool:
    out, *others = (var.aval.shape for var in eqn.outvars)
    aligned = all(var.aval.ndim in (0, len(out)) for var in eqn.invars)
    if not (out and aligned) or any(shape != out for shape in others) or [*within(eqn)][1:]:
        return False
    dtypes = tuple(var.aval.dtype for var in eqn.invars)
    return _batches_to_itself(eqn.primitive, tuple(eqn.params.items()), dtypes)


def is_elementwise_call(eqn: Equation) -> bool:
    """Whether it calls a program that reads, for an entry of its output, that of each input."""

    def in_place(inner: Equation) -> bool:
        ranks = {var.aval.ndim for var in inner.invars}
        if called(inner) is not None or ranks <= {0}:
            return True
        if inner.primitive.name == "broadcast_in_dim":
            return ranks == {inner.outvars[0].aval.ndim}
        return bool(inner.outvars) and is_elementwise(inner)

    if called(eqn) is None or len(eqn.outvars) != 1:
        return False
    aligned = all(var.aval.ndim in (0, eqn.outvars[0].aval.ndim) for var in eqn.invars)
    return aligned and all(map(in_place, within(eqn)))


def _named_axes(params: Mapping[str, int | Sequence[int]]) -> set[int]:
    found = next(
        params[key] for key in ("axes", "axis", "dimensions", "dimension") if key in params
    )
    return set(np.atleast_1d(found).tolist())


def _without(rank: int, *axes: Collection[int]) -> list[int]:
    return [axis for axis in range(rank) if not any(axis in group for group in axes)]


def reshape_groups(old: Sequence[int], new: Sequence[int]) -> list[tuple[list[int], list[int]]]:
    """The smallest runs of new and of old axes, longer than one, that hold the same entries."""
    left, right = ([axis for axis, n in enumerate(shape) if n != 1] for shape in (new, old))
    groups = []
    while left and 0 not in new:
        outs, ins = [left.pop(0)], [right.pop(0)]
        while excess := math.prod(new[a] for a in outs) - math.prod(old[a] for a in ins):
            (ins if excess > 0 else outs).append((right if excess > 0 else left).pop(0))
        groups.append((outs, ins))
    return groups


def gather_axes(eqn: Equation) -> tuple[list[int], dict[int, int]]:
    """The output's axes that follow the indices; and for each other, the operand's axis."""
    numbers, operand = eqn.params["dimension_numbers"], eqn.invars[0].aval
    kept = _without(operand.ndim, numbers.collapsed_slice_dims, numbers.operand_batching_dims)
    batch = _without(eqn.outvars[0].aval.ndim, numbers.offset_dims)
    return batch, dict(zip(numbers.offset_dims, kept, strict=True))


def _gather(eqn: Equation) -> list[AxisMap]:
    numbers, (batch, windows) = eqn.params["dimension_numbers"], gather_axes(eqn)
    operand = {out: axis for out, axis in windows.items() if axis not in numbers.start_index_map}
    pairs = zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    return [operand | {batch[i]: axis for i, axis in pairs}, {a: i for i, a in enumerate(batch)}]


def _scatter(eqn: Equation) -> list[AxisMap]:
    numbers, (operand, _, updates) = eqn.params["dimension_numbers"], (v.aval for v in eqn.invars)
    kept = _without(operand.ndim, numbers.inserted_window_dims, numbers.operand_batching_dims)
    windows = {
        axis: own
        for axis, own in zip(kept, numbers.update_window_dims, strict=True)
        if axis not in numbers.scatter_dims_to_operand_dims
        and updates.shape[own] == operand.shape[axis]
    }
    batch = dict(
        zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    )
    scattered = _without(updates.ndim, numbers.update_window_dims)
    windows |= {axis: scattered[i] for axis, i in batch.items()}
    return [{axis: axis for axis in windows}, batch, windows]


def _product(eqn: Equation) -> list[AxisMap]:
    maps, free = [], len(eqn.params["dimension_numbers"][1][0])
    for var, inner, batch in zip(eqn.invars, *eqn.params["dimension_numbers"], strict=True):
        own = _without(var.aval.ndim, inner, batch)
        maps.append(dict(enumerate(batch)) | dict(enumerate(own, free)))
        free += len(own)
    return maps


def _candidates(
    eqn: Equation, shapes: list[tuple[int, ...]], out: tuple[int, ...]
) -> list[AxisMap]:
    name, params, rank = eqn.primitive.name, eqn.params, len(out)

    def same(axes: Collection[int]) -> list[AxisMap]:
        return [{axis: axis for axis in axes if shape} for shape in shapes]

    if name in ("slice", "dynamic_slice", "tile") or is_elementwise(eqn):
        return same(range(rank))
    if name == "dynamic_update_slice":
        return same([axis for axis in range(rank) if shapes[1][axis] == out[axis]])
    if name == "pad":
        return same([axis for axis, pad in enumerate(params["padding_config"]) if not any(pad)])
    if name in _ALONG:
        return same(_without(rank, _named_axes(params)))
    if name in _ON_MATRICES:
        lead = shapes[0][: max(map(len, shapes)) - 2]
        shared = all(v.aval.shape[: len(lead)] == lead for v in (*eqn.invars, *eqn.outvars))
        maps = same(range(len(lead)) if shared else ())
        if name == "triangular_solve":  # each right-hand side is solved for alone
            maps[1] |= {(free := rank - 1 if params["left_side"] else rank - 2): free}
        return maps
    if name == "fft":
        return same(range(rank - len(params["fft_lengths"])))
    if name in _DROPPING:
        return [dict(enumerate(_without(len(shapes[0]), _named_axes(params))))]
    if name == "stack":
        return [{a: i for i, a in enumerate(_without(rank, [params["axis"]]))}] * len(shapes)
    if name == "transpose":
        return [dict(enumerate(params["permutation"]))]
    if name == "broadcast_in_dim":
        return [{axis: i for i, axis in enumerate(params["broadcast_dimensions"])}]
    if name == "reshape" and params["dimensions"] is None:
        return [{a[0]: b[0] for a, b in reshape_groups(shapes[0], out) if len(a) == len(b) == 1}]
    if name == "conv_general_dilated" and params["batch_group_count"] == 1:
        numbers = params["dimension_numbers"]
        return [{numbers.out_spec[0]: numbers.lhs_spec[0]}, {}]
    if name.startswith("scatter"):
        return _scatter(eqn)
    rule = {"gather": _gather, "dot_general": _product}.get(name)
    return rule(eqn) if rule else [{} for _ in shapes]


def parallel_axes(eqn: Equation) -> list[AxisMap]:
    """For each input, its parallel axes. They are the same for all of an equation's outputs."""
    shapes, out = [var.aval.shape for var in eqn.invars], eqn.outvars[0].aval.shape
    maps = zip(_candidates(eqn, shapes, out), shapes, strict=True)
    return [{a: b for a, b in axes.items() if shape[b] == out[a] > 1} for axes, shape in maps]


def apply_shortened(
    eqn: Equation, inputs: Sequence[ArrayLike], short: Collection[int], **params: object
) -> list[Array]:
    """Apply an equation to inputs cut so that the output's ``short`` axes have length one."""
    name, own = eqn.primitive.name, jnp.shape(inputs[0])
    shape = tuple(1 if axis in short else n for axis, n in enumerate(eqn.outvars[0].aval.shape))
    if name in ("broadcast_in_dim", "reshape"):
        params["shape" if name == "broadcast_in_dim" else "new_sizes"] = shape
    elif name in ("gather", "dynamic_slice"):
        params["slice_sizes"] = tuple(map(min, eqn.params["slice_sizes"], own))
    elif name == "slice":
        for key, value in (("start_indices", 0), ("limit_indices", 1)):
            params[key] = tuple(value if a in short else n for a, n in enumerate(eqn.params[key]))
    return apply_equation(eqn, inputs, **params)
