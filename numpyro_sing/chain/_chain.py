"""A Gaussian Markov chain in forward form, and its quantities that need no scan."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._product import matmul
from .linalg import invert_lower, log_diagonal, matvec, sum_last, transpose

_LOG_2PI = math.log(2 * math.pi)


class Chain(NamedTuple):
    """``x[i] - mean[i] = gain[i] @ (x[i-1] - mean[i-1]) + scale[i] @ eps[i]``, eps standard normal.

    ``gain[0]`` is zero, ``scale`` is lower triangular with a positive diagonal, and
    ``covariance[i]`` is the marginal covariance of ``x[i]``.
    """

    mean: Float[Array, "*batch T D"]
    gain: Float[Array, "*batch T D D"]
    scale: Float[Array, "*batch T D D"]
    covariance: Float[Array, "*batch T D D"]


def previous(a: Array, axis: int = -2) -> Array:
    """Shift along ``axis`` so that position ``i`` holds ``a[i-1]``; the first stays."""
    first, rest = (jax.lax.slice_in_dim(a, 0, end, axis=axis) for end in (1, -1))
    return jnp.concatenate([first, rest], axis)


def following(a: Array, axis: int) -> Array:
    """Shift along ``axis`` so that position ``i`` holds ``a[i+1]``, and the last zero."""
    padding = [(0, 0, 0)] * a.ndim
    padding[axis] = (-1, 1, 0)
    return jax.lax.pad(a, jnp.zeros((), a.dtype), padding)


@jax.jit
def precision(
    chain: Chain, whiten: Array | None = None
) -> tuple[Float[Array, "*batch T D D"], Float[Array, "*batch T D D"]]:
    """Return the precision's blocks at (i, i) and at (i, i-1); the first of the latter is zero.

    ``whiten`` is the inverse of the chain's scales, if the caller has it.
    """
    whiten = invert_lower(chain.scale) if whiten is None else whiten
    coupling = matmul(whiten, chain.gain)
    diag = matmul(transpose(whiten), whiten) + following(matmul(transpose(coupling), coupling), -3)
    return diag, -matmul(transpose(whiten), coupling)


def _innovation(chain: Chain, value: Array) -> Array:
    centred = value - chain.mean
    return centred - matvec(chain.gain, previous(centred, -2))


@jax.jit
def log_prob(chain: Chain, value: Float[Array, "... T D"]) -> Float[Array, "... T"]:
    """Return log q(x[i] | x[i-1]) for each time; the sum is the log density."""
    noise = matvec(invert_lower(chain.scale), _innovation(chain, value))
    return -0.5 * sum_last(noise**2 + _LOG_2PI) - log_diagonal(chain.scale)


@jax.jit
def entropy(chain: Chain) -> Float[Array, "*batch T"]:
    """Return the entropy of x[i] given x[i-1] for each time; the sum is the chain's entropy."""
    return log_diagonal(chain.scale) + 0.5 * chain.mean.shape[-1] * (1 + _LOG_2PI)


@jax.jit
def kl(q: Chain, p: Chain) -> Float[Array, "... T"]:
    """Return E_q KL(q(x[i] | x[i-1]) || p(x[i] | x[i-1])) for each time; the sum is KL(q || p)."""
    whiten = invert_lower(p.scale)
    shift = matvec(whiten, _innovation(p, q.mean))
    slope = matmul(whiten, q.gain - p.gain)
    spread = matmul(whiten, q.scale) ** 2 + matmul(slope, previous(q.covariance, -3)) * slope
    quadratic = sum_last(shift**2 - 1 + sum_last(spread))
    return 0.5 * quadratic + log_diagonal(p.scale) - log_diagonal(q.scale)


def log_normalizer(chain: Chain) -> Float[Array, "*batch"]:
    """Return the paper's A(η), the log integral of exp(h·x - x·Λx / 2): minus log q(0)."""
    return -log_prob(chain, jnp.zeros_like(chain.mean)).sum(-1)
