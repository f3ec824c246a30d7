"""Integers where NumPyro's densities would overflow them, or could not be differentiated."""

from __future__ import annotations

import copy

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution, constraints


def _is_continuous(constraint: object) -> bool:
    try:
        return isinstance(constraint, constraints.Constraint) and not constraint.is_discrete
    except NotImplementedError:  # a dependent constraint that does not say
        return False


def _is_of_numpyro(fn: Distribution) -> bool:
    """A user's own class may index with anything."""
    return type(fn).__module__.startswith("numpyro.distributions.")


def _as_real(value: object) -> object:
    if isinstance(value, int):
        return float(value)
    is_whole = isinstance(value, Array | np.ndarray | np.generic) and value.dtype.kind in "iu"
    return value.astype(float) if is_whole else value  # type: ignore[attr-defined]


def with_real_parameters(fn: Distribution) -> Distribution:
    """With floats for the integers that stand for real numbers, as in ``Kumaraswamy(2, 2)``."""

    def convert(name: str, value: object) -> object:
        if isinstance(value, Distribution):
            return with_real_parameters(value)
        if isinstance(value, list) and all(isinstance(part, Distribution) for part in value):
            return [with_real_parameters(part) for part in value]
        return _as_real(value) if _is_continuous(fn.arg_constraints.get(name)) else value

    if not _is_of_numpyro(fn):
        return fn
    converted = copy.copy(fn)
    vars(converted).update({name: convert(name, value) for name, value in vars(fn).items()})
    return converted


def as_argument(fn: Distribution, value: Array) -> Array:
    """Integer data as ``fn.log_prob`` can take them: a count of 255 in a byte, plus one, is 0."""
    if not jnp.issubdtype(value.dtype, jnp.integer):
        return value
    support = type(fn).support  # that of a wrapper is dependent, and it may wrap anything
    if _is_of_numpyro(fn) and _is_continuous(support) and not constraints.is_dependent(support):
        return value.astype(float)
    return value.astype(int) if value.dtype.itemsize < 4 else value
