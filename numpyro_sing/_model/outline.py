"""The rough extent of each path's prior, from which starts are made."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import compiled
from ..chain import matmul
from ..chain.linalg import transpose
from ..distributions import REAL, Dynamics, hint, split_first
from .priors import typical_value
from .problem import Problem, Values
from .terms import read

_WIDEST = 3.0  # a spread on the log or logit scale; a skewed prior's variance says far more


class Outline(NamedTuple):
    """Where a path's prior starts, and how fast it spreads; each ``(B, D)``."""

    centre: Array
    spread: Array
    step_spread: Array
    reach: Array
    valid: Array  # (B, T)
    known: Array  # which first states are
    noise: Array  # (B, D, D): the covariance per unit time, at the centre


def first_extent(sde: Dynamics) -> tuple[Array, Array]:
    """The centre and the spread of the first state, each ``(B, D)``; a known one has no spread."""
    if len(sde.parts) > 1:
        centres, spreads = zip(*map(first_extent, sde.parts), strict=True)
        return jnp.concatenate(centres, -1), jnp.concatenate(spreads, -1)
    first, shape = split_first(sde.initial), (*sde.batch_shape, sde.event_shape[1])
    rest = sde.initial if first is None else first.rest
    centre, spread = jnp.zeros(shape), jnp.ones(shape)
    if rest is not None:
        centre = centre + sde.free(typical_value(rest))
        if (variance := hint(lambda: rest.variance, rest.shape())) is not None:
            spread = spread * jnp.sqrt(variance)
    if sde.bounds is not None:
        centre = jnp.where(jnp.isfinite(centre), centre, 0.0)
        relative = jnp.minimum(spread / jnp.abs(sde.bounds.slope(centre)), _WIDEST)
        spread = jnp.where(np.array(sde.bounds.kinds) == REAL, spread, relative)
    spread = jnp.where(jnp.isfinite(spread), spread, 1.0)
    if first is not None:
        known, value = sde.known_first()
        centre, spread = jnp.where(known, value, centre), jnp.where(known, 0.0, spread)
    return centre.reshape(-1, shape[-1]), spread.reshape(-1, shape[-1])


def outline(sde: Dynamics) -> Outline:
    size, (centre, spread) = sde.event_shape[0], first_extent(sde)
    steps = sde.items(sde.batch_shape)
    factor = jax.vmap(sde.noise_matrix)(centre, jax.tree.map(lambda a: a[:, 0], steps))
    rate = jnp.sum(factor**2, -1)
    rate = jnp.where(rate > 0, rate, rate.max(-1, keepdims=True))
    valid = jnp.ones((len(centre), size), bool) if sde.valid is None else sde.real_points
    duration = jnp.sum(steps.dt * valid[..., None], 1)  # type: ignore[index]
    spreads = jnp.sqrt(rate * steps.dt.min(1)), jnp.sqrt(rate * duration)
    return Outline(centre, spread, *spreads, valid, spread == 0, matmul(factor, transpose(factor)))  # type: ignore[arg-type]


@compiled(brief=True)
def outlines(problem: Problem, values: Values) -> dict[str, Outline]:
    return {name: outline(sde) for name, sde in read(problem, values).sdes.items()}
