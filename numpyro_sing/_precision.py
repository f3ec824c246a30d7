"""Working in float64 inside a program that otherwise uses float32."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def _uncached(convert: Any) -> Any:
    @functools.wraps(convert)
    def wrapper(value: Any) -> Any:
        return convert(value.view() if type(value) is np.ndarray else value)

    return wrapper


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """``jax.enable_x64``, made safe for NumPy arrays that a model closes over.

    JAX remembers its conversion of a NumPy array by the array's identity, whatever the precision
    was. A model run by NUTS in float32 and by SING in float64 would fail to compile the second
    time. For the duration, arrays are therefore converted through views, which are new objects.
    """
    dtypes: Any = sys.modules.get("jax._src.dtypes")
    convert = (
        None
        if jax.dtypes.canonicalize_dtype(float) == np.float64
        else getattr(dtypes, "canonicalize_value", None)
    )
    patch = convert is not None and not hasattr(convert, "__wrapped__")
    if patch:
        dtypes.canonicalize_value = _uncached(convert)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        if patch:
            dtypes.canonicalize_value = convert
