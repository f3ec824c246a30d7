"""A global search for a path: a particle filter on a table of the likelihood."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array

from .._bound import linear_steps
from .._jax import compiled, hoist, resample, scramble
from .._model import (
    Outline,
    Path,
    PathKind,
    Problem,
    Structure,
    Values,
    likelihood_at_one_time,
    read,
)
from ..chain.linalg import matvec, sum_last

_GRID = {1: 128, 2: 18, 3: 9, 4: 5}
_TABLE_LIMIT = 200_000_000
_PARTICLE_STEPS = 20_000_000
_NOISE_FACTOR = 1.2
_CELL_DROP = 4.0
_STRIDE = 0.6  # cells that a particle may move between looks at the likelihood
_SHARE = 0.25  # a cell's particles go with this power of its probability


def can_search(structure: Structure) -> bool:
    path = structure.paths[0]
    small = path.dim in _GRID and path.points * _GRID[path.dim] ** path.dim <= _TABLE_LIMIT
    return structure.time_resolved and small and path.size > 1


def _table(
    problem: Problem, values: Values, path: Path, valid: Any, low: Array, cell: Array
) -> Array:
    """Each grid point's log-likelihood on a lattice of states."""
    count, shape = _GRID[path.dim], (path.trials, path.size)
    lattice = np.indices((count,) * path.dim).reshape(path.dim, -1).T
    likelihood = likelihood_at_one_time(problem, values, path, jnp.zeros((*shape, path.dim)))
    points = jnp.arange(path.points, dtype=jnp.int32).reshape(shape).T

    def at(state: Array) -> Array:  # what depends on the state alone is computed once
        found = jax.vmap(likelihood.at, (0, None))(points.ravel(), state).reshape(points.shape)
        return (found if valid is None else jnp.where(valid.T, found, 0.0)).astype(jnp.float32)

    return jnp.moveaxis(jax.lax.map(hoist(at, low), low + cell * lattice), 0, -1)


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


def _spread_out(log_weights: Array, cells: Array, size: int, offset: Array) -> tuple[Array, Array]:
    """Parents and their weights, with unlikely cells kept alive for what later data may show."""
    log_weights = jnp.maximum(log_weights - log_weights.max(), -80.0)
    mass = jnp.zeros(size, log_weights.dtype).at[cells].add(jnp.exp(log_weights))
    carried = (1 - _SHARE) * jnp.log(mass[cells])
    parents = resample(jnp.exp((own := log_weights - carried) - own.max()), offset)
    return parents, carried[parents]


def _noise(seed: Array, shape: tuple[int, ...]) -> Array:
    """Uniform noise of unit variance: as good as normal over many steps, and far cheaper."""
    counter = scramble(seed) + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return ((scramble(counter) >> 8).astype(jnp.float32) / 2**24 - 0.5) * 12**0.5


@compiled()
def _prior_draws(
    problem: Problem, values: Values, first: Array, seed: Array
) -> tuple[Array, Array]:
    """From ``(draws, B, D)`` first states: the prior at a few times, and its mean step."""
    path = problem.structure.paths[0]
    sde = read(problem, values).sdes[path.name]
    first = first.reshape(len(first), *sde.batch_shape, path.dim)
    noise = _noise(seed, first.shape[:-1] + sde.innovation_shape).astype(float)
    paths = sde.integrate(first, noise).reshape(-1, path.size, path.dim)
    moves = jnp.abs(jnp.diff(paths, axis=1)).mean((0, 1))
    return paths[:, :: max(1, path.size // 64)].reshape(-1, path.dim), moves


class _Swarm(NamedTuple):
    """One trial's particles after a grid point."""

    states: Array
    log_weights: Array
    parents: Array


def _mover(sde: Any, path: Path) -> tuple[Any, Any]:
    """Per-step arguments of shape ``(B, T, ...)``, and ``move(x, noise, item)``."""
    if path.kind != PathKind.EXACT:
        return sde.items(sde.batch_shape), sde.euler_step
    items = tuple(jnp.broadcast_to(a, (path.trials, *a.shape[1:])) for a in linear_steps(sde))
    return items, lambda x, noise, item: x + matvec(item[0], x) + item[1] + matvec(item[2], noise)


def _cells(where: Array) -> Array:
    count = _GRID[where.shape[-1]]
    nearest = jnp.round(jnp.clip(where, 0, count - 1)).astype(jnp.int32)
    return sum_last(nearest * count ** np.arange(where.shape[-1], dtype=np.int32))


def _weigh(where: Array, log_weights: Array, row: Array, offset: Array) -> tuple[Array, Array]:
    """Resample particles at lattice coordinates ``where`` by a ``row`` of the table."""
    dim = where.shape[-1]
    inside = jnp.clip(where, 0, _GRID[dim] - 1)
    log_weights += map_coordinates(_softened(row, dim), list(inside.T), order=1, mode="nearest")
    log_weights -= sum_last(jnp.maximum(jnp.abs(where - inside) - 1, 0) ** 2)
    return _spread_out(log_weights, _cells(where), len(row), offset)


def _smooth(history: _Swarm, weighed: Array) -> tuple[Array, Array]:
    """From ``(T, B, N)`` swarms: the smoothed mean and one line of ancestors, each ``(T, B, D)``.

    Going back, the particles of a cell share its weight, or all would soon fall on one ancestor.
    """
    dim = history.states.shape[-1]

    def back(swarm: _Swarm, weights: Array) -> Array:
        cells, own = _cells(swarm.states), jnp.exp(swarm.log_weights)
        empty = jnp.zeros(_GRID[dim] ** dim, own.dtype)
        weights = own / empty.at[cells].add(own)[cells] * empty.at[cells].add(weights)[cells]
        return jnp.zeros_like(weights).at[swarm.parents].add(weights)

    def step(carry: Any, scanned: tuple[_Swarm, Array]) -> Any:
        (weights, index), (swarm, resampled) = carry, scanned
        trials = jnp.arange(len(index))
        found = jnp.einsum("bn,bnd->bd", weights, swarm.states), swarm.states[trials, index]
        weights = jax.lax.cond(resampled, jax.vmap(back), lambda _, w: w, swarm, weights)
        return (weights, swarm.parents[trials, index]), found

    last = history.log_weights[-1]
    carry = jax.nn.softmax(last), jnp.argmax(last, 1).astype(jnp.int32)
    return jax.lax.scan(step, carry, (history, weighed), reverse=True)[1]


@compiled()
def _filter(
    problem: Problem, values: Values, first: Array, seed: Array, box: Array, every: Array
) -> tuple[Array, Array]:
    """Particles move at each grid point, and meet the likelihood so far at ``every``-th ones."""
    path = problem.structure.paths[0]
    sde = read(problem, values).sdes[path.name]
    valid, (low, high) = sde.real_points, box
    cell = (high - low) / (_GRID[path.dim] - 1)
    table = _table(problem, values, path, valid, low, cell)
    items, move = _mover(sde, path)
    unchanged = jnp.broadcast_to(jnp.arange(first.shape[1], dtype=jnp.int32), first.shape[:2])

    def lattice(x: Array) -> Array:
        return ((x - low) / cell).astype(jnp.float32)

    def forward(carry: Any, scanned: Any) -> Any:
        (x, log_weights, rows), (seed, item, row, moving, due) = carry, scanned
        noise = _noise(seed, (*first.shape[:2], sde.innovation_shape[1]))
        moved = jax.vmap(jax.vmap(move, (0, 0, None)))(x, _NOISE_FACTOR * noise, item)
        moved = jnp.where(jnp.isfinite(moved), jnp.clip(moved, 2 * low - high, 2 * high - low), x)
        x, rows = jnp.where(moving[:, None, None], moved, x), rows + row

        def resample() -> Any:
            offsets = 0.5 + 0.28 * _noise(~seed, (path.trials,))
            parents, carried = jax.vmap(_weigh)(lattice(x), log_weights, rows, offsets)
            return parents, jax.vmap(lambda a, i: a[i])(x, parents), carried, jnp.zeros_like(rows)

        parents, *after = jax.lax.cond(due, resample, lambda: (unchanged, x, log_weights, rows))
        return tuple(after), _Swarm(lattice(after[0]), after[1], parents)

    index = jnp.arange(path.size)
    moving = jnp.broadcast_to(index > 0, (path.trials, path.size))
    moving = moving if valid is None else moving & valid
    due = (path.size - 1 - index) % every == 0
    by_time = jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), items)
    start = jnp.clip(first, low, high), jnp.zeros(first.shape[:2], jnp.float32)
    scanned = (seed + index, by_time, table, moving.T, due)
    history = jax.lax.scan(forward, (*start, jnp.zeros_like(table[0])), scanned)[1]
    mean, line = (low + cell * jnp.swapaxes(found, 0, 1) for found in _smooth(history, due))
    return mean, line


def search_globally(
    problem: Problem,
    values: Values,
    outline: Outline,
    known: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's mean path and one draw, sought over the range of the prior and of ``known``."""
    path = problem.structure.paths[0]
    particles = int(np.clip(_PARTICLE_STEPS // path.points, 128, 1024))
    noise = random.standard_normal((particles, path.trials, path.dim))
    first = np.asarray(outline.centre) + np.asarray(outline.spread) * noise
    seeds = random.integers(2**30, size=2)
    few = first[: -(-64 // path.trials)]
    draws, moves = jax.device_get(_prior_draws(problem, values, few, seeds[0]))
    starts = np.quantile(first, [0.05, 0.95], axis=(0, 1))  # often wider than the later states
    known = np.concatenate([known.reshape(-1, path.dim), starts])
    draws = np.concatenate([draws[np.isfinite(draws).all(-1)], known[:1]])
    low, high = np.quantile(draws, [0.005, 0.995], axis=0)
    low, high = np.minimum(low, known.min(0)), np.maximum(high, known.max(0))
    margin = 0.05 * (high - low) + 1e-12
    box = np.stack([low - margin, high + margin])
    speed = np.max(np.nan_to_num(moves, nan=np.inf) / (box[1] - box[0])) * (_GRID[path.dim] - 1)
    every = np.int64(np.clip(_STRIDE / (speed + 1e-9), 1, 16))
    return jax.device_get(_filter(problem, values, first.swapaxes(0, 1), seeds[1], box, every))
