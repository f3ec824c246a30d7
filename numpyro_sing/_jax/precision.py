"""Working in float64 inside a program that otherwise uses float32."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

Numbers = np.ndarray | Array  # for code that runs on the host and under tracing alike

_VISIBLE = 0.02  # standard deviations; under the Monte Carlo error of a few thousand draws
_ROUNDED = 1e-13  # a relative spread under this is that of a constant, computed in float64
_SHORT = 4  # rows; an array with no more is not taken for a path


class _Caller(threading.local):
    wide: bool | None = None  # its precision, while this thread is inside ``float64``


_CALLER = _Caller()


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """A context in which this thread computes in float64."""
    outer, _CALLER.wide = _CALLER.wide, caller_in_float64()
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _CALLER.wide = outer


def caller_in_float64() -> bool:
    """Whether the code that called the package computes in float64 itself."""
    return in_float64() if _CALLER.wide is None else _CALLER.wide


def in_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def widen(value: ArrayLike) -> Array:
    """As a JAX array of 64 bits, where it holds numbers."""
    for kind, wide in ((jnp.floating, jnp.float64), (jnp.signedinteger, jnp.int64)):
        if jnp.issubdtype(jnp.result_type(value), kind):
            if isinstance(value, jax.Array):
                return value if value.dtype == wide else value.astype(wide)
            return jax.device_put(np.array(value, wide))
    return value if isinstance(value, jax.Array) else jax.device_put(np.array(value))


def _would_wrap(value: object) -> bool:
    """Whether it is a NumPy array of integers too large for JAX's in the present precision."""
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "iu" and value.size):
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype))
    return int(value.min()) < limits.min or int(value.max()) >= limits.max


def as_jax(value: ArrayLike) -> Array:
    """``jnp.asarray``, except that integers which it would wrap around become floats."""
    return jnp.asarray(np.asarray(value, float) if _would_wrap(value) else value)


def narrow(tree: PyTree) -> PyTree:
    """In the caller's precision. To be called where float64 is not forced."""

    def convert(leaf: Array) -> Array:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        if isinstance(leaf, jax.core.Tracer):
            with float64():
                return leaf.astype(dtype)
        leaf = np.asarray(leaf)  # type: ignore[assignment]
        return as_jax(leaf) if _would_wrap(leaf) else jax.device_put(leaf.astype(dtype))

    return jax.tree.map(convert, tree)


def rounding_matters(value: Array | np.ndarray, spread: np.ndarray) -> bool:
    """Whether the caller's precision would visibly move a value of this standard deviation."""
    step = np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * np.abs(np.asarray(value))
    moved = (step > _VISIBLE * spread) & (spread > 0)
    if np.ndim(moved) > 1 and moved.shape[-2] > _SHORT:
        moved = moved[..., 1:, :]  # a path's known start is often written as a narrow normal
    return not in_float64() and bool(np.any(moved))


def narrow_draws(draws: dict[str, PyTree], keep: bool) -> dict[str, PyTree]:
    """Like ``narrow``, but draws that rounding would move or wrap keep 64 bits, as NumPy arrays.

    With ``keep``, all floats do.
    """

    def convert(leaf: np.ndarray) -> Array | np.ndarray:
        if leaf.dtype != np.float64:
            return leaf if _would_wrap(leaf) else narrow(leaf)
        with np.errstate(invalid="ignore"):
            spread = leaf.std(0)
            spread = np.where(spread > _ROUNDED * np.abs(leaf[0]), spread, 0.0)
        return leaf if keep or rounding_matters(leaf[0], spread) else narrow(leaf)

    return jax.tree.map(convert, draws)
