"""The twisted particle filter, for all trials at several values of the hyperparameters.

Its estimate of each trial's likelihood is unbiased, and it is exact for a linear Gaussian model.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from .._jax import by_trial, compiled, mirrored_normals, on_cpu, stream, uniform
from .._model import (
    Path,
    Problem,
    Values,
    constant_terms,
    first_extent,
    likelihood_at_one_time,
    read,
)
from ..chain.linalg import cholesky, invert_lower, log_diagonal, matvec, sum_last, transpose
from ..distributions import Dynamics
from .columns import from_columns, to_columns
from .lines import History, trace_lines
from .swarm import DEAD, Lookahead, Swarm, advance_swarm, alive, spread_uniforms
from .transitions import transition
from .twist import Twist

BLOCK = 256  # grid points; estimates are reported by blocks, to show where they are noisy
_LANES = 4096  # particles in all that a CPU takes at once; more would leave its cache
_LEAST_PRECISION = 0.01  # of the chain's, times the share, for a first state that ψ leaves free


class Runs(NamedTuple):
    """The estimate of log p(y, θ) is ``rest`` plus all ``blocks``.

    Each has a leading axis of runs.
    """

    blocks: dict[str, Any]  # (trials, blocks) for each path
    rest: Any
    paths: dict[str, Any]  # (lines, B, T, D) draws, if they were asked for

    @property
    def totals(self) -> np.ndarray:
        return self.rest + sum(blocks.sum((1, 2)) for blocks in self.blocks.values())


class _Trial(NamedTuple):
    """What the filter reads of each trial."""

    number: Array
    first: Swarm
    psi: Lookahead
    moves: Any
    real: Array


def _first_swarm(sde: Dynamics, twist: Twist, share: Array, seed: Any, count: int) -> Swarm:
    """``(B, N, ...)`` draws of ψ as a density, with a ``share`` from the extent of the prior."""
    trials, dim = twist.centre[:, 0].shape
    root = cholesky(twist.precision[:, 0] + _LEAST_PRECISION * share * twist.first_precision)
    sound = jnp.isfinite(root).all((1, 2), keepdims=True)
    root = jnp.where(sound, root, cholesky(twist.first_precision))
    scale = transpose(invert_lower(root))
    shift = matvec(scale, matvec(transpose(scale), twist.slope[:, 0]))
    mean = twist.centre[:, 0] + jnp.where(sound[:, 0], shift, 0.0)
    centre, spread = first_extent(sde)
    known = spread == 0
    if (scaffold := sde.steps.scaffold) is not None:
        spread = jnp.where(known, jnp.sqrt(scaffold[..., 0, :]).reshape(-1, dim), spread)
    normal = mirrored_normals(seed, (count, trials, dim))
    follows = spread_uniforms(uniform(stream(seed, 1)), count) * (1 + share) < 1
    wide = centre + spread * normal
    states = jnp.where(follows[:, None, None], mean + matvec(scale, normal), wide)
    near = log_diagonal(root) - 0.5 * sum_last(matvec(transpose(root), states - mean) ** 2)
    far = -sum_last(0.5 * ((states - centre) / spread) ** 2 + jnp.log(spread))
    proposal = jnp.logaddexp(near, far + jnp.log(share)) - jnp.log1p(share)
    density = sde.first_log_prob(states.reshape(count, *sde.batch_shape, dim))
    log_weights = density.reshape(count, trials) - proposal + 0.5 * dim * math.log(2 * math.pi)
    if scaffold is not None:  # the weights integrate a known state's scaffold out
        states = jnp.where(known, centre, states)
    return Swarm(to_columns(states.swapaxes(0, 1)), alive(log_weights.T - math.log(count)))


class Sweep(NamedTuple):
    """One trial's pass through the data."""

    sde: Dynamics
    trial: _Trial
    seed: Any
    last: Swarm
    totals: Array  # the log estimate before each point's data, times ψ
    records: Any


def sweep(
    problem: Problem,
    values: Values,
    path: Path,
    twist: Twist,
    settings: tuple[Array, Any, int, int],
    record: Callable[[Array, Array, Array, Array], Any],
    finish: Callable[[Sweep], Any],
) -> tuple[Any, Array]:
    """``finish`` for each trial, and the part of the log-likelihood that belongs to none.

    ``settings`` are the share, the seed, the particles and the runs side by side. ``record`` gets
    each point's states, their parents, and their log weights before and after its data.
    """
    (share, seed, count, width), structure = settings, problem.structure
    sde = read(problem, values).sdes[path.name]
    likelihood = likelihood_at_one_time(problem, values, path, twist.centre)

    def one(trial: _Trial) -> Any:
        own = stream(seed, trial.number + 1)

        def step(swarm: Swarm, row: Any) -> tuple[Swarm, Any]:
            time, psi, move, real = row
            moving = real & (time > 0)
            if sde.gp is not None:  # with its inducing values given
                cost = jax.vmap(sde.unexplained_step, (0, None))(from_columns(swarm.states), move)
                swarm = swarm._replace(log_weights=alive(swarm.log_weights + moving * cost))
            means, noise = transition(sde, path, from_columns(swarm.states), move)
            swarm, parents, total = advance_swarm(
                swarm, means, noise, psi, share, moving, stream(own, time)
            )
            states = from_columns(swarm.states)
            seen = jax.vmap(likelihood.at, (None, 0))(trial.number * path.size + time, states)
            log_weights = alive(swarm.log_weights + jnp.where(real, seen / structure.weight, 0.0))
            recorded = record(states, parents, swarm.log_weights, log_weights)
            return Swarm(swarm.states, log_weights), (total, recorded)

        rows = jnp.arange(path.size, dtype=jnp.int32), trial.psi, trial.moves, trial.real
        last, scanned = jax.lax.scan(step, trial.first, rows)
        return finish(Sweep(sde, trial, own, last, *scanned))

    moves = sde.items(sde.batch_shape) if twist.steps is None else twist.steps
    trials = _Trial(
        jnp.arange(path.trials, dtype=jnp.int32),
        _first_swarm(sde, twist, share, stream(seed, 0), count),
        Lookahead(*twist[:3]),
        jax.tree.map(lambda a: jnp.broadcast_to(a, (path.trials, *a.shape[1:])), moves),
        jnp.ones((path.trials, path.size), bool) if sde.valid is None else sde.real_points,  # type: ignore[arg-type]
    )
    most = max(1, _LANES // (width * count)) if on_cpu() else path.trials
    return by_trial(
        structure.mesh, jax.vmap(one), trials, most=most
    ), likelihood.offset / structure.weight


def _estimate(path: Path, lines: int, done: Sweep) -> tuple[Array, Array | None]:
    """The log estimate by blocks, and ``lines`` paths."""
    final, real = logsumexp(done.last.log_weights), done.trial.real
    ends = jnp.append(jnp.where(real, done.totals, final)[BLOCK::BLOCK], final)
    blocks = jnp.where(final > 0.1 * DEAD, jnp.diff(ends, prepend=0.0), -jnp.inf)
    if not lines:
        return blocks, None
    rest = done.trial.moves, real, stream(done.seed, path.size), lines
    return blocks, trace_lines(done.sde, path, done.records, done.last.log_weights, *rest)


@compiled("count", "alike", "lines", shared=True, hot=True)
def run_filters(
    problem: Problem,
    values: Values,
    twist: dict[str, Twist],
    shares: Array,
    seeds: Array,
    *,
    count: int,
    alike: bool,
    lines: int,
) -> Runs:
    """One filter of ``count`` particles for each seed.

    ``values`` and ``twist`` have a leading axis too, unless the runs are ``alike``.
    """
    structure = problem.structure

    def record(states: Array, parents: Array, _: Array, log_weights: Array) -> History | None:
        return History(states, parents, log_weights if lines > 1 else None) if lines else None

    def run(values: Values, twist: dict[str, Twist], share: Array, seed: Any) -> Runs:
        rest, blocks, paths = constant_terms(problem, values), {}, {}
        for i, path in enumerate(structure.paths):
            own = twist[path.name], (share, stream(seed, i), count, len(seeds))
            found, offset = sweep(
                problem, values, path, *own, record, partial(_estimate, path, lines)
            )
            blocks[path.name], rest = found[0], rest + offset
            paths[path.name] = found[1].swapaxes(0, 1) if lines else None
        return Runs(blocks, rest, paths if lines else {})

    axis = None if alike else 0
    return jax.vmap(run, (axis, axis, 0, 0))(values, twist, shares, seeds)
