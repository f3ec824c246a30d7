"""Initial distributions under which some states are known."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PyTree
from numpyro.distributions import Distribution
from numpyro.util import not_jax_tracer

from ._missing import unwrap
from ._support import is_real

_SCALED = (dist.Normal, dist.LogNormal, dist.Laplace, dist.Cauchy)


class FirstState(NamedTuple):
    """``rest`` is ``None`` for a ``Delta``, and otherwise has a scale of one where it had none."""

    known: PyTree  # flags that broadcast to (*batch, D)
    value: Array
    rest: Any


def _without_checks(kind: Any, *args: object, **kwargs: object) -> Any:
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
    base = copy.copy(base)
    base._validate_args = False  # its check that the state is finite hides that it is quadratic
    terms = jnp.asarray(base.log_prob(state))
    if not is_real(base.support):
        terms = jnp.where(base.support(state), terms, -jnp.inf)
    if base.event_dim:
        return terms if first is None else terms + 0.5 * np.log(2 * np.pi) * first.known.sum(-1)
    return (terms if first is None else jnp.where(first.known, 0.0, terms)).sum(-1)
