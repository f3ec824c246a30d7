"""A quadratic that is added to a smooth approximation of the log density, to make it right."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._jax import Numbers, has_tracers


class Tilt(NamedTuple):
    """A quadratic in z = whiten (θ - centre). It is unknown past ``radius``, and rises no more."""

    centre: np.ndarray
    whiten: np.ndarray
    radius: float
    level: float
    slope: np.ndarray
    bend: np.ndarray

    def __call__(self, positions: Numbers) -> tuple[Numbers, Numbers]:
        """Its values and gradients, at positions along the last axis."""
        xp = jnp if has_tracers((self, positions)) else np
        z = (xp.asarray(positions) - self.centre) @ self.whiten.T
        length = xp.maximum(xp.linalg.norm(z, axis=-1, keepdims=True), self.radius)
        edge, outward = z * (self.radius / length), z / length
        rise, held = (self.slope + own @ self.bend for own in (z, edge))
        value, most = (0.5 * (a * (self.slope + b)).sum(-1) for a, b in ((z, rise), (edge, held)))
        held = (held - outward * (outward * held).sum(-1, keepdims=True)) * (self.radius / length)
        gradient = xp.where((value <= most)[..., None], rise, held)
        return self.level + xp.minimum(value, most), gradient @ self.whiten
