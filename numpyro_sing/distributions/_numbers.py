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
from ._hints import hint
from ._missing import Entries, as_interval

_JOINTLY_NORMAL = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


class NormalForm(NamedTuple):
    """Numbers that are normal, perhaps as logs."""

    value: Array
    loc: Array
    scale: Array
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


def counted(entries: Entries) -> Array:
    """Like ``present``, but a vector that does not come apart is one number."""
    whole = () if comes_apart(entries.base) else range(-entries.base.event_dim, 0)
    return present(entries).any(tuple(whole))


def _whitener(covariance: Array, kept: Array) -> Array:
    """The inverse of the Cholesky factor, with the other components made standard and apart."""
    both = kept[..., :, None] & kept[..., None, :]
    return invert_lower(cholesky(jnp.where(both, covariance, jnp.eye(kept.shape[-1]))))


def normal_form(entries: Entries, given: Array | bool | None = None) -> NormalForm:
    """Of a distribution that ``is_normal``.

    Each component of a vector is taken given the earlier ones that are present, or else given those
    that are flagged. What is found for a flagged one means nothing.
    """
    base: Distribution = entries.base
    value, log_slope = jnp.asarray(entries.value, float), jnp.zeros(())
    if type(base) is dist.LogNormal:
        value, log_slope = jnp.log(value), -jnp.log(value)
    if not base.event_dim:
        loc, scale = base.loc, base.scale
    elif given is False:
        loc, scale = base.loc, jnp.linalg.norm(base.scale_tril, axis=-1)
    else:
        covariance = matmul(base.scale_tril, transpose(base.scale_tril))
        whole = jnp.ones(base.event_shape, bool) if entries.gaps is None else ~entries.gaps
        kept = whole if given is None else jnp.asarray(given)
        whitener = _whitener(covariance, kept)
        white = matvec(whitener, jnp.where(kept, value - base.loc, 0.0))
        if given is None:
            scale = 1 / jnp.diagonal(whitener, axis1=-2, axis2=-1)
            loc = value - scale * white
        else:
            links = matmul(jnp.where(kept[..., None, :], covariance, 0.0), transpose(whitener))
            variance = jnp.diagonal(covariance, axis1=-2, axis2=-1) - jnp.sum(links**2, -1)
            loc, scale = base.loc + matvec(links, white), jnp.sqrt(jnp.where(kept, 1.0, variance))
    shape = present(entries).shape
    return NormalForm(*(jnp.broadcast_to(a, shape) for a in (value, loc, scale, log_slope)))


def standardised(entries: Entries) -> Array:
    """Of a distribution that ``is_normal``: independent standard normals."""
    form = normal_form(entries)
    return (form.value - form.loc) / form.scale


def log_densities(entries: Entries, given: Array | bool | None = None) -> Array:
    """Of each number that is ``counted``, and zero for the others; see ``normal_form``."""
    if not isinstance(entries.base, _JOINTLY_NORMAL):
        return entries.log_prob()
    value, loc, scale, _ = normal_form(entries, given)
    logs = -0.5 * (((value - loc) / scale) ** 2 + math.log(2 * math.pi)) - jnp.log(scale)
    return jnp.where(present(entries), logs, 0.0)


def expectation(base: Distribution, shape: tuple[int, ...], key: Array) -> Array:
    """For entries of this ``shape``. A draw stands for a mean that has no closed form."""
    if isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits):  # whose ``mean`` is NaN
        return base.probs @ jnp.arange(base.probs.shape[-1])
    if (mean := hint(lambda: base.mean, base.shape())) is not None:
        return mean
    draw = jnp.asarray(base.expand(shape[: len(shape) - base.event_dim]).sample(key))
    return draw if as_interval(base) is None else draw[..., None]
