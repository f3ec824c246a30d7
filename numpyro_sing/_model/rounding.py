"""Inputs whose type cannot hold their differences."""

from __future__ import annotations

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import has_tracers
from .._warnings import SINGWarning, warn
from ..data import as_array, is_array_like
from .problem import Values

# Steps of the type between neighbouring entries, at their lower quartile. With fewer, rounding has
# changed those differences by a few percent.
_RESOLVED = 32
_COLUMNS = 64  # series of one array that are looked at


def _is_coarse(array: np.ndarray) -> bool:
    if (limits := jnp.finfo(array.dtype)).bits >= 64 or array.ndim == 0:
        return False
    columns = np.asarray(array, float)
    finite = columns[np.isfinite(columns)]
    if np.all(finite == np.round(finite)) and np.all(np.abs(finite) * float(limits.eps) < 1):
        return False  # whole numbers that the type holds exactly
    axis = int(np.argmax(columns.shape))
    for column in np.moveaxis(columns, axis, -1).reshape(-1, columns.shape[axis])[:_COLUMNS]:
        column = column[np.isfinite(column)]
        if (gaps := np.abs(np.diff(column))).any():
            step = np.spacing(np.median(np.abs(column))) / np.finfo(float).eps * float(limits.eps)
            if np.quantile(gaps[gaps > 0], 0.25) < _RESOLVED * step:
                return True
    return False


def check_rounding(arrays: Iterable[object], grids: Values) -> None:
    """Warn of a coarse array among a model's arguments and constants, naming it if it is a grid."""
    for array in (a for a in arrays if is_array_like(a) and not has_tracers(a)):
        if isinstance(array, jax.Array) and not jnp.issubdtype(array.dtype, jnp.floating):
            continue
        if not jnp.issubdtype((array := np.asarray(as_array(array, ""))).dtype, jnp.floating):
            continue
        if not array.size or not _is_coarse(array):
            continue
        what = f"An input of shape {array.shape}"
        for name, (dt, _) in grids.items():
            if dt.shape == array.shape and np.any(
                np.asarray(dt)[..., 1:] == np.diff(array.astype(float))
            ):
                what = f"Site '{name}': `times`"
        warn(
            f"{what} is {array.dtype}, which at values near {np.nanmax(np.abs(array)):.6g} cannot "
            "hold the differences between its entries. Pass it as a float64 NumPy array, or "
            "subtract an origin before it is rounded.",
            SINGWarning,
        )
