"""Initial distributions under which some states are known, or which bounds cut short."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PyTree
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.util import not_jax_tracer

from ._bounds import Bounds
from ._integers import with_real_parameters
from ._missing import unwrap
from ._support import StartSupport, is_real

_SCALED = (dist.Normal, dist.LogNormal, dist.Laplace, dist.Cauchy)
_MOST_REDRAWS = 100_000  # enough if a ten-thousandth of `initial` lies inside the bounds


class FirstState(NamedTuple):
    """``rest`` is ``None`` for a ``Delta``, and otherwise has a scale of one where it had none."""

    known: PyTree  # flags that broadcast to (*batch, D)
    value: Array
    rest: Distribution | None


def _without_checks(
    kind: Callable[..., Distribution], *args: object, **kwargs: object
) -> Distribution:
    return kind(*args, **kwargs, validate_args=False)


def split_first(initial: Distribution) -> FirstState | None:
    """``None`` if no state can be known."""
    base: Distribution
    base, masks, _ = unwrap(initial)
    if masks:
        return None
    if isinstance(base, dist.Delta):
        return FirstState(np.ones(initial.shape()[-1:], bool), jnp.asarray(base.v, float), None)
    if type(base) is dist.MultivariateNormal:
        known = (base.scale_tril == 0).all(-1) & (base.scale_tril == 0).all(-2)
    elif type(base) in _SCALED:
        known = base.scale == 0
    else:
        return None
    if not_jax_tracer(known) and not np.any(known):
        return None
    if base.event_dim:
        root = base.scale_tril + known[..., None] * np.eye(known.shape[-1])
        return FirstState(known, base.loc, _without_checks(type(base), base.loc, scale_tril=root))
    value = jnp.exp(base.loc) if type(base) is dist.LogNormal else base.loc
    rest = _without_checks(type(base), base.loc, jnp.where(known, 1.0, base.scale))
    return FirstState(known, value, rest)


def first_log_prob(initial: Distribution, state: Array) -> Array:
    """The log density of the states that are not known; minus infinity outside the support."""
    base: Distribution
    base, masks, _ = unwrap(initial)
    if masks:
        return jnp.where(initial.support(state), initial.log_prob(state), -jnp.inf)  # type: ignore[misc]
    if (first := split_first(initial)) is not None:
        if first.rest is None:
            return jnp.zeros(state.shape[:-1])
        base, state = first.rest, jnp.where(first.known, first.value, state)
    base = copy.copy(with_real_parameters(base))
    base._validate_args = False  # its check that the state is finite hides that it is quadratic
    terms = jnp.asarray(base.log_prob(state))
    if not is_real(base.support):
        terms = jnp.where(base.support(state), terms, -jnp.inf)
    if base.event_dim:
        return terms if first is None else terms + 0.5 * np.log(2 * np.pi) * first.known.sum(-1)
    return (terms if first is None else jnp.where(first.known, 0.0, terms)).sum(-1)


def start_support(initial: Distribution, bounds: Bounds | None) -> StartSupport:
    first = split_first(initial)
    return StartSupport(initial.support, bounds, first and first[:2])


class CutStart(Distribution):
    """The part of ``initial`` that lies within ``bounds``. Its density is not renormalised."""

    arg_constraints: dict[str, Constraint] = {}
    pytree_data_fields = ("initial", "bounds")

    def __init__(self, initial: Distribution, bounds: Bounds) -> None:
        self.initial, self.bounds = initial, bounds
        super().__init__(initial.batch_shape, initial.event_shape)

    @property
    def support(self) -> StartSupport:  # type: ignore[override]
        return start_support(self.initial, self.bounds)

    @property
    def has_rsample(self) -> bool:
        return self.initial.has_rsample

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        value = jnp.asarray(value, float)
        return jnp.where(self.support(value), first_log_prob(self.initial, value), -jnp.inf)

    def _outside(self, states: Array) -> Array:
        """What has to be drawn again: single states if they are independent, or else vectors."""
        outside = ~jnp.isfinite(self.bounds.free(states)) & ~jnp.isnan(states)
        if (first := split_first(self.initial)) is not None:
            outside &= ~first.known
        return outside.any(-1, keepdims=True) if unwrap(self.initial)[0].event_dim else outside

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None

        def draw(key: Array) -> Array:
            return jnp.asarray(self.initial.sample(key, sample_shape), float)

        def unfinished(carry: tuple[Array, Array]) -> Array:
            return (carry[0] < _MOST_REDRAWS) & self._outside(carry[1]).any()

        def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            number, states = carry
            fresh = draw(jax.random.fold_in(key, number))
            return number + 1, jnp.where(self._outside(states), fresh, states)

        first = draw(key)
        later = jax.lax.while_loop(unfinished, again, (jnp.int32(0), first))[1]
        if not_jax_tracer(outside := self._outside(later)) and np.any(outside):
            raise ValueError(
                f"None of {_MOST_REDRAWS:,} draws of `initial` lay inside `support`. Give "
                "`initial` in the natural units of the states, where they can lie."
            )
        return jnp.where(self._outside(first), jax.lax.stop_gradient(later), first)
