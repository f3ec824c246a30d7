"""Observed ``Delta`` sites, read as normals that are too narrow to change any figure.

Their variances are among the layout's scaffolds, with the shape of their entries.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from ..distributions import split_entries
from .problem import Problem, Values


def is_exact(problem: Problem, name: str, facts: Mapping[str, object]) -> bool:
    """A ``Delta`` that is known to read no path keeps the meaning that NumPyro gives it."""
    constant = any(term.name == name and not term.paths for term in problem.structure.terms)
    return bool(facts.get("noise_free")) and not constant


def widths_of(problem: Problem) -> Values:
    paths = {path.name for path in problem.structure.paths}
    return {name: own for name, own in problem.layout.scaffolds.items() if name not in paths}


def misses(fn: dist.Distribution, value: Array) -> tuple[Array, Array]:
    """The readings less what the model makes of them, and flags for those that count."""
    entries = split_entries(fn, value)
    shape = jnp.broadcast_shapes(entries.shape, entries.value.shape)
    counted = jnp.broadcast_to(True if entries.counted is None else entries.counted, shape)
    return jnp.where(counted, entries.value - entries.base.v, 0.0), counted


def _fitting(width: Array, shape: tuple[int, ...]) -> Array:
    """That of a minibatch is the same for all entries, and so serves for all trials too."""
    return width if jnp.shape(width) == shape else jnp.max(width)


def narrow_normal(fn: dist.Distribution, value: Array, width: Array) -> dist.Distribution:
    counted, centre = misses(fn, value)[1], split_entries(fn, value).base.v
    scale = jnp.sqrt(_fitting(width, counted.shape))
    normal = dist.Normal(centre, scale, validate_args=False).expand(counted.shape)
    return normal.mask(counted).to_event(fn.event_dim)


def narrow_log_density(
    fn: dist.Distribution, value: Array, width: Array, scale: Array | None
) -> Array:
    miss, counted = misses(fn, value)
    width, own = _fitting(width, miss.shape), split_entries(fn, value).base.log_density
    terms = jnp.where(counted, own - 0.5 * (miss**2 / width + jnp.log(2 * math.pi * width)), 0.0)
    if scale is None:
        return terms
    return terms * jnp.reshape(scale, jnp.shape(scale) + (1,) * fn.event_dim)
