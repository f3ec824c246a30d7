"""A global search for a path: a particle filter on a table of the likelihood."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array

from ..chain.linalg import matvec
from ._compile import compiled
from ._likelihood import attribute, entries_at
from ._loops import hoist
from ._problem import Path, Problem, Structure, Values
from ._random import scramble
from ._reading import initial_term, read, real_points
from ._survey import Outline
from ._transitions import linear_steps

_GRID = {1: 128, 2: 18, 3: 9, 4: 5}
_TABLE_LIMIT = 200_000_000
_PARTICLE_STEPS = 20_000_000
_NOISE_FACTOR = 1.2
_CELL_DROP = 4.0
_SHARE = 0.25  # a cell's particles go with this power of its probability


def applies(structure: Structure) -> bool:
    path = structure.paths[0]
    small = path.dim in _GRID and path.points * _GRID[path.dim] ** path.dim <= _TABLE_LIMIT
    return structure.time_resolved and small and path.size > 1


def _table(
    problem: Problem, values: Values, path: Path, valid: Any, low: Array, cell: Array
) -> Array:
    """Each grid point's log-likelihood on a lattice of states, from runs on constant paths."""
    terms = tuple(
        t for t in problem.structure.terms if t.paths and t.name != initial_term(path.name)
    )
    count = _GRID[path.dim]
    lattice = np.indices((count,) * path.dim).reshape(path.dim, -1).T

    def at(state: Array) -> Array:
        constant = jnp.broadcast_to(state, (path.trials, path.size, path.dim))
        entries = entries_at(problem, {**values, path.name: constant}, terms, {path.name: valid})
        return attribute(problem, path, entries)[0].T.astype(jnp.float32)

    table = jax.lax.map(hoist(at, low), low + cell * lattice)
    return jnp.moveaxis(table, 0, -1)


def _softened(row: Array, dim: int) -> Array:
    """Flatten a likelihood that is sharper than the lattice, or than the particles can follow."""
    count = _GRID[dim]
    row = jnp.where(jnp.isfinite(row), row, -1e30)
    best = jnp.argmax(row)
    row = row - row[best]
    strides = count ** np.arange(dim)
    position = best // strides % count
    sides = [
        jnp.where(position + s == jnp.clip(position + s, 0, count - 1), best + s * strides, best)
        for s in (-1, 1)
    ]
    drops = -row[jnp.concatenate(sides)]
    drop = jnp.where(drops < 1e20, drops, 0.0).max()
    return jnp.maximum(row * jnp.minimum(1.0, _CELL_DROP / (drop + 1e-9)), -1e4).reshape(
        (count,) * dim
    )


def _resample(log_weights: Array, offset: Array) -> Array:
    """Systematic resampling, which changes nothing when the weights are equal."""
    count = len(log_weights)
    weights = jnp.exp(log_weights - log_weights.max())
    ends = jnp.cumsum(weights)
    copies = jnp.floor(ends * (count / ends[-1]) + offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count + 1, jnp.int32).at[copies[:-1]].add(1, mode="drop"))[:count]


def _spread_out(log_weights: Array, cells: Array, size: int, offset: Array) -> tuple[Array, Array]:
    """Parents and their weights, with unlikely cells kept alive for what later data may show."""
    log_weights = jnp.maximum(log_weights - log_weights.max(), -80.0)
    mass = jnp.zeros(size, log_weights.dtype).at[cells].add(jnp.exp(log_weights))
    carried = (1 - _SHARE) * jnp.log(mass[cells])
    parents = _resample(log_weights - carried, offset)
    return parents, carried[parents]


def _noise(seed: Array, shape: tuple[int, ...]) -> Array:
    """Uniform noise of unit variance: as good as normal over many steps, and far cheaper."""
    counter = scramble(seed) + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return ((scramble(counter) >> 8).astype(jnp.float32) / 2**24 - 0.5) * 12**0.5


@compiled()
def _prior_draws(problem: Problem, values: Values, first: Array, seed: Array) -> Array:
    """Draws of the prior at a few times, from ``(draws, B, D)`` first states."""
    path = problem.structure.paths[0]
    sde = read(problem, values).sdes[path.name]
    first = first.reshape(len(first), *sde.batch_shape, path.dim)
    noise = _noise(seed, first.shape[:-1] + sde._innovation_shape).astype(float)
    return sde._integrate(first, noise)[..., :: max(1, path.size // 64), :].reshape(-1, path.dim)


@compiled()
def _filter(
    problem: Problem, values: Values, first: Array, seed: Array, low: Array, high: Array
) -> Array:
    path = problem.structure.paths[0]
    sde = read(problem, values).sdes[path.name]
    valid, count = real_points(sde), _GRID[path.dim]
    particles = first.shape[1]
    cell = (high - low) / (count - 1)
    table = _table(problem, values, path, valid, low, cell)
    width = sde._innovation_shape[1]

    if path.kind == "exact":
        items: Any = tuple(
            jnp.broadcast_to(a, (path.trials, *a.shape[1:])) for a in linear_steps(sde)
        )

        def move(x: Array, noise: Array, item: Any) -> Array:
            return x + matvec(item[0], x) + item[1] + matvec(item[2], noise)
    else:
        items, move = sde._items(sde.batch_shape), sde._euler_step  # type: ignore[assignment]

    def advance(swarm: Any, noise: Array, offset: Array, item: Any, row: Array, moving: Any) -> Any:
        x, weights = swarm
        moved = jax.vmap(move, (0, 0, None))(x, _NOISE_FACTOR * noise, item)
        x = jnp.where(
            moving & jnp.isfinite(moved), jnp.clip(moved, 2 * low - high, 2 * high - low), x
        )
        where = ((x - low) / cell).astype(jnp.float32)
        inside = jnp.clip(where, 0, count - 1)
        row = _softened(row, path.dim)
        weights += map_coordinates(row, list(inside.T), order=1, mode="nearest")
        weights -= jnp.sum(jnp.maximum(jnp.abs(where - inside) - 1, 0) ** 2, -1)
        cells = jnp.sum(jnp.round(inside).astype(jnp.int32) * count ** np.arange(path.dim), -1)
        parents, weights = _spread_out(weights, cells, count**path.dim, offset)
        return (x[parents], weights), (x[parents].astype(jnp.float32), parents)

    def forward(swarm: Any, scanned: Any) -> Any:
        seed, *rest = scanned
        noise = _noise(seed, (path.trials, particles + 1, width))
        return jax.vmap(advance)(swarm, noise[:, 1:], 0.5 + 0.28 * noise[:, 0, 0], *rest)

    moving = jnp.broadcast_to(jnp.arange(path.size) > 0, (path.trials, path.size))
    moving = moving if valid is None else moving & valid
    by_time = jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), items)
    seeds = seed + jnp.arange(path.size)
    swarm = jnp.clip(first, low, high), jnp.zeros(first.shape[:2], jnp.float32)
    (_, weights), history = jax.lax.scan(forward, swarm, (seeds, by_time, table, moving.T))

    def backward(index: Array, step: Any) -> tuple[Array, Array]:
        trials = jnp.arange(path.trials)
        return step[1][trials, index], step[0][trials, index]

    last = jnp.argmax(weights, 1).astype(jnp.int32)
    return jnp.swapaxes(jax.lax.scan(backward, last, history, reverse=True)[1], 0, 1).astype(float)


def search(
    problem: Problem,
    values: Values,
    outline: Outline,
    known: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """One plausible path for each trial, sought over the range of the prior and of ``known``."""
    path = problem.structure.paths[0]
    particles = int(np.clip(_PARTICLE_STEPS // path.points, 128, 1024))
    noise = random.standard_normal((particles, path.trials, path.dim))
    first = np.asarray(outline.centre) + np.asarray(outline.spread) * noise
    seeds = random.integers(2**30, size=2)
    draws = np.asarray(_prior_draws(problem, values, first[: -(-64 // path.trials)], seeds[0]))
    starts = np.quantile(first, [0.05, 0.95], axis=(0, 1))  # often wider than the later states
    known = np.concatenate([known.reshape(-1, path.dim), starts])
    draws = np.concatenate([draws[np.isfinite(draws).all(-1)], known[:1]])
    low, high = np.quantile(draws, [0.005, 0.995], axis=0)
    low, high = np.minimum(low, known.min(0)), np.maximum(high, known.max(0))
    margin = 0.05 * (high - low) + 1e-12
    return np.asarray(
        _filter(problem, values, first.swapaxes(0, 1), seeds[1], low - margin, high + margin)
    )
