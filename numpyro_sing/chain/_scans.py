"""Recursions along a batch of chains.

``parallel=True`` runs them at depth log T and ``False`` at depth T. ``None`` picks the sequential
scan on a CPU, where it is far faster, and the parallel one elsewhere.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import on_cpu
from . import _parallel, _sequential
from ._batching import over_batch
from ._chain import Chain, following, previous
from ._product import MAX_FUSED, matmul
from ._steps import push_covariance, push_rows
from .linalg import matvec, symmetrize, transpose

_jit = functools.partial(jax.jit, static_argnames="parallel")


@_jit
def factorize(
    diag: Float[Array, "... T D D"],
    lower: Float[Array, "... T D D"],
    information: Float[Array, "... T D"],
    *,
    parallel: bool | None = None,
) -> Chain:
    """Convert natural parameters to a :class:`Chain` whose mean is precision⁻¹ @ information.

    ``diag[i]`` is the precision's block at (i, i), the paper's J. ``lower[i]`` is its block at
    (i, i-1), the paper's L[i-1], and ``lower[0]`` is zero. A batch member whose precision is not
    positive definite gets non-finite entries; the others are unaffected.
    """
    return _factorize(parallel, *_broadcast((diag, 3), (lower, 3), (information, 2))[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _factorize(parallel: bool | None, diag: Array, lower: Array, information: Array) -> Chain:
    scans = _scans(parallel)

    def one(diag: Array, lower: Array, information: Array) -> Chain:
        conditionals = scans.eliminate(diag, lower, information)
        mean, covariance = scans.moments(conditionals)
        return Chain(mean, conditionals.gain, conditionals.scale, covariance)

    native = scans.is_native(diag.shape[-1])
    return over_batch(one, diag.shape[:-3], diag, lower, information, native=native)


@_factorize.defjvp
def _factorize_jvp(
    parallel: bool | None, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Chain, Chain]:
    """Differentiate by four linear recursions, far cheaper than through the elimination."""
    mean, gain, scale, covariance = chain = _factorize(parallel, *primals)
    d_diag, d_lower, d_information = symmetrize(tangents[0]), *tangents[1:]
    d_lower = d_lower.at[..., 0, :, :].set(0)
    noise = matmul(scale, transpose(scale))
    gain_back = jnp.flip(following(transpose(gain), -3), -3)

    source = d_diag + following(2 * symmetrize(matmul(transpose(gain), d_lower)), -3)
    d_precision = jnp.flip(
        _propagate(push_covariance, gain_back, jnp.flip(source, -3), parallel), -3
    )
    d_gain = -matmul(noise, d_lower + matmul(d_precision, gain))
    whitened, size = push_covariance(transpose(scale), d_precision), mean.shape[-1]
    d_scale = -matmul(scale, whitened * jnp.asarray(np.tri(size) - np.eye(size) / 2, mean.dtype))

    source = matmul(matmul(d_gain, previous(covariance, -3)), transpose(gain))
    source = 2 * symmetrize(source + matmul(d_scale, transpose(scale)))
    d_covariance = _propagate(push_covariance, gain, source, parallel)

    residual = d_information - matvec(d_diag, mean) - matvec(d_lower, previous(mean, -2))
    residual -= following(matvec(transpose(d_lower), mean), -2)
    residual = jnp.flip(affine_scan(gain_back, jnp.flip(residual, -2), parallel=parallel), -2)
    d_mean = affine_scan(gain, matvec(noise, residual), parallel=parallel)
    return chain, Chain(d_mean, d_gain, d_scale, d_covariance)


@_jit
def marginal_covariance(
    gain: Float[Array, "... T D D"],
    scale: Float[Array, "... T D D"],
    *,
    parallel: bool | None = None,
) -> Float[Array, "... T D D"]:
    """Return the covariance of each state of the chain with these gains and scales."""
    return symmetrize(_propagate(push_covariance, gain, matmul(scale, transpose(scale)), parallel))


@_jit
def affine_scan(
    gain: Float[Array, "... T D D"],
    offset: Float[Array, "... T D"],
    *,
    parallel: bool | None = None,
) -> Float[Array, "... T D"]:
    """Return ``y[i] = gain[i] @ y[i-1] + offset[i]``, starting from ``y[0] = offset[0]``."""
    shape = jnp.broadcast_shapes(gain.shape[:-1], offset.shape)
    # Leading axes that only the offset has become rows that share each gain.
    extra = len(shape) - (gain.ndim - 1)
    rows = jnp.broadcast_to(offset, shape).reshape(math.prod(shape[:extra]), *shape[extra:])
    rows = _propagate(push_rows, gain, jnp.moveaxis(rows, 0, -2), parallel)
    return jnp.moveaxis(rows, -2, 0).reshape(shape)


@_jit
def sample(
    chain: Chain, noise: Float[Array, "... T D"], *, parallel: bool | None = None
) -> Float[Array, "... T D"]:
    """Turn standard normal ``noise`` into paths of the chain."""
    return chain.mean + affine_scan(chain.gain, matvec(chain.scale, noise), parallel=parallel)


def _scans(parallel: bool | None) -> ModuleType:
    return _parallel if (not on_cpu() if parallel is None else parallel) else _sequential


def _propagate(
    act: Callable[[Array, Array], Array], gain: Array, offset: Array, parallel: bool | None
) -> Array:
    """Solve ``y[i] = act(gain[i], y[i-1]) + offset[i]`` for matrices ``y``."""
    scans = _scans(parallel)
    batch, arrays = _broadcast((gain, 3), (offset, 3))
    one = functools.partial(scans.propagate, act)
    native = scans.is_native(gain.shape[-1]) and gain.shape[-1] <= MAX_FUSED  # or ``act`` has a dot
    return over_batch(one, batch, *arrays, native=native)


def _broadcast(*arguments: tuple[Array, int]) -> tuple[tuple[int, ...], list[Array]]:
    """Give arrays, each paired with its rank from the time axis on, one batch shape and type."""
    batch = jnp.broadcast_shapes(*(a.shape[:-rank] for a, rank in arguments))
    dtype = jnp.result_type(float, *(a for a, _ in arguments))
    return batch, [jnp.broadcast_to(a.astype(dtype), batch + a.shape[-r:]) for a, r in arguments]
