"""The true step of a swarm."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model import Path, PathKind
from ..distributions import Dynamics
from .columns import from_columns, times, to_columns


def transition(sde: Dynamics, path: Path, states: Array, move: Any) -> tuple[Array, Array]:
    """Each particle's mean after the step, and the factor of the noise."""
    if path.kind == PathKind.EXACT:
        return states + from_columns(times(move[0], to_columns(states))) + move[1], move[2]
    dt = move.dt[0]
    means = states + dt * jax.vmap(sde.velocity, (0, None))(states, move)
    if path.noise_varies:
        return means, jnp.sqrt(dt) * jax.vmap(sde.noise_matrix, (0, None))(states, move)
    return means, jnp.sqrt(dt) * sde.noise_matrix(jnp.zeros(path.dim), move)
