"""Randomness without compile time: each use of JAX's generator adds tenths of a second."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def generator(key: Array, *stream: int) -> np.random.Generator:
    """A NumPy generator determined by a JAX key, one for each ``stream``."""
    return np.random.default_rng([*stream, *np.asarray(jax.random.key_data(key)).tolist()])


def new_key(random: np.random.Generator) -> Array:
    bits: Any = random.integers(2**32, size=2, dtype=np.uint32)
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def scramble(counter: Any) -> Array:
    """Map integers to 32 bits that look independent."""
    mixed = jnp.asarray(counter).astype(jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(multiplier)
    return mixed ^ (mixed >> 16)
