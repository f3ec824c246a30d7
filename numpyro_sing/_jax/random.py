"""Randomness without compile time: each use of JAX's generator adds tenths of a second."""

from __future__ import annotations

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .precision import Numbers

Seed = Numbers | tuple[Array, Array]  # two words of 32 bits


def as_key(key: ArrayLike) -> Array:
    """Any kind of JAX key, or an integer seed, as a threefry key, which every sampler takes."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    bits = np.asarray(key)
    if bits.dtype.kind not in "iu" or bits.shape not in ((), (1,), (2,), (4,)):
        raise TypeError(f"A key must be one jax.random.key(seed), or that seed, got {key!r}.")
    if bits.shape == (4,):
        return new_key(np.random.default_rng(bits.tolist()))
    pair = np.array(divmod(bits.item() % 2**64, 2**32) if bits.size == 1 else bits, np.uint32)
    return jax.random.wrap_key_data(cast(Array, pair), impl="threefry2x32")


def generator(key: Array, *stream: int) -> np.random.Generator:
    """A NumPy generator determined by a JAX key, one for each ``stream``."""
    return np.random.default_rng([*stream, *np.asarray(jax.random.key_data(as_key(key))).tolist()])


def new_key(random: np.random.Generator) -> Array:
    bits = random.integers(2**32, size=2, dtype=np.uint32)
    return jax.random.wrap_key_data(cast(Array, bits), impl="threefry2x32")


def scramble(counter: ArrayLike) -> Array:
    """Map integers to 32 bits that look independent."""
    mixed = jnp.asarray(counter).astype(jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(multiplier)
    return mixed ^ (mixed >> 16)


def stream(seed: Seed, number: ArrayLike) -> tuple[Array, Array]:
    """A seed, two words, for the ``number``-th use of ``seed``."""
    first = scramble(seed[0] ^ scramble(number))
    return first, scramble(scramble(~seed[1]) + first)


def _uniforms(seed: Seed, counter: ArrayLike) -> Array:
    bits = scramble(scramble(counter + seed[0]) ^ seed[1])
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**23


def uniform(seed: Seed, count: int | None = None) -> Array:
    """One float32 number strictly inside (0, 1), or ``count`` of them."""
    return _uniforms(seed, np.uint32(0) if count is None else jnp.arange(count, dtype=jnp.uint32))


def mirrored_normals(seed: Seed, shape: tuple[int, ...]) -> Array:
    """Standard normals, far cheaper than JAX's own. Each odd row is minus the one before."""
    row, size = jnp.arange(shape[0], dtype=jnp.uint32)[:, None], math.prod(shape[1:])
    centred = 2 * _uniforms(seed, (row >> 1) * size + jnp.arange(size, dtype=jnp.uint32)) - 1
    normals = 2**0.5 * jax.lax.erf_inv(jnp.where(row & 1, -centred, centred))
    return normals.reshape(shape).astype(float)
