"""Recursions along a batch of chains.

``parallel=True`` runs them at depth log T and ``False`` at depth T. ``None`` picks the sequential
scan on a CPU, where it is far faster, and the parallel one elsewhere.
"""

import functools
import math
from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from numpyro_sing.chain import _parallel, _sequential
from numpyro_sing.chain._batching import on_cpu, over_batch
from numpyro_sing.chain._chain import Chain
from numpyro_sing.chain._steps import push_covariance, push_rows
from numpyro_sing.chain.linalg import matmul, matvec, symmetrize, transpose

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
    scans = _scans(parallel)

    def one(diag: Array, lower: Array, information: Array) -> Chain:
        gain, offset, scale = scans.eliminate(diag, lower, information)
        mean = scans.propagate(matvec, gain, offset)
        return Chain(mean, gain, scale, _covariance(scans, gain, scale))

    batch, arrays = _broadcast((diag, 3), (lower, 3), (information, 2))
    return over_batch(one, batch, diag.shape[-1], *arrays)


@_jit
def marginal_covariance(
    gain: Float[Array, "... T D D"],
    scale: Float[Array, "... T D D"],
    *,
    parallel: bool | None = None,
) -> Float[Array, "... T D D"]:
    """Return the covariance of each state of the chain with these gains and scales."""
    batch, arrays = _broadcast((gain, 3), (scale, 3))
    one = functools.partial(_covariance, _scans(parallel))
    return over_batch(one, batch, gain.shape[-1], *arrays)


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
    batch, arrays = _broadcast((gain, 3), (jnp.moveaxis(rows, 0, -2), 3))
    one = functools.partial(_scans(parallel).propagate, push_rows)
    return jnp.moveaxis(over_batch(one, batch, shape[-1], *arrays), -2, 0).reshape(shape)


@_jit
def sample(
    chain: Chain, noise: Float[Array, "... T D"], *, parallel: bool | None = None
) -> Float[Array, "... T D"]:
    """Turn standard normal ``noise`` into paths of the chain."""
    return chain.mean + affine_scan(chain.gain, matvec(chain.scale, noise), parallel=parallel)


def _scans(parallel: bool | None) -> ModuleType:
    return _parallel if (not on_cpu() if parallel is None else parallel) else _sequential


def _covariance(scans: ModuleType, gain: Array, scale: Array) -> Array:
    return symmetrize(scans.propagate(push_covariance, gain, matmul(scale, transpose(scale))))


def _broadcast(*arguments: tuple[Array, int]) -> tuple[tuple[int, ...], list[Array]]:
    """Give arrays, each paired with its rank from the time axis on, one batch shape and type."""
    batch = jnp.broadcast_shapes(*(a.shape[:-rank] for a, rank in arguments))
    dtype = jnp.result_type(float, *(a for a, _ in arguments))
    return batch, [jnp.broadcast_to(a.astype(dtype), batch + a.shape[-r:]) for a, r in arguments]
