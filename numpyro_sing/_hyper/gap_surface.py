"""Moving from the peak of the bound to that of the exact density.

The bound is known without noise, and its gap from the likelihood is smooth. So the gap is estimated
at points spread around the current peak, a quadratic is fitted to it, and the peak of the bound
plus that quadratic becomes the next centre. The more noise, the wider the points are spread: a long
series has a noisy filter, but also a narrow posterior, over which the gap hardly bends.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._jax import has_tracers
from .collapsed import TIGHT, Collapsed, Point
from .exact import Exact
from .mixture import normal_draws

_ROUNDS = 10
_LEAST_POINTS, _MOST_POINTS = 32, 512
_ALL_PRODUCTS = 8  # coordinates; with more, the gap bends along each alone
_BEND_PRIOR = 0.5  # sd of the gap's curvature, relative to the density's
_SETTLED = 0.5  # standard deviations of a move after which the last round follows
_SLOPE_ERROR = 0.04  # standard deviations; what the last round aims for
_TOLERANCE = 1e-4  # nats, for the chains; what they leave counts as noise in the gap


@dataclasses.dataclass(frozen=True)
class Tilt:
    """A quadratic in z = whiten (θ - centre), held level past ``radius``."""

    centre: np.ndarray
    whiten: np.ndarray
    level: float
    slope: np.ndarray
    bend: np.ndarray
    radius: float

    def __call__(self, position: Any) -> tuple[Any, Any]:
        xp: Any = jnp if has_tracers(position) else np
        z = self.whiten @ (xp.asarray(position) - self.centre)
        length = xp.maximum(xp.linalg.norm(z), self.radius)
        z = z * (self.radius / length)
        rise = self.slope + self.bend @ z
        along = xp.where(length > self.radius, z * (z @ rise) / self.radius**2, 0.0)
        return self.level + 0.5 * z @ (self.slope + rise), (rise - along) @ self.whiten * (
            self.radius / length
        )


class Peak(NamedTuple):
    collapsed: Collapsed  # with the last ``Tilt``
    point: Point
    curvature: np.ndarray
    error: float  # of the position, in standard deviations; infinite if it did not settle
    misfit: float  # what the quadratic leaves unexplained beyond the noise, in nats


def round_size(dim: int) -> int:
    """The points of a round: mirrored pairs, at least two for each term of the curvature."""
    products = dim * (dim + 1) // 2 if dim <= _ALL_PRODUCTS else dim
    return max(_LEAST_POINTS, 16 * math.ceil(products / 4))


def _axes(collapsed: Collapsed, point: Point, curvature: np.ndarray, width: float) -> np.ndarray:
    """Columns of one standard deviation, cut short along directions that are nearly flat."""
    floor = (2 * width / collapsed.reach(point.position)) ** 2
    return np.linalg.inv(np.linalg.cholesky(curvature + np.diag(floor))).T


def _regress(z: np.ndarray, gaps: np.ndarray, axes: np.ndarray, noise: float) -> tuple[Any, ...]:
    """The level, slope and curvature in ``z``, and the residual standard deviation."""
    dim = z.shape[1]
    basis, (rows, columns) = np.eye(dim), np.triu_indices(dim)
    if dim > _ALL_PRODUCTS:
        basis, rows, columns = (
            axes / np.linalg.norm(axes, axis=1, keepdims=True),
            *np.diag_indices(dim),
        )
    u = z @ basis.T
    features = np.column_stack([np.ones(len(z)), z, 0.5 * u[:, rows] * u[:, columns]])
    ridge = np.append(np.full(dim + 1, 1e-9), np.full(len(rows), (noise / _BEND_PRIOR) ** 2 + 1e-6))
    weights = np.ones(len(z))
    for _ in range(3):  # Huber's weights, since a far point's chains may have found another optimum
        gram = (features.T * weights) @ features + np.diag(ridge)
        fitted = np.linalg.solve(gram, features.T @ (weights * gaps))
        misses = np.abs(gaps - features @ fitted)
        weights = np.minimum(1.0, 4 * max(np.median(misses), noise, 1e-6) / (misses + 1e-300))
    bend = np.zeros((dim, dim))
    bend[rows, columns] = fitted[dim + 1 :]
    residual = math.sqrt(np.sum(weights * misses**2) / max(len(z) - len(fitted), 1))
    return fitted[0], fitted[1 : dim + 1], basis.T @ (0.5 * (bend + bend.T)) @ basis, residual


def _climb(
    tilted: Collapsed, start: Point, curvature: np.ndarray, axes: np.ndarray, trust: float
) -> Point:
    """Newton's method with a fixed curvature, within ``trust`` standard deviations of the start."""
    point, origin = (
        tilted.at(start.position, start.solution.chains, TIGHT),
        np.asarray(start.position),
    )
    inverse, share = np.linalg.inv(axes.T @ curvature @ axes + 0.1 * np.eye(len(axes))), 1.0
    here = np.zeros(len(axes))
    for _ in range(12):
        there = here + share * inverse @ (np.asarray(point.gradient) @ axes)
        there *= min(1.0, trust / (np.linalg.norm(there) + 1e-300))
        if np.linalg.norm(there - here) < 0.25 * _SLOPE_ERROR:
            break
        tried = tilted.at(origin + axes @ there, point.solution.chains, 1e-7)
        if tried.value > point.value and np.isfinite(tried.gradient).all():  # type: ignore[arg-type]
            point, here = tried, there
        else:
            share /= 3
    return point


def _updated(tilted: Collapsed, point: Point, axes: np.ndarray) -> np.ndarray:
    """The curvature at a new centre, changed at most fourfold, since the gap's is noisy."""
    whiten = np.linalg.inv(axes)
    found = tilted.curvature(point, whiten.T @ whiten, np.ones(len(axes), bool)).matrix
    sizes, turn = np.linalg.eigh(axes.T @ found @ axes)
    return whiten.T @ (turn * np.clip(sizes, 0.25, 4.0)) @ turn.T @ whiten


def find_peak(
    exact: Exact,
    start: Point,
    curvature: np.ndarray,
    noise: float,
    random: np.random.Generator,
    *,
    last_round: int,
    least_width: float,
) -> Peak:
    """``noise`` is the standard deviation of one estimate.

    Once the centre has settled, a last round of up to ``last_round`` points makes it precise.
    Points lie ``least_width`` standard deviations out, or more.
    """
    dim, point, tilted = len(curvature), start, exact.collapsed
    count, width, is_last = round_size(dim), max(1.0, 1.5 * noise), False
    for _ in range(_ROUNDS):
        axes, centre = _axes(tilted, point, curvature, width), np.asarray(point.position)
        half = np.linalg.svd(normal_draws(count // 2, dim, random), full_matrices=False)
        half = width * math.sqrt(count // 2) * half[0] @ half[2]
        z = np.concatenate([half, -half])
        bounds, estimates = exact.at(centre + z @ axes.T, point.solution.chains, _TOLERANCE)
        with np.errstate(invalid="ignore"):
            kept = np.isfinite(gaps := estimates - bounds)
        if kept.sum() < 0.75 * count:  # the model is not finite that far out
            width /= 2
            continue
        *terms, residual = _regress(z[kept], gaps[kept], axes, noise)
        reach = max(width, 1.0) * math.sqrt(dim)
        tilt = Tilt(centre, np.linalg.inv(axes), *terms, reach + 3 * max(width, 1.0))  # type: ignore[call-arg]
        tilted = dataclasses.replace(tilted, tilt=tilt)
        curvature = _updated(tilted, tilted.at(centre, point.solution.chains, TIGHT), axes)
        point = _climb(tilted, point, curvature, axes, reach + 1)
        move, error = (
            np.linalg.norm(tilt.whiten @ (point.position - centre)),
            residual / (width * math.sqrt(kept.sum())),
        )
        if move > _SETTLED + 2 * error * math.sqrt(dim):
            continue
        if is_last or not last_round or (error < _SLOPE_ERROR / 2 and move < _SETTLED / 2):
            misfit = math.sqrt(max(residual**2 - (1.3 * noise) ** 2, 0.0)) / width**3
            return Peak(tilted, point, curvature, error, misfit)
        width, is_last = max(least_width, 1.5 * noise), True
        wanted = 32 * math.ceil((noise / (width * _SLOPE_ERROR)) ** 2 / 32)
        count = max(count, min(wanted, last_round, _MOST_POINTS) // 16 * 16)
    return Peak(tilted, point, curvature, math.inf, math.inf)
