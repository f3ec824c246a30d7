"""Moving from the peak of the bound to that of the exact density.

The density is estimated at points spread around the current peak, and the peak of a surface through
them is the next centre. The more noise, the wider the points are spread: a long series has a noisy
filter, but also a narrow posterior, over which the gap hardly bends.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .collapsed import TIGHT, Collapsed, Point
from .exact import Exact
from .mixture import normal_draws
from .param_marginal import maximise_marginal
from .surface import ALL_PRODUCTS, Tilt, regress

_ROUNDS = 12
_LEAST_POINTS, _MOST_POINTS = 32, 512
_SETTLED, _FINAL = 0.15, 0.04  # nats gained by a move that leads to the last round, and by the last
_QUIET, _MOST_REPEATS = 0.08, 8  # a log estimate is low by half its variance, which changes with θ
_SKEWED = 1.5  # a noise at which the mean of a few estimates is little more than the largest
_SLOPE_ERROR = 0.04  # standard deviations; what the last round aims for
_FINITE = 0.75  # the share of a round's points that must be, or the fit would lean to one side
_MOST_CHANGE = 4.0  # of the curvature in one round, since the gap's is noisy
_NOISE_MARGIN = 1.3  # two standard errors of a noise that is measured on 32 runs
_NOISE_WIDTHS = 1.5  # a round's width for each nat of noise, which keeps the slope's error level
_TOLERANCE = 1e-3  # nats, for the chains; what they leave counts as noise in the gap


class Peak(NamedTuple):
    collapsed: Collapsed  # with the last ``Tilt``
    point: Point
    curvature: np.ndarray
    error: float  # of the position, in standard deviations; infinite if it did not settle
    misfit: float  # what the quadratic leaves unexplained beyond the noise, in nats


def round_size(dim: int) -> int:
    """The points of a round: mirrored pairs, at least two for each term of the curvature."""
    products = dim * (dim + 1) // 2 if dim <= ALL_PRODUCTS else dim
    return max(_LEAST_POINTS, 16 * math.ceil(products / 4))


def _axes(collapsed: Collapsed, point: Point, curvature: np.ndarray, width: float) -> np.ndarray:
    """Columns of one standard deviation, cut short along directions that are nearly flat."""
    floor = (2 * width / collapsed.reach(point.position)) ** 2
    return np.linalg.inv(np.linalg.cholesky(curvature + np.diag(floor))).T


def _climb(
    tilted: Collapsed, start: Point, curvature: np.ndarray, axes: np.ndarray, trust: float
) -> Point:
    """Newton's method with a fixed curvature, within ``trust`` standard deviations of the start."""
    point, origin = start, np.asarray(start.position)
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


def _limited(curvature: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A new curvature, within ``_MOST_CHANGE`` of that of ``axes``."""
    whiten, (sizes, turn) = np.linalg.inv(axes), np.linalg.eigh(axes.T @ curvature @ axes)
    return whiten.T @ (turn * np.clip(sizes, 1 / _MOST_CHANGE, _MOST_CHANGE)) @ turn.T @ whiten


def _design(count: int, dim: int, random: np.random.Generator) -> np.ndarray:
    """Mirrored normal points with exactly unit covariance."""
    left, _, right = np.linalg.svd(normal_draws(count // 2, dim, random), full_matrices=False)
    return math.sqrt(count // 2) * np.concatenate([left @ right, -left @ right])


class _Round(NamedTuple):
    points: int
    width: float  # in standard deviations
    repeats: int
    noise: float  # of the mean of the repeats


def _last_round(dim: int, noise: float, runs: int, least_width: float) -> _Round:
    """The round that places the peak to ``_SLOPE_ERROR``, or as well as so many ``runs`` can."""
    least = round_size(dim)
    useful = noise**2 / _QUIET if noise < _SKEWED else 1
    repeats = int(np.clip(min(useful, runs / least), 1, _MOST_REPEATS))
    width = max(least_width, _NOISE_WIDTHS * (noise := noise / math.sqrt(repeats)))
    wanted = min((noise / (width * _SLOPE_ERROR)) ** 2, runs / repeats, _MOST_POINTS)
    return _Round(max(least, 16 * math.ceil(wanted / 16)), width, repeats, noise)


def find_peak(
    exact: Exact,
    start: Point,
    curvature: np.ndarray,
    noise: float,
    random: np.random.Generator,
    *,
    last_runs: int,
    least_width: float,
    marginal: bool,
) -> Peak:
    """``noise`` is the standard deviation of one estimate at ``start``.

    Once the centre has settled, rounds of up to ``last_runs`` estimates make it precise. Their
    points lie ``least_width`` standard deviations out, or more. With ``marginal``, the peak is that
    of the ``param`` sites' marginal likelihood.
    """
    dim, point, tilted = len(curvature), start, exact.collapsed
    now, is_last = _Round(round_size(dim), max(1.0, _NOISE_WIDTHS * noise), 1, noise), False
    seen = np.zeros((0, dim + 3))  # positions, bounds, estimates and repeats
    for _ in range(_ROUNDS):
        axes, centre = _axes(tilted, point, curvature, now.width), np.asarray(point.position)
        positions, whiten = (
            centre + now.width * _design(now.points, dim, random) @ axes.T,
            np.linalg.inv(axes),
        )
        found = exact.from_point(point).at(
            positions, point.solution.chains, _TOLERANCE, now.repeats
        )
        rows = np.column_stack([positions, *found, np.full(now.points, now.repeats)])
        if len(rows := rows[np.isfinite(rows).all(1)]) < _FINITE * now.points:
            now = now._replace(width=now.width / 2)  # the model is not finite that far out
            continue
        reach = np.linalg.norm((seen[:, :dim] - centre) @ whiten.T, axis=1)
        seen = np.concatenate([seen[reach < now.width * (math.sqrt(dim) + 0.5)], rows])
        z, (bounds, estimates, repeats) = (seen[:, :dim] - centre) @ whiten.T, seen[:, dim:].T
        *terms, residual = regress(z, bounds, estimates, repeats / now.repeats, axes, now.noise)
        tilt = Tilt(centre, whiten, max(now.width, 1.0) * (math.sqrt(dim) + 3), *terms)
        tilted = dataclasses.replace(tilted.from_point(point), tilt=tilt)
        here = tilted.at(centre, point.solution.chains, TIGHT)
        if marginal:
            point, curvature, gain = maximise_marginal(tilted, here, curvature)
            curvature = _limited(curvature, axes)
        else:
            if point is start:  # where the bound's own curvature is known
                curvature = tilt.share * curvature - whiten.T @ tilt.bend @ whiten
            else:
                curvature = tilted.curvature(here, whiten.T @ whiten, np.ones(dim, bool)).matrix
            curvature = _limited(curvature, axes)
            point = _climb(tilted, here, curvature, axes, now.width * (math.sqrt(dim) + 0.5))
            gain = point.value - here.value
        error = residual / math.sqrt(np.sum(repeats / now.repeats * np.mean(z**2, 1)))
        if gain > (_FINAL if is_last else _SETTLED) + dim * error**2:
            continue
        precise = error < _SLOPE_ERROR and (dim > ALL_PRODUCTS or gain < _SLOPE_ERROR**2)
        if is_last or not last_runs or precise:
            excess = math.sqrt(max(residual**2 - (_NOISE_MARGIN * now.noise) ** 2, 0.0))
            return Peak(tilted, point, curvature, error, excess / max(now.width, 1) ** 3)
        if not np.isfinite(noise := exact.noise(point)):
            break
        now, is_last = _last_round(dim, noise, last_runs, least_width), True
    return Peak(tilted, point, curvature, math.inf, math.inf)
