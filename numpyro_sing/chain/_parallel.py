"""Scans of depth log T over one chain. Time is the leading axis of every array here.

Each scan doubles the span of all its elements in a loop of log2(T) rounds. That is more work than
a tree, but the operator is compiled once instead of twice for every level.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._chain import following
from ._product import matmul
from ._steps import Conditional, condition, inverse_cholesky, push_covariance
from .linalg import matvec, symmetrize, transpose

Element = TypeVar("Element")


class Potential(NamedTuple):
    """exp(-x·J₁x/2 - y·J₂y/2 - y·Lx + h₁·x + h₂·y), for an earlier x and a later y."""

    first_precision: Float[Array, "... D D"]
    last_precision: Float[Array, "... D D"]
    coupling: Float[Array, "... D D"]
    first_information: Float[Array, "... D"]
    last_information: Float[Array, "... D"]


def is_native(size: int) -> bool:
    """Never: these scans work on whole arrays, which XLA spreads over its threads."""
    return False


def combine(early: Potential, late: Potential) -> Potential:
    """Integrate out the state that two potentials share: the paper's associative operator."""
    whiten = inverse_cholesky(early.last_precision + late.first_precision)
    back = transpose(matmul(whiten, early.coupling))
    forth = matmul(late.coupling, transpose(whiten))
    shared = matvec(whiten, early.last_information + late.first_information)
    return Potential(
        early.first_precision - matmul(back, transpose(back)),
        late.last_precision - matmul(forth, transpose(forth)),
        -matmul(forth, transpose(back)),
        early.first_information - matvec(back, shared),
        late.last_information - matvec(forth, shared),
    )


def _doubling_scan(
    extend: Callable[[Element, Element], Element], elements: Element, edge: Element, direction: int
) -> Element:
    """Fold into each element all that lie in ``direction``, reading ``edge`` beyond the end."""
    length = jax.tree.leaves(elements)[0].shape[0]

    def double(current: Element, span: Array) -> tuple[Element, None]:
        index = jnp.arange(length, dtype=span.dtype) + direction * span
        inside = (index >= 0) & (index < length)

        def neighbour(a: Array, fill: Array) -> Array:
            mask = inside.reshape(-1, *[1] * (a.ndim - 1))
            return jnp.where(mask, jnp.roll(a, -direction * span, axis=0), fill)

        return extend(current, jax.tree.map(neighbour, current, edge)), None

    spans = 2 ** jnp.arange((length - 1).bit_length(), dtype=jnp.int32)
    return lax.scan(double, elements, spans)[0]


def eliminate(diag: Array, lower: Array, information: Array) -> Conditional:
    """Return each state's distribution given the one before, with all later ones integrated out."""
    identity, zero = jnp.eye(diag.shape[-1], dtype=diag.dtype), jnp.zeros((), diag.dtype)
    # Element i links x[i] to x[i+1]. Past the end are independent standard normal states.
    links = Potential(
        jnp.zeros_like(diag),
        following(diag, 0).at[-1].set(identity),
        following(lower, 0),
        jnp.zeros_like(information),
        following(information, 0),
    )
    future = _doubling_scan(combine, links, Potential(zero, identity, zero, zero, zero), 1)
    _, conditional = condition(
        diag + future.first_precision, lower, information + future.first_information
    )
    return conditional


def propagate(act: Callable[[Array, Array], Array], gain: Array, offset: Array) -> Array:
    """Solve ``y[i] = act(gain[i], y[i-1]) + offset[i]`` for a linear action of the gains."""

    def extend(late: tuple[Array, Array], early: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(late[0], early[0]), act(late[0], early[1]) + late[1]

    zero = jnp.zeros((), offset.dtype)
    return _doubling_scan(extend, (gain, offset), (zero, zero), -1)[1]


def moments(conditionals: Conditional) -> tuple[Array, Array]:
    """Return the mean and covariance of each state."""
    gain, offset, scale = conditionals
    covariance = propagate(push_covariance, gain, matmul(scale, transpose(scale)))
    return propagate(matvec, gain, offset), symmetrize(covariance)
