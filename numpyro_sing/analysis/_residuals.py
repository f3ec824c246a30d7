"""One-step-ahead quantile residuals.

Observations are taken in the order of their grid points, and at one point in the order of the
model's sites and of their entries.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from .._bound import Chains
from .._fit import Fit, draw_effects
from .._jax import compiled, generator
from .._model import Problem, Resolution, Values, observed_data, read
from .._particles import kalman_moments, predictive_particles
from ..distributions import (
    Entries,
    LatentSDE,
    Position,
    comes_apart,
    is_normal,
    log_densities,
    padded_root,
    position_of,
    present,
    split_entries,
    standardised,
)
from ._filtered import filter_values, refuse_unfilterable, warn_of_collapse

_BATCH_NUMBERS = 2**20  # of the entries that are computed at once
_LEAST_TAIL = 1e-15  # a probability that float64 can tell from none, eight standard deviations out
_FLOOR = -1e6  # of a log density, so that sums of many stay accurate


class _Layout(NamedTuple):
    """The observed numbers of all sites as one vector, in the order of the filter."""

    shapes: dict[str, tuple[int, ...]]
    order: np.ndarray  # their places among all sites' entries
    points: np.ndarray  # their grid points, counted through all paths; -1 for none
    first: np.ndarray  # the number with which their grid point begins

    def gather(self, parts: Values) -> np.ndarray:
        flat = [np.reshape(parts[name], (len(parts[name]), -1)) for name in self.shapes]
        return np.concatenate(flat, 1)[:, self.order]

    def scatter(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        whole = np.full(ends[-1], np.nan)
        whole[self.order] = numbers
        parts = zip(self.shapes.items(), np.split(whole, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}


def _entries(problem: Problem, values: Values) -> dict[str, Entries]:
    found = {}
    for name, site in observed_data(read(problem, values)).items():
        entries = split_entries(site["fn"], site["value"])
        if isinstance(entries.base, LatentSDE):  # a path that was observed whole
            continue
        if not comes_apart(entries.base):
            raise ValueError(
                f"Site '{name}': a {type(entries.base).__name__} has no quantiles. For residuals, "
                "observe its components one by one, each given those before."
            )
        found[name] = entries
    return found


@compiled(brief=True)
def _describe(problem: Problem, values: Values) -> tuple[Values, Values, bool]:
    """Which numbers are present, the data, and whether all are normal."""
    entries = _entries(problem, values)
    normal = all(is_normal(own.base) for own in entries.values())
    data = {name: site["value"] for name, site in observed_data(read(problem, values)).items()}
    return {name: present(own) for name, own in entries.items()}, data, normal


@compiled()
def _positions(
    problem: Problem, values: Values, paths: Values, seeds: Array
) -> dict[str, Position]:
    def one(paths: Values, seed: Array) -> dict[str, Position]:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return {
            name: (log_densities(own, True), *position_of(own, key))
            for name, own in _entries(problem, values | paths).items()
        }

    return jax.vmap(one)(paths, seeds)


@compiled()
def _standardised(problem: Problem, values: Values, paths: Values) -> Values:
    def one(paths: Values) -> Values:
        each = _entries(problem, values | paths).items()
        return {name: jnp.where(present(own), standardised(own)[0], 0.0) for name, own in each}

    return jax.vmap(one)(paths)


def _layout(fit: Fit, seen: Values) -> _Layout:
    structure, owners, valid = fit.state.structure, fit.problem.layout.owners, fit.facts["valid"]
    starts = np.cumsum([0] + [path.points for path in structure.paths])
    paths = {path.name: (path, start) for path, start in zip(structure.paths, starts, strict=False)}
    shapes, points, flags = {}, [], []
    for term in (term for term in structure.terms if term.name in seen):
        shapes[term.name], own, real = seen[term.name].shape, np.array(-1), np.array(True)
        if term.paths:
            if term.resolution != Resolution.TIME:
                raise ValueError(
                    f"Site '{term.name}' reads several times in one value. Observe each alone."
                )
            (path, start), own = paths[term.paths[0]], np.asarray(owners[term.name])
            own = own.reshape(own.shape + (1,) * (seen[term.name].ndim - own.ndim))
            real = real if valid[path.name] is None else np.append(valid[path.name], True)[own]
            own = np.where(own < path.points, own + start, -1)
        points.append(np.broadcast_to(own, shapes[term.name]).ravel())
        flags.append((seen[term.name] & real).ravel())
    kept, point = np.flatnonzero(np.concatenate(flags)), np.concatenate(points)
    order = kept[np.argsort(point[kept], kind="stable")]
    first = np.where(
        point[order] < 0, np.arange(len(order)), np.searchsorted(point[order], point[order])
    )
    return _Layout(shapes, order, point[order], first)


def _by_kalman(problem: Problem, values: Values, chains: Chains, layout: _Layout) -> np.ndarray:
    """Each standardised value is linear in the state's standard normals, and then updates them."""
    moments, paths = kalman_moments(problem, values, chains), {}
    width = max(path.dim for path in problem.structure.paths)
    for name, ((mean, covariance), _) in moments.items():
        root = np.moveaxis(np.asarray(padded_root(covariance)), -1, 0)  # type: ignore[arg-type]
        paths[name] = mean + np.pad(root, [(1, width - len(root)), (0, 0), (0, 0), (0, 0)])
    white = layout.gather(jax.device_get(_standardised(problem, values, paths)))
    slopes, ranks = (white[1:] - white[0]).T, np.arange(len(layout.first)) - layout.first
    groups = np.unique(layout.first, return_inverse=True)[1]
    mean, covariance = (
        np.zeros((groups.max() + 1, width)),
        np.tile(np.eye(width), (int(groups.max()) + 1, 1, 1)),
    )
    found = np.empty(len(ranks))
    for own in np.split(np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks))[:-1]):
        pull = np.einsum("nij,nj->ni", covariance[groups[own]], slopes[own])
        sd = np.sqrt(1 + np.sum(pull * slopes[own], 1))
        found[own] = (white[0, own] + np.sum(slopes[own] * mean[groups[own]], 1)) / sd
        pull /= sd[:, None]
        mean[groups[own]] -= pull * found[own, None]
        covariance[groups[own]] -= pull[:, :, None] * pull[:, None]
    return found


def _by_particles(
    problem: Problem, values: Values, chains: Chains, layout: _Layout, random: np.random.Generator
) -> np.ndarray:
    """The n-th particles of all times make one path, on which the whole model is run."""
    swarms, names = (
        predictive_particles(problem, values, chains, random),
        [p.name for p in problem.structure.paths],
    )
    for name in names:
        warn_of_collapse(name, swarms[name])
    count = swarms[names[0]].before.shape[-1]
    weights = np.concatenate(
        [*(swarms[name].before.reshape(-1, count) for name in names), np.zeros((1, count))]
    )
    numbers = sum(math.prod(shape) for shape in layout.shapes.values())
    size = min(count, 2 ** int(math.log2(max(_BATCH_NUMBERS / numbers, 1))))
    top, sums = np.full(len(layout.order), -np.inf), np.zeros((3, len(layout.order)))
    for own in (slice(start, start + size) for start in range(0, count, size)):
        paths = {name: np.moveaxis(swarms[name].states[:, :, own], 2, 0) for name in names}
        found = jax.device_get(
            _positions(
                problem, values, paths, random.integers(2**32, size=(size, 2), dtype=np.uint32)
            )
        )
        logs, below, above = (layout.gather({n: p[i] for n, p in found.items()}) for i in range(3))
        sound = np.isfinite(below + above) & ~np.isnan(logs)
        logs = np.fmax(logs, _FLOOR)
        earlier = np.cumsum(logs, 1) - logs
        logs = np.where(
            sound, weights[layout.points, own].T + earlier - earlier[:, layout.first], -1e300
        )
        new = np.maximum(top, logs.max(0))
        shares = np.exp(logs - new)
        parts = np.stack(
            [np.ones_like(shares), np.where(sound, below, 0.0), np.where(sound, above, 0.0)]
        )
        top, sums = new, sums * np.exp(top - new) + np.sum(shares * parts, 1)
    below, above = sums[1:] / sums[0]
    tie, share = 1 - below - above, random.random(len(top))
    tie = np.where(tie > _LEAST_TAIL, tie, 0.0)
    below, above = (
        np.maximum(p, _LEAST_TAIL) for p in (below + share * tie, above + (1 - share) * tie)
    )
    return np.where(below < above, ndtri(below), -ndtri(above))


def quantile_residuals(fit: Fit, key: Array) -> dict[str, np.ndarray]:
    refuse_unfilterable(structure := fit.state.structure)
    problem, values, chains, random = fit.problem, fit.values, fit.chains, generator(key)
    if structure.effects:  # given a draw, unlike the mean, residuals keep their law
        values = draw_effects(fit, random)
        chains = fit.conditional(values)[0]
    values = filter_values(fit, values)
    seen, data, normal = jax.device_get(_describe(problem, values))
    if not any(np.any(flags) for flags in seen.values()):
        return {name: np.full(flags.shape, np.nan) for name, flags in seen.items()}
    layout = _layout(fit, seen)
    if structure.gaussian and normal:
        found = layout.scatter(_by_kalman(problem, values, chains, layout))
    else:
        found = layout.scatter(_by_particles(problem, values, chains, layout, random))
    return {
        n: own.reshape(np.shape(data[n])) if own.size == np.size(data[n]) else own
        for n, own in found.items()
    }
