"""The zeros of a drift and their stability."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax import float64
from ..data import Data
from ._states import _drift_function, _state_rows

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-6  # this and the next are fractions of the range of the starts
_SAME_POINT = 1e-4
_NEUTRAL = 1e-9  # a growth rate below this fraction of the drift's rates counts as zero


class _FixedPoints(NamedTuple):
    """Locations (K, D), complex eigenvalues (K, D) of the Jacobian, and stable flags (K,)."""

    locations: np.ndarray
    eigenvalues: np.ndarray
    stable: np.ndarray


def fixed_points(
    drift: Callable[..., ArrayLike], starts: Data, *, time: float = 0.0, inputs: PyTree = None
) -> _FixedPoints:
    """Find the distinct zeros of a drift by damped Newton steps from each start.

    Starts that reach no zero are dropped, so the result may be empty. Zeros closer together than
    1e-4 of the range of the starts count as one.

    Args:
        drift: a callable ``(x, t)`` for one state, or a GP posterior, whose mean is used.
        starts: ``(..., D)``, such as an :func:`inducing_grid` over the inferred paths.
        time: the time at which the drift is evaluated.
        inputs: one row of them, ``(k,)``, for a drift ``(x, t, inputs)``.

    Returns:
        A named tuple of ``locations`` ``(K, D)``, sorted by coordinate; the Jacobian's complex
        ``eigenvalues`` ``(K, D)``, largest real part first; and ``stable`` ``(K,)``, true where
        every real part is negative.
    """
    points = _state_rows(starts, "starts")
    scale = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), np.abs(points[0]))
    scale = np.where(scale > 0, scale, 1.0)
    function = _drift_function(drift)

    def scaled(z: jax.Array) -> jax.Array:
        return function(z * scale, time, inputs) / scale

    compiled = jax.jit(jax.vmap(lambda z: (scaled(z), jax.jacrev(scaled)(z))))

    def linearize(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with float64():
            value, jacobian = map(np.array, compiled(z))
        broken = ~(np.isfinite(value).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2)))
        value[broken], jacobian[broken] = np.inf, 0.0
        return value, jacobian

    rate = np.median(np.abs(linearize(points / scale)[1]).max(axis=(1, 2)))
    z, value, jacobian = _newton(linearize, points / scale)
    is_zero = (np.abs(value) <= _TOLERANCE * np.abs(jacobian).sum(axis=-1)).all(axis=-1)
    # Far from its inducing points, a GP's mean underflows to zero over whole regions.
    is_zero &= jacobian.any(axis=(1, 2)) | linearize(z + _SAME_POINT)[0].any(axis=1)

    remaining, distinct = np.flatnonzero(is_zero), []
    while len(remaining):
        distinct.append(remaining[0])
        left = z[remaining]
        distances = np.abs(left - left[0]).max(axis=1)
        remaining = remaining[distances > _SAME_POINT]
    kept = np.array(distinct, dtype=int)
    kept = kept[np.lexsort(np.round(z[kept] / _SAME_POINT).T[::-1])]
    eigenvalues = np.sort(np.linalg.eigvals(jacobian[kept]).astype(complex))[:, ::-1]
    neutral = _NEUTRAL * np.maximum(rate, np.abs(eigenvalues).max(axis=1))
    return _FixedPoints(z[kept] * scale, eigenvalues, eigenvalues[:, 0].real < -neutral)


def _newton(
    linearize: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Iterate all points at once; each halves its step until the residual falls."""
    value, jacobian = linearize(z)
    damping = np.ones((len(z), 1))
    for _ in range(_MAX_ITERATIONS):
        finite = np.where(np.isfinite(value), value, 0.0)
        step = np.einsum("nij,nj->ni", np.linalg.pinv(jacobian), finite)
        step *= damping / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 1e3, 1)
        if np.abs(step).max() < 1e-13:
            break
        new_value, new_jacobian = linearize(z - step)
        better = np.hypot.reduce(np.abs(new_value), axis=1) < np.hypot.reduce(np.abs(value), axis=1)
        z[better] -= step[better]
        value[better], jacobian[better] = new_value[better], new_jacobian[better]
        damping = np.where(better[:, None], np.minimum(2 * damping, 1), damping / 2)
    return z, value, jacobian
