"""Scans of depth T over one chain. Time is the leading axis of every array here."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from numpyro_sing.chain._steps import Conditional, condition


def eliminate(diag: Array, lower: Array, information: Array) -> Conditional:
    """Return each state's distribution given the one before, working back from the last."""

    def step(
        message: tuple[Array, Array], blocks: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], Conditional]:
        return condition(blocks[0] - message[0], blocks[1], blocks[2] - message[1])

    silence = jnp.zeros_like(diag[0]), jnp.zeros_like(information[0])
    return lax.scan(step, silence, (diag, lower, information), reverse=True)[1]


def propagate(act: Callable[[Array, Array], Array], gain: Array, offset: Array) -> Array:
    """Solve ``y[i] = act(gain[i], y[i-1]) + offset[i]``."""

    def step(y: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
        y = act(blocks[0], y) + blocks[1]
        return y, y

    return lax.scan(step, jnp.zeros_like(offset[0]), (gain, offset))[1]
