"""Working in float64 inside a program that otherwise uses float32."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def float64() -> Any:
    """A context in which this thread computes in float64."""
    return jax.enable_x64(True)


def widen(value: Any) -> Array:
    """As a JAX array of 64 bits, where it holds numbers."""
    for kind, wide in ((jnp.floating, jnp.float64), (jnp.signedinteger, jnp.int64)):
        if jnp.issubdtype(jnp.result_type(value), kind):
            if isinstance(value, jax.Array):
                return value if value.dtype == wide else value.astype(wide)
            return jax.device_put(np.array(value, wide))
    return jnp.asarray(value)


def narrow(tree: Any) -> Any:
    """In the caller's precision. To be called where float64 is not forced."""

    def convert(leaf: Any) -> Array:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        if isinstance(leaf, jax.core.Tracer):
            with float64():
                return leaf.astype(dtype)
        return jax.device_put(np.asarray(leaf, dtype))

    return jax.tree.map(convert, tree)
