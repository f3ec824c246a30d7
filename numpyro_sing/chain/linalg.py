"""Dense algebra on the trailing axes of large stacks of matrices.

Small matrices are handled with elementwise operations, which XLA fuses; a batched ``dot`` or
LAPACK call on them costs many times the arithmetic. Middling ones go through native
loops on a CPU, and large ones to ``dot`` and LAPACK.
"""

import functools
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax import natively
from . import _rows
from ._product import MAX_NATIVE, MAX_UNROLLED, matmul

__all__ = [
    "cholesky",
    "invert_lower",
    "log_diagonal",
    "matmul",
    "matvec",
    "sum_last",
    "symmetrize",
    "transpose",
]

_Unary = Callable[[Array], Array]


def transpose(a: Float[Array, "... M N"]) -> Float[Array, "... N M"]:
    """Swap the last two axes."""
    return jnp.swapaxes(a, -1, -2)


def symmetrize(a: Float[Array, "... D D"]) -> Float[Array, "... D D"]:
    """Return the symmetric part of ``a``."""
    return 0.5 * (a + transpose(a))


def matvec(a: Float[Array, "... M K"], v: Float[Array, "... K"]) -> Float[Array, "... M"]:
    """Multiply vectors by matrices, broadcasting the leading axes."""
    return matmul(a, v[..., None])[..., 0]


def cholesky(a: Float[Array, "... D D"]) -> Float[Array, "... D D"]:
    """Return the lower Cholesky factor of the symmetric part of ``a``.

    The factor of a matrix that is not positive definite contains NaN, in its last diagonal entry
    at least.
    """
    return _unrolled_cholesky(a) if a.shape[-1] <= MAX_UNROLLED else _looped_cholesky(symmetrize(a))


def invert_lower(lower: Float[Array, "... D D"]) -> Float[Array, "... D D"]:
    """Invert lower triangular matrices. Entries above the diagonal are not read."""
    return _unrolled_inverse(lower) if lower.shape[-1] <= MAX_UNROLLED else _looped_inverse(lower)


def log_diagonal(lower: Float[Array, "... D D"]) -> Float[Array, "..."]:
    """Sum the logarithms of the diagonal: the log determinant of a triangular matrix."""
    size = lower.shape[-1]
    if size <= MAX_UNROLLED:
        return _total(jnp.log(lower[..., i, i]) for i in range(size))
    return jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1)).sum(-1)


def sum_last(v: Float[Array, "... D"]) -> Float[Array, "..."]:
    """Sum over the last axis; when it is short, several times faster than a reduction."""
    size = v.shape[-1]
    return _total(v[..., i] for i in range(size)) if 0 < size <= MAX_UNROLLED else v.sum(-1)


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _assemble(rows: list[list[Array]]) -> Array:
    """Build lower triangular matrices from the entries on and below their diagonal."""
    size, zero = len(rows), jnp.zeros_like(rows[0][0])
    entries = [entry for row in rows for entry in row + [zero] * (size - len(row))]
    return jnp.stack(entries, axis=-1).reshape(*zero.shape, size, size)


@jax.jit
def _unrolled_cholesky(a: Array) -> Array:
    rows: list[list[Array]] = []
    for i in range(a.shape[-1]):
        rows.append([])
        for j in range(i + 1):
            rest = a[..., i, i] if i == j else 0.5 * (a[..., i, j] + a[..., j, i])
            for k in range(j):
                rest = rest - rows[i][k] * rows[j][k]
            if i == j:
                rows[i].append(jnp.sqrt(jnp.where(rest > 0, rest, jnp.nan)))
            else:
                rows[i].append(rest / rows[j][j])
    return _assemble(rows)


@jax.jit
def _unrolled_inverse(lower: Array) -> Array:
    rows: list[list[Array]] = []
    for i in range(lower.shape[-1]):
        pivot = 1 / lower[..., i, i]
        sums = [_total(lower[..., i, k] * rows[k][j] for k in range(j, i)) for j in range(i)]
        rows.append([-pivot * entry for entry in sums] + [pivot])
    return _assemble(rows)


def _for_stacks(single: _Unary, by_rows: _Unary) -> _Unary:
    """Keep stacks from LAPACK's ``single`` on a CPU, under ``vmap`` too.

    jaxlib 0.10 splits a batched LAPACK call over its thread pool and blocks a thread of that pool
    until the parts finish, so as many concurrent calls as there are cores wait for ever.
    """

    def on_cpu(a: Array) -> Array:
        stack = a.reshape(-1, *a.shape[-2:])
        if a.shape[-1] > MAX_NATIVE:
            return lax.map(single, stack).reshape(a.shape)
        return natively(functools.partial(lax.map, by_rows), stack).reshape(a.shape)

    @jax.custom_batching.custom_vmap
    def apply(a: Array) -> Array:
        if a.ndim == 2:
            return single(a)
        return lax.platform_dependent(a, cpu=on_cpu, default=single)

    apply.def_vmap(lambda size, batched, a: (apply(a), batched[0]))
    return jax.jit(apply)


def _solve_for_identity(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


_potrf = _for_stacks(lambda a: lax.linalg.cholesky(a, symmetrize_input=False), _rows.cholesky)
_trsm = _for_stacks(_solve_for_identity, _rows.invert_lower)


# JAX's own derivative rules would bring batched triangular solves back; these use products.
@jax.custom_jvp
def _looped_cholesky(a: Array) -> Array:
    return _potrf(a)


@_looped_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _looped_cholesky(*primals)
    inverse, size = _looped_inverse(factor), factor.shape[-1]
    whitened = matmul(matmul(inverse, tangents[0]), transpose(inverse))
    half = jnp.asarray(np.tri(size) - 0.5 * np.eye(size), factor.dtype)
    return factor, matmul(factor, half * whitened)


@jax.custom_jvp
def _looped_inverse(lower: Array) -> Array:
    return _trsm(lower)


@_looped_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _looped_inverse(*primals)
    return inverse, -matmul(matmul(inverse, jnp.tril(tangents[0])), inverse)
