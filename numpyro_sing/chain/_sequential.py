"""Scans of depth T over one chain. Time is the leading axis of every array here."""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax import on_cpu
from . import _many_states, _steps
from ._product import MAX_NATIVE, MAX_UNROLLED
from ._steps import Conditional, Moments
from .linalg import symmetrize


def is_native(size: int) -> bool:
    """Whether the scans at this state dimension are free of LAPACK, ``dot`` and reductions."""
    return on_cpu() and size <= MAX_NATIVE


def _algebra(size: int) -> ModuleType:
    return _many_states if size > MAX_UNROLLED and is_native(size) else _steps


def eliminate(diag: Array, lower: Array, information: Array) -> Conditional:
    """Return each state's distribution given the one before, working back from the last."""
    condition = _algebra(diag.shape[-1]).condition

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


def moments(conditionals: Conditional) -> tuple[Array, Array]:
    """Return the mean and covariance of each state."""

    def step(state: Moments, given: Conditional) -> tuple[Moments, Moments]:
        mean, covariance = _algebra(len(given.offset)).advance(state, given)
        return (mean, covariance), (mean, symmetrize(covariance))

    start = jnp.zeros_like(conditionals.offset[0]), jnp.zeros_like(conditionals.scale[0])
    return lax.scan(step, start, conditionals)[1]
