"""A smooth surface through noisy estimates of the log density.

They are regressed on a quadratic and on the bound, which is known without noise and often has the
same skew.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import has_tracers

ALL_PRODUCTS = 8  # coordinates; with more, the surface bends along each alone
_BEND_PRIOR = 0.5  # sd of the gap's curvature, relative to the density's
_SHARE_PRIOR = 0.7  # sd of the bound's coefficient, about one
_TAIL = 3.0  # nats a standard deviation, by which a surface falls off where nothing is known


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tilt:
    """The surface less the bound: a quadratic in z = whiten (θ - centre), and part of the bound.

    Past ``radius`` the quadratic is held level, and the surface falls as the bound does or faster.
    """

    centre: np.ndarray
    whiten: np.ndarray
    radius: float
    share: float  # the bound's coefficient
    level: float
    slope: np.ndarray
    bend: np.ndarray

    def __call__(self, position: Any, bound: Any, gradient: Any) -> tuple[Any, Any]:
        xp: Any = jnp if has_tracers((position, bound)) else np
        z = self.whiten @ (xp.asarray(position) - self.centre)
        length, lost = xp.maximum(xp.linalg.norm(z), self.radius), 1 - self.share
        z = z * (self.radius / length)
        rise = self.slope + self.bend @ z
        value = self.level + 0.5 * z @ (self.slope + rise)
        value -= lost * (xp.asarray(bound) + _TAIL * (length - self.radius))
        if gradient is None:
            return value, None
        outward = z / self.radius
        beyond = (rise - outward * (outward @ rise)) * self.radius / length - lost * _TAIL * outward
        return value, xp.where(length > self.radius, beyond, rise) @ self.whiten - lost * gradient


def regress(
    z: np.ndarray,
    bounds: np.ndarray,
    estimates: np.ndarray,
    trust: np.ndarray,
    axes: np.ndarray,
    noise: float,
) -> tuple[Any, ...]:
    """The bound's share; the level, slope and curvature in ``z``; and the residual sd.

    ``trust`` weighs the points; those of weight one have this ``noise``.
    """
    dim = z.shape[1]
    basis, (rows, columns) = np.eye(dim), np.triu_indices(dim)
    if dim > ALL_PRODUCTS:
        basis = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        rows, columns = np.diag_indices(dim)
    u = z @ basis.T
    features = np.column_stack([np.ones(len(z)), z, 0.5 * u[:, rows] * u[:, columns]])
    # With all products, the curvature is left free to undo the bound's.
    ridge = np.full(features.shape[1], 1e-9)
    ridge[dim + 1 :] += (noise / _BEND_PRIOR) ** 2 * (dim > ALL_PRODUCTS)
    weights, both = trust, np.column_stack([estimates - bounds, bounds - bounds.mean()])
    for _ in range(3):  # Huber's weights, since a far point's chains may have found another optimum
        gram = (features.T * weights) @ features + np.diag(ridge)
        fitted = np.linalg.solve(gram, (features.T * weights) @ both)
        gap, skew = (both - features @ fitted).T
        lost = np.clip(
            -(weights * gap) @ skew / (weights @ skew**2 + (noise / _SHARE_PRIOR) ** 2 + 1e-12),
            0,
            1,
        )
        lost *= dim <= ALL_PRODUCTS
        misses = np.abs(gap + lost * skew)
        usual = max(np.median(misses * trust**0.5), noise, 1e-6)
        weights = trust * np.minimum(1.0, 4 * usual / (misses * trust**0.5 + 1e-300))
    fitted, bend = fitted @ [1, lost], np.zeros((dim, dim))
    bend[rows, columns] = fitted[dim + 1 :]
    residual = math.sqrt(np.sum(weights * misses**2) / max(len(z) - len(fitted), 1))
    level, bend = fitted[0] + lost * bounds.mean(), basis.T @ (0.5 * (bend + bend.T)) @ basis
    return 1 - lost, level, fitted[1 : dim + 1], bend, residual
