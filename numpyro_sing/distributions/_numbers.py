"""An observed site one number at a time, the components of a normal vector too."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import Distribution

from ..chain import matmul
from ..chain.linalg import cholesky, invert_lower, matvec, transpose
from ._missing import Entries

_JOINTLY_NORMAL = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


class NormalForm(NamedTuple):
    """Data that are normal, perhaps as logs. Each array has the shape of the numbers."""

    value: Array
    loc: Array
    root: Array  # with one more axis: the number's row of its vector's lower triangular root
    log_slope: Array  # of ``value`` in the data


def present(entries: Entries) -> Array:
    """Which numbers were observed."""
    rank, shape = entries.base.event_dim, entries.log_prob().shape + entries.base.event_shape
    counted = (
        True
        if entries.counted is None
        else jnp.expand_dims(entries.counted, tuple(range(-rank, 0)))
    )
    return jnp.broadcast_to(counted if entries.gaps is None else counted & ~entries.gaps, shape)


def comes_apart(base: Distribution) -> bool:
    """Whether each number has a known distribution, given the earlier ones of its vector."""
    return not base.event_dim or isinstance(base, _JOINTLY_NORMAL)


def is_normal(base: Distribution) -> bool:
    return type(base) in (dist.Normal, dist.LogNormal, *_JOINTLY_NORMAL)


def normal_form(entries: Entries) -> NormalForm:
    """Of a distribution that ``is_normal``."""
    base: Distribution = entries.base
    shape, value = present(entries).shape, jnp.asarray(entries.value, float)
    root = base.scale_tril if base.event_dim else jnp.asarray(base.scale)[..., None]
    log_slope = -jnp.log(value) if type(base) is dist.LogNormal else jnp.zeros(())
    value = -log_slope if type(base) is dist.LogNormal else value
    value, loc, log_slope = (jnp.broadcast_to(a, shape) for a in (value, base.loc, log_slope))
    return NormalForm(value, loc, jnp.broadcast_to(root, (*shape, root.shape[-1])), log_slope)


def whitener_of(entries: Entries) -> Array:
    """For normal vectors: the lower triangular matrices that make their present components
    independent standard normals."""
    base: Distribution = entries.base
    gaps = jnp.zeros(base.event_shape, bool) if entries.gaps is None else entries.gaps
    matrix = matmul(base.scale_tril, transpose(base.scale_tril))
    either = gaps[..., :, None] | gaps[..., None, :]
    return invert_lower(cholesky(jnp.where(either, jnp.eye(gaps.shape[-1]), matrix)))


def standardised(entries: Entries) -> tuple[Array, Array]:
    """Of a distribution that ``is_normal``: independent standard normals, and their log scales."""
    form = normal_form(entries)
    if not entries.base.event_dim:
        return (form.value - form.loc) / form.root[..., 0], jnp.log(form.root[..., 0])
    whitener = whitener_of(entries)
    misses = jnp.where(present(entries), form.value - form.loc, 0.0)
    return matvec(whitener, misses), -jnp.log(jnp.diagonal(whitener, axis1=-2, axis2=-1))


def log_densities(entries: Entries, in_order: bool) -> Array:
    """Of each number that is present, and zero for the others.

    A component of a normal vector is taken given the earlier ones if ``in_order``, and otherwise
    alone. Those of any other vector share its density evenly.
    """
    base, seen = entries.base, present(entries)
    if not isinstance(base, _JOINTLY_NORMAL):
        axes = tuple(range(-base.event_dim, 0))
        logs = jnp.expand_dims(entries.log_prob(), axes) / seen.sum(axes, keepdims=True)
        return jnp.where(seen, logs, 0.0)
    if in_order:
        white, log_scale = standardised(entries)
    else:
        form = normal_form(entries)
        scale = jnp.linalg.norm(form.root, axis=-1)
        white, log_scale = (form.value - form.loc) / scale, jnp.log(scale)
    return jnp.where(seen, -0.5 * (white**2 + math.log(2 * math.pi)) - log_scale, 0.0)
