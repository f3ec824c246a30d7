"""Known first states that lie on a bound of their ``support``."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..distributions import REAL, Dynamics, Steps, split_first


def stranded_states(sde: Dynamics) -> Array | None:
    """``(D,)`` flags for those that lie outside their range, or that a step would have to move off
    a bound, where the unconstrained scale has no point. Only a jump can do that, or a sum's step.
    """
    if sde.bounds is None or (first := split_first(sde.initial)) is None:
        return None
    bounds, shape = sde.bounds, (*sde.batch_shape, sde.event_shape[1])
    known, value = (jnp.broadcast_to(a, shape).reshape(-1, shape[-1]) for a in first[:2])
    known &= (np.array(bounds.kinds) != REAL) & ~sde.is_sum
    top = bounds.natural(jnp.full(shape[-1], jnp.inf))
    on_bound = known & ((value == bounds.origin) | (value == top))
    outside = known & jnp.isnan(bounds.free(value))

    def pushed(value: Array, step: Steps) -> Array:
        """Whether anything moves each state from its value, wherever the others have gone."""
        each = jnp.where(
            np.eye(len(value), dtype=bool), value, bounds.natural(jnp.zeros_like(value))
        )
        drift, noise = (
            jax.vmap(f, (0, None))(each, step) for f in (sde.natural_drift, sde.natural_diffusion)
        )
        noise = jnp.abs(noise).sum(-1) if noise.ndim == 3 else noise.reshape(len(value), -1)
        return (jnp.diagonal(drift) != 0) | (jnp.diagonal(noise + 0 * each) != 0)

    steps = sde.items(sde.batch_shape)
    moves = jax.vmap(jax.vmap(pushed, (None, 0)))(value, steps)[:, 1:]
    if steps.jump is not None:
        moves &= jnp.cumsum(steps.jump[:, 1:] != 0, 1) == 0
    if (real := sde.real_points) is not None:
        moves &= real[:, 1:, None]
    return (outside | (on_bound & moves.any(1))).any(0)


def refuse_stranded(name: str, flags: np.ndarray | None) -> None:
    if flags is not None and flags.any():
        raise ValueError(
            f"Site '{name}': `initial` puts state {flags.argmax()} on or past a bound of "
            "`support`, and no step on the log or logit scale can leave from there. Give that "
            "state constraints.real in a tuple for `support`, which is all that an ODE needs, or "
            "start it a little inside its range."
        )
