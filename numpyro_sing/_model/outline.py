"""The rough extent of each path's prior, from which starts are made."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax import compiled
from ..distributions import Dynamics
from .coordinates import typical_value
from .problem import Problem, Values
from .terms import read


class Outline(NamedTuple):
    """Where a path's prior starts, and how fast it spreads; each ``(B, D)``."""

    centre: Array
    spread: Array
    step_spread: Array
    reach: Array
    valid: Array  # (B, T)


def outline(sde: Dynamics) -> Outline:
    size, dim = sde.event_shape
    initial = sde.initial.expand(sde.batch_shape)
    centre = typical_value(initial).reshape(-1, dim)
    try:
        spread = jnp.sqrt(initial.variance).reshape(-1, dim)
    except NotImplementedError:
        spread = jnp.ones_like(centre)
    spread = jnp.where(jnp.isfinite(spread), spread, 1.0)
    steps = sde.items(sde.batch_shape)[0]
    factor = jax.vmap(sde.noise_matrix)(centre, jax.tree.map(lambda a: a[:, 0], steps))
    rate = jnp.sum(factor**2, -1)
    rate = jnp.where(rate > 0, rate, rate.max(-1, keepdims=True))
    valid = jnp.ones(size, bool) if sde.valid is None else sde.valid
    valid = jnp.broadcast_to(valid, (*sde.batch_shape, size)).reshape(-1, size)
    duration = jnp.sum(steps.dt * valid[..., None], 1)
    return Outline(
        centre, spread, jnp.sqrt(rate * steps.dt.min(1)), jnp.sqrt(rate * duration), valid
    )


@compiled()
def outlines(problem: Problem, values: Values) -> dict[str, Outline]:
    return {name: outline(sde) for name, sde in read(problem, values).sdes.items()}
