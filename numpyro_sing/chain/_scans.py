"""Recursions along a chain, sequential or parallel."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from numpyro_sing.chain import _parallel
from numpyro_sing.chain._chain import Chain
from numpyro_sing.chain.linalg import cholesky, invert_lower, matmul, matvec, symmetrize, transpose

_jit = functools.partial(jax.jit, static_argnames="parallel")


def _use_parallel(parallel: bool | None) -> bool:
    return jax.default_backend() != "cpu" if parallel is None else parallel


def _conjugate(gain: Array, covariance: Array) -> Array:
    return matmul(matmul(gain, covariance), transpose(gain))


def _time_first(*arrays: tuple[Array, int], broadcast: bool) -> list[Array]:
    batch = jnp.broadcast_shapes(*(a.shape[:-rank] for a, rank in arrays))
    dtype = jnp.result_type(float, *(a for a, _ in arrays))
    out = []
    for i, (a, rank) in enumerate(arrays):
        a = jnp.expand_dims(a, range(len(batch) + rank - a.ndim)).astype(dtype)
        if broadcast or i:
            a = jnp.broadcast_to(a, batch + a.shape[-rank:])
        out.append(jnp.moveaxis(a, -rank, 0))
    return out


def _propagate(
    act: Callable[[Array, Array], Array],
    gain: Array,
    offset: Array,
    rank: int,
    parallel: bool | None,
) -> Array:
    gain, offset = _time_first((gain, 3), (offset, rank), broadcast=False)
    if _use_parallel(parallel):
        return jnp.moveaxis(_parallel.propagate(act, gain, offset), 0, -rank)

    def step(y: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        y = act(x[0], y) + x[1]
        return y, y

    return jnp.moveaxis(lax.scan(step, jnp.zeros_like(offset[0]), (gain, offset))[1], 0, -rank)


@_jit
def affine_scan(
    gain: Float[Array, "... T D D"],
    offset: Float[Array, "... T D"],
    *,
    parallel: bool | None = None,
) -> Float[Array, "... T D"]:
    """Return ``y[i] = gain[i] @ y[i-1] + offset[i]``, starting from ``y[0] = offset[0]``."""
    return _propagate(matvec, gain, offset, 2, parallel)


@_jit
def marginal_covariance(
    gain: Float[Array, "... T D D"],
    scale: Float[Array, "... T D D"],
    *,
    parallel: bool | None = None,
) -> Float[Array, "... T D D"]:
    """Return the covariance of each state of the chain with these gains and scales."""
    return symmetrize(_propagate(_conjugate, gain, matmul(scale, transpose(scale)), 3, parallel))


@_jit
def sample(
    chain: Chain, noise: Float[Array, "... T D"], *, parallel: bool | None = None
) -> Float[Array, "... T D"]:
    """Turn standard normal ``noise`` into paths of the chain."""
    return chain.mean + affine_scan(chain.gain, matvec(chain.scale, noise), parallel=parallel)


def _inverse_factor(precision: Array) -> Array:
    return transpose(jnp.flip(invert_lower(cholesky(jnp.flip(precision, (-2, -1)))), (-2, -1)))


@_jit
def factorize(
    diag: Float[Array, "... T D D"],
    lower: Float[Array, "... T D D"],
    information: Float[Array, "... T D"],
    *,
    parallel: bool | None = None,
) -> Chain:
    """Convert a block-tridiagonal precision and an information vector to a :class:`Chain`."""
    diag, lower, information = _time_first((diag, 3), (lower, 3), (information, 2), broadcast=True)
    if _use_parallel(parallel):
        diag, information = _parallel.eliminate(diag, lower, information)

    def step(message, x):
        scale = _inverse_factor(x[0] - message[0])
        coupling = matmul(transpose(scale), x[1])
        white = matvec(transpose(scale), x[2] - message[1])
        message = matmul(transpose(coupling), coupling), matvec(transpose(coupling), white)
        return message, (-matmul(scale, coupling), scale, matvec(scale, white))

    zero = jnp.zeros_like(diag[0]), jnp.zeros_like(information[0])
    if _use_parallel(parallel):
        gain, scale, offset = step(zero, (diag, lower, information))[1]
    else:
        gain, scale, offset = lax.scan(step, zero, (diag, lower, information), reverse=True)[1]
    gain, scale = jnp.moveaxis(gain, 0, -3), jnp.moveaxis(scale, 0, -3)
    mean = affine_scan(gain, jnp.moveaxis(offset, 0, -2), parallel=parallel)
    return Chain(mean, gain, scale, marginal_covariance(gain, scale, parallel=parallel))
