"""The ranges of the states, and the unconstrained scale on which steps are taken."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints
from numpyro.util import not_jax_tracer

from .._jax import has_tracers

_Map = Callable[[Array], Array]
REAL, ABOVE, BELOW, BETWEEN = "real", "above", "below", "between"
_NEAR_ZERO = 1e-30  # stands for the zero from which a positive sum starts
_RANGES = constraints.greater_than, constraints.less_than, constraints.interval


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """Maps a free state z to a natural one x, state by state, as NumPyro's ``biject_to`` does."""

    origin: Array  # (D,): the bound, or the lower of two
    width: Array  # x - origin is this times exp(z) or sigmoid(z)
    kinds: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def _by_kind(self, value: Array, real: _Map, one_sided: _Map, between: _Map) -> Array:
        """Each function sees only its own states, so that no other's NaN reaches a gradient."""
        kinds, found = np.array(self.kinds), None
        for own, function in (
            (kinds == REAL, real),
            ((kinds == ABOVE) | (kinds == BELOW), one_sided),
            (kinds == BETWEEN, between),
        ):
            if own.all():
                return function(value)
            if own.any():
                part = function(jnp.where(own, value, 0.5))
                found = part if found is None else jnp.where(own, part, found)
        assert found is not None
        return found

    def without(self, sums: tuple[int, ...]) -> Bounds:
        """With these states on their natural scale."""
        kinds = tuple(REAL if state in sums else kind for state, kind in enumerate(self.kinds))
        width = jnp.where(np.array(kinds) == REAL, 1.0, self.width) if sums else self.width
        return Bounds(self.origin, width, kinds)

    def within(self, constraint: constraints.Constraint) -> Bounds | None:
        """Narrowed to the constraint; ``None`` unless that is a range for each single state."""
        if isinstance(constraint := _of_one_state(constraint), type(constraints.real)):
            return self
        if not isinstance(constraint, _RANGES):
            return None
        kinds, far = np.array(self.kinds), self.origin + self.width
        has_low, has_high = np.isin(kinds, (ABOVE, BETWEEN)), np.isin(kinds, (BELOW, BETWEEN))
        low, high = self.origin, jnp.where(kinds == BETWEEN, far, self.origin)
        if (end := getattr(constraint, "lower_bound", None)) is not None:
            low, has_low = jnp.where(has_low, jnp.maximum(low, end), end), has_low | True
        if (end := getattr(constraint, "upper_bound", None)) is not None:
            high, has_high = jnp.where(has_high, jnp.minimum(high, end), end), has_high | True
        width = jnp.where(has_low, jnp.where(has_high, high - low, 1.0), -1.0)
        kinds = np.where(has_low, np.where(has_high, BETWEEN, ABOVE), BELOW)
        return Bounds(jnp.where(has_low, low, high), width, tuple(kinds.tolist()))

    def natural(self, z: Array) -> Array:
        return self.origin + self.width * self._by_kind(z, lambda z: z, jnp.exp, jax.nn.sigmoid)

    def free(self, x: Array) -> Array:
        def log(share: Array) -> Array:
            return jnp.log(jnp.where(share == 0, _NEAR_ZERO, share))

        share = (x - self.origin) / self.width
        return self._by_kind(share, lambda s: s, log, lambda s: log(s) - log(1 - s))

    def slope(self, z: Array) -> Array:
        """dx/dz."""
        return self.width * self._by_kind(
            z, jnp.ones_like, jnp.exp, lambda z: jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)
        )

    def log_slope(self, z: Array) -> Array:
        return jnp.log(jnp.abs(self.width)) + self._by_kind(
            z, jnp.zeros_like, lambda z: z, lambda z: -jax.nn.softplus(z) - jax.nn.softplus(-z)
        )

    def bend(self, z: Array) -> Array:
        """The second derivative of x over the first."""
        return self._by_kind(z, jnp.zeros_like, jnp.ones_like, lambda z: -jnp.tanh(z / 2))


def _of_one_state(constraint: constraints.Constraint) -> constraints.Constraint:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _range(
    constraint: constraints.Constraint, state: int, dim: int
) -> tuple[str, ArrayLike, ArrayLike]:
    if isinstance(constraint := _of_one_state(constraint), type(constraints.real)):
        return REAL, 0.0, 1.0
    ends: list[Any] = [getattr(constraint, side, None) for side in ("lower_bound", "upper_bound")]
    if not isinstance(constraint, _RANGES) or constraint is constraints.circular:
        raise ValueError(
            f"`support` holds {constraint!r}. Give constraints.real, positive, greater_than, "
            "less_than or an interval, or a tuple with one of these for each state."
        )
    for i, end in enumerate(ends):
        if np.shape(end) not in ((), (1,), (dim,)):
            raise ValueError(
                f"`support` has a bound of shape {np.shape(end)}. Give one number, or one for each "
                f"of the {dim} states."
            )
        ends[i] = end = end[state % len(end)] if np.ndim(end) else end
        ends[i] = None if end is None or (not_jax_tracer(end) and np.isinf(end)) else end
    low, high = ends
    if low is None:
        return (REAL, 0.0, 1.0) if high is None else (BELOW, high, -1.0)
    if high is not None and not has_tracers(ends) and not low < high:
        raise ValueError(
            f"`support` is the interval from {low} to {high}. Put the lower end first."
        )
    return (ABOVE, low, 1.0) if high is None else (BETWEEN, low, high - low)


def read_support(
    support: constraints.Constraint | Sequence[constraints.Constraint] | None,
    dim: int,
    sums: tuple[int, ...],
) -> Bounds | None:
    """``None`` if all states are real. The ``sums`` start from zero, which is their bound."""
    if support is None:
        return None
    each = support if isinstance(support, tuple | list) else [support] * dim
    if len(each) != dim:
        raise ValueError(
            f"`support` has {len(each)} constraints for {dim} states. Give one, or one for each."
        )
    ranges = [_range(constraint, state, dim) for state, constraint in enumerate(each)]
    for state in (state for state in sums if ranges[state][0] != REAL):
        ranges[state] = (BELOW, 0.0, -1.0) if ranges[state][0] == BELOW else (ABOVE, 0.0, 1.0)
    kinds, origin, width = zip(*ranges, strict=True)
    if set(kinds) == {REAL}:
        return None
    return Bounds(jnp.array(origin, float), jnp.array(width, float), kinds)
