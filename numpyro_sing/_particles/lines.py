"""Paths from the history of a filter.

One path is a particle's line of ancestors. Several such lines would soon merge, so each then offers
to change its ancestor at every step, by a Metropolis move.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax import choose_one, stream, uniform
from .._model import Path
from ..chain import matmul
from ..chain.linalg import cholesky, invert_lower, log_diagonal, transpose
from ..distributions import Dynamics
from .columns import inner, times, to_columns
from .transitions import transition


class History(NamedTuple):
    """The swarm after each grid point."""

    states: Array  # (T, N, D)
    parents: Array
    log_weights: Array | None  # needed for several lines only


def _log_density(sde: Dynamics, path: Path, before: Array, after: Array, move: Any) -> Array:
    means, noise = transition(sde, path, before, move)
    root = cholesky(matmul(noise, transpose(noise)))
    white = times(invert_lower(root), to_columns(after - means))
    return -0.5 * inner(white, white) - log_diagonal(root)


def trace_lines(
    sde: Dynamics,
    path: Path,
    history: History,
    log_weights: Array,
    moves: Any,
    real: Array,
    seed: Any,
    count: int,
) -> Array:
    """``(count, T, D)`` paths of one trial, given the last ``log_weights``."""
    size = len(log_weights)

    def back(index: Array, row: Any) -> tuple[Array, Array]:
        time, move, is_real = row
        here, earlier = history.states[time][index], history.parents[time][index]
        if history.log_weights is not None:
            before, weights = history.states[time - 1], history.log_weights[time - 1]
            other = (size * uniform(stream(seed, 2 * time), count)).astype(jnp.int32) % size
            new, old = (
                weights[i] + _log_density(sde, path, before[i], here, move)
                for i in (other, earlier)
            )
            accepted = jnp.log(uniform(stream(seed, 2 * time + 1), count)) < new - old
            earlier = jnp.where(accepted & is_real, other, earlier)
        return earlier, here

    last = jax.vmap(choose_one, (None, 0))(log_weights, uniform(stream(seed, 2 * path.size), count))
    rows = jnp.arange(path.size, dtype=jnp.int32), moves, real
    return jax.lax.scan(back, last, rows, reverse=True)[1].swapaxes(0, 1)
