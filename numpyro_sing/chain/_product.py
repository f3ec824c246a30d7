"""The product of small matrices, as a JAX primitive that lowers to elementwise operations.

Automatic differentiation would transpose the broadcasts of those operations into reductions over
tiny axes, which XLA:CPU runs an order of magnitude slower. A primitive transposes into products.
"""

import functools
import math
import operator

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from .._jax import natively, on_cpu

MAX_UNROLLED = 5
"""The largest size at which algebra on stacks of matrices is written out elementwise."""

MAX_FUSED = 12
"""The same limit for the product of two single matrices, as in the body of a scan."""

MAX_NATIVE = 24
"""The largest size at which a CPU's plain loops beat LAPACK, and ``dot`` on one matrix."""

# The same for a ``dot`` on two stacks; and the matrices in those that repay a longer compilation.
_MAX_APART, _LEAST_APART = 16, 128

_product = Primitive("small_matmul")


def matmul(a: Float[Array, "... M K"], b: Float[Array, "... K N"]) -> Float[Array, "... M N"]:
    """Multiply matrices, broadcasting the leading axes."""
    size = a.shape[-1]
    if size != b.shape[-2]:
        raise ValueError(f"Cannot multiply matrices of shapes {a.shape} and {b.shape}.")
    fused = 0 < size <= (MAX_FUSED if a.ndim == b.ndim == 2 else MAX_UNROLLED)
    batch, dtype = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2]), jnp.result_type(a, b)
    stacks = min(a.ndim, b.ndim) > 2 and math.prod(batch) >= _LEAST_APART and b.shape[-1] > 1
    if not (fused or (stacks and 0 < size <= _MAX_APART and on_cpu())):
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    a, b = (jnp.broadcast_to(jnp.asarray(x, dtype), batch + x.shape[-2:]) for x in (a, b))
    return _product.bind(a, b, apart=not fused)


def _evaluate(a: Array, b: Array) -> Array:
    terms = (
        lax.slice_in_dim(a, k, k + 1, axis=-1) * lax.slice_in_dim(b, k, k + 1, axis=-2)
        for k in range(a.shape[-1])
    )
    return functools.reduce(operator.add, terms)


def _lower(a: Array, b: Array, *, apart: bool) -> Array:
    """``apart`` keeps a product from fusion with its neighbours, which would unvectorise it."""
    if not apart:
        return _evaluate(a, b)
    # jaxlib 0.10 fails to compile a native call whose one result it would divide among threads.
    return natively(lambda a, b: (_evaluate(a, b), a.ravel()[:1]), a, b)[0]


def _transpose(
    cotangent: Array, a: Array, b: Array, *, apart: bool
) -> tuple[Array | None, Array | None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if ad.is_undefined_primal(a):
        return matmul(cotangent, jnp.swapaxes(b, -1, -2)), None
    return None, matmul(jnp.swapaxes(a, -1, -2), cotangent)


def _batch(
    operands: tuple[Array, ...], axes: tuple[int | None, ...], *, apart: bool
) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    stacks = (batching.bdim_at_front(x, axis, size) for x, axis in pairs)
    return _product.bind(*stacks, apart=apart), 0


_product.def_impl(jax.jit(_lower, static_argnames="apart"))
_product.def_abstract_eval(lambda a, b, apart: a.update(shape=a.shape[:-1] + b.shape[-1:]))
mlir.register_lowering(_product, mlir.lower_fun(_lower, multiple_results=False))
ad.defjvp(
    _product,
    lambda t, a, b, apart: _product.bind(t, b, apart=apart),
    lambda t, a, b, apart: _product.bind(a, t, apart=apart),
)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
