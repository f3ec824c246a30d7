"""Whether two sets of arguments are the same."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import Numbers, has_tracers, numbers_of


def stamp(data: Sequence[Array]) -> Numbers:
    """A digest of arrays that may be traced: one number at float32's precision and one in full."""
    xp: ModuleType = jnp if has_tracers(data) else np
    totals = [xp.zeros(1, np.uint64)] * 2
    for array in data:
        full = xp.asarray(numbers_of(array)).real.astype(np.float64).ravel()
        full = xp.where(xp.isnan(full), -np.pi, full)
        places = xp.arange(1, 2 * len(full), 2, dtype=np.uint64)
        with np.errstate(over="ignore"):
            rounded = full.astype(np.float32).view(np.uint32).astype(np.uint64)
        for i, bits in enumerate((rounded, full.view(np.uint64))):
            mixed = (bits ^ (bits >> 29)) * places
            totals[i] = totals[i] * np.uint64(1_000_003) + mixed.sum(keepdims=True)
    return xp.concatenate(totals)


def same_stamp(found: Array | np.ndarray, known: Array | np.ndarray) -> Array | bool:
    """Arguments that went through a float32 caller's ``jit`` are compared at that precision."""
    return found[0] == known[0] if has_tracers((found, known)) else np.array_equal(found, known)
