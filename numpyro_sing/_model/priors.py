"""What a hyperparameter's prior says of its coordinates, and of where to start."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from scipy.special import ndtri

from ..distributions import hint, is_real, split_entries, unwrap
from .sites import Message, placeholder

# The median of Gamma(0.001, 0.001) is 1e-300. One this far from the unconstrained origin, where the
# density is no more than this many nats lower, says nothing of where to start.
_FAR, _FLAT = 5.0, 1.0
_LOCATION_SCALE = (dist.Normal, dist.LogNormal, dist.StudentT, dist.Laplace, dist.Cauchy)


def support_of(site: Message) -> constraints.Constraint:
    if site["type"] == "param":
        return site["kwargs"].get("constraint", constraints.real)
    return site["fn"].support


def location_scale(site: Message) -> tuple[ArrayLike, ArrayLike] | None:
    """The location and scale of a site's prior in unconstrained space, if it has them."""
    base = unwrap(site["fn"])[0] if site["type"] == "sample" else None
    return (base.loc, base.scale) if isinstance(base, _LOCATION_SCALE) else None


def _normal_quantile(base: dist.Distribution, share: float | np.ndarray) -> ArrayLike | None:
    """For the commonest priors, whose ``icdf`` would take longer to compile than all the rest."""
    if type(base) is dist.Normal:
        return base.loc + base.scale * ndtri(share)
    if type(base) is dist.LogNormal:
        return jnp.exp(base.loc + base.scale * ndtri(share))
    return base.scale * ndtri((1 + share) / 2) if type(base) is dist.HalfNormal else None


def typical_value(fn: dist.Distribution, seed: int | None = None) -> Array:
    """The prior's median, else its mean, else any point of its support.

    A seed nudges real-valued sites, since zero loadings or weights are a saddle point.
    """
    base = unwrap(fn)[0]
    transform = biject_to(fn.support)
    value = transform(jnp.zeros(transform.inverse_shape(fn.shape())))
    nudge: float | np.ndarray = 0.0
    if seed is not None and is_real(base.support):
        nudge = np.random.default_rng(seed).uniform(-0.02, 0.02, fn.shape())
    guesses = (
        lambda: base.mean,
        lambda: base.mean + 2.5 * nudge * jnp.sqrt(base.variance),
        lambda: base.icdf(jnp.full(fn.shape(), 0.5) + nudge),
    )
    median = _normal_quantile(base, 0.5 + nudge)
    for guess in guesses if median is None else (lambda: median,):
        if (better := hint(guess, fn.shape())) is not None:
            value = jnp.where(jnp.isfinite(transform.inv(better)).all(), better, value)
    if is_real(base.support) or base.event_dim:
        return value
    transform = biject_to(base.support)

    def height(free: Array) -> Array:
        return base.log_prob(transform(free)) + transform.log_abs_det_jacobian(
            free, transform(free)
        )

    free = transform.inv(value)
    vague = (jnp.abs(free) > _FAR) & ~(height(free) > height(0 * free) + _FLAT)
    return jnp.where(vague, transform(0 * free), value)


def unused_density(site: Message, free: Array) -> Array:
    """A standard normal density for the entries of an imputation that were in fact observed."""
    entries = split_entries(site["fn"], placeholder(site))
    used = jnp.broadcast_to(entries.counted, entries.shape)  # type: ignore[arg-type]
    used = used.reshape(used.shape + (1,) * (free.ndim - used.ndim))
    return jnp.where(used, 0.0, dist.Normal().log_prob(free)).sum()
