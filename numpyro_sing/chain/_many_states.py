"""The algebra of one time step in a few wide products, for a CPU and many states."""

import jax.numpy as jnp
from jaxtyping import Array

from ._rows import product, whitener
from ._steps import Conditional, Moments
from .linalg import symmetrize


def condition(
    precision: Array, lower: Array, information: Array
) -> tuple[tuple[Array, Array], Conditional]:
    """As ``_steps.condition``."""
    size, whiten = len(precision), whitener(symmetrize(precision))
    white = product(whiten, jnp.hstack([lower, information[:, None]]))
    both = product(jnp.hstack([white[:, :size], whiten]).T, white)
    message, step = both[:size], both[size:]
    return (message[:, :size], message[:, size]), Conditional(
        -step[:, :size], step[:, size], whiten.T
    )


def advance(before: Moments, given: Conditional) -> Moments:
    """As ``_steps.advance``."""
    (mean, covariance), (gain, offset, scale) = before, given
    pushed = product(jnp.vstack([covariance, mean]), gain.T)
    covariance = product(jnp.hstack([gain, scale]), jnp.vstack([pushed[:-1], scale.T]))
    return pushed[-1] + offset, covariance
