"""Whether two sets of arguments are the same."""

from __future__ import annotations

import pickle
import types
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import has_tracers


def _numbers(array: Any) -> Any:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(array) if is_key else array


def _bytes(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer | types.CodeType):
        return str(id(leaf)).encode()
    if isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and not np.ma.isMA(leaf)):
        array = np.asarray(_numbers(leaf), order="C")
        if array.dtype.kind != "O":
            return array.ravel().view(np.uint8)
    try:
        return pickle.dumps(leaf)
    except (TypeError, AttributeError, pickle.PicklingError):
        return repr(leaf).encode()


def digest(leaves: Iterable[Any]) -> int:
    """A number that tells these arrays, tables, numbers and strings from others."""
    total = 0
    for leaf in leaves:
        form = f"{getattr(leaf, 'shape', '')}{getattr(leaf, 'dtype', '')}"
        total = zlib.crc32(_bytes(leaf), zlib.crc32(form.encode(), total))
    return total


def stamp(data: Sequence[Array]) -> Any:
    """A digest of arrays that may be traced: one number at float32's precision and one in full."""
    xp: Any = jnp if has_tracers(data) else np
    totals = [xp.zeros(1, np.uint64)] * 2
    for array in data:
        full = xp.asarray(_numbers(array)).real.astype(np.float64).ravel()
        full = xp.where(xp.isnan(full), -np.pi, full)
        places = xp.arange(1, 2 * len(full), 2, dtype=np.uint64)
        with np.errstate(over="ignore"):
            rounded = full.astype(np.float32).view(np.uint32).astype(np.uint64)
        for i, bits in enumerate((rounded, full.view(np.uint64))):
            mixed = (bits ^ (bits >> 29)) * places
            totals[i] = totals[i] * np.uint64(1_000_003) + mixed.sum(keepdims=True)
    return xp.concatenate(totals)


def same_stamp(found: Any, known: Any) -> Any:
    """Arguments that went through a float32 caller's ``jit`` are compared at that precision."""
    return found[0] == known[0] if has_tracers((found, known)) else np.array_equal(found, known)
