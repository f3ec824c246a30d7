"""Unconstrained coordinates for the hyperparameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from .._jax import compiled
from ..distributions import is_real, split_entries, unwrap
from .problem import Problem, Values
from .sites import (
    Site,
    attach,
    attached,
    is_imputation,
    placeholder,
    role,
    supplied,
    this_step,
    trace_with,
)
from .structure import Hyper, Structure

# The median of Gamma(0.001, 0.001) is 1e-300. One this far from the unconstrained origin, where the
# density is no more than this many nats lower, says nothing of where to start.
_FAR, _FLAT = 5.0, 1.0
_LOCATION_SCALE = (dist.Normal, dist.LogNormal, dist.StudentT, dist.Laplace, dist.Cauchy)


def support_of(site: Site) -> Any:
    if site["type"] == "param":
        return site["kwargs"].get("constraint", constraints.real)
    return site["fn"].support


def location_scale(site: Site) -> tuple[Any, Any] | None:
    """The location and scale of a site's prior in unconstrained space, if it has them."""
    base = unwrap(site["fn"])[0] if site["type"] == "sample" else None
    return (base.loc, base.scale) if isinstance(base, _LOCATION_SCALE) else None


def typical_value(fn: dist.Distribution, seed: int | None = None) -> Array:
    """The prior's median, else its mean, else any point of its support.

    A seed nudges real-valued sites, since zero loadings or weights are a saddle point.
    """
    base: Any = unwrap(fn)[0]
    transform = biject_to(fn.support)
    value = transform(jnp.zeros(transform.inverse_shape(fn.shape())))
    nudge: Any = 0.0
    if seed is not None and is_real(base.support):
        nudge = np.random.default_rng(seed).uniform(-0.02, 0.02, fn.shape())
    guesses = (
        lambda: base.mean,
        lambda: base.mean + 2.5 * nudge * jnp.sqrt(base.variance),
        lambda: base.icdf(jnp.full(fn.shape(), 0.5) + nudge),
    )
    for guess in guesses:
        try:
            better = jnp.broadcast_to(jnp.asarray(guess(), float), fn.shape())
        except (NotImplementedError, ImportError):
            continue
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


def unconstrain(site: Site, value: Any) -> Any:
    support = support_of(site)
    return value if is_real(support) else biject_to(support).inv(value)


def constrain(
    model: Callable[[], Any], hypers: tuple[Hyper, ...], free: Values, centred: Any, known: Values
) -> tuple[Values, Values, dict[str, Site]]:
    """Map ``free`` coordinates to values. Returns them, the log Jacobians and the trace.

    ``centred`` is 1 or 0; at 0 a hierarchical site's coordinate is its standardised value. Supports
    may depend on other sites, so this runs the model; ``known`` holds sites already constrained.
    """
    hierarchical = {hyper.name for hyper in hypers if hyper.hierarchical}

    def supply(site: Site) -> Any:
        name = site["name"]
        if name not in free:
            return known.get(name) if role(site) == "hyper" else placeholder(site)
        value, log_jacobian = this_step(site, free[name]), jnp.zeros(())
        if is_imputation(site):
            log_jacobian += _unused_density(site, value)
        if name in hierarchical:
            location, scale = location_scale(site)  # type: ignore[misc]
            value = jnp.where(centred, value, location + scale * value)
            log_jacobian += jnp.where(centred, 0.0, jnp.log(scale) + 0 * value).sum()
        if not is_real(support_of(site)):
            transform = biject_to(support_of(site))
            value, before = transform(value), value
            terms = jnp.asarray(transform.log_abs_det_jacobian(before, value))
            log_jacobian = terms + log_jacobian / terms.size
        attach(site, log_jacobian)
        return value

    sites = trace_with(model, supply)
    values = {name: supplied(site) for name, site in sites.items() if name in free}
    sampled = (name for name in values if sites[name]["type"] == "sample")
    return values, {name: attached(sites[name]).sum() for name in sampled}, sites


def _unused_density(site: Site, free: Array) -> Array:
    """A standard normal density for the entries of an imputation that were in fact observed."""
    entries = split_entries(site["fn"], placeholder(site))
    used: Any = jnp.broadcast_to(entries.counted, entries.shape)  # type: ignore[arg-type]
    used = used.reshape(used.shape + (1,) * (free.ndim - used.ndim))
    return jnp.where(used, 0.0, dist.Normal().log_prob(free)).sum()


def unflatten(hypers: tuple[Hyper, ...], vector: Any) -> Values:
    free, start = {}, 0
    for hyper in hypers:
        leaves = []
        for shape in hyper.shapes:
            leaves.append(vector[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        free[hyper.name] = jax.tree.unflatten(hyper.tree, leaves)
    return free


def flatten(hypers: tuple[Hyper, ...], free: Values) -> np.ndarray:
    leaves = [np.ravel(leaf) for hyper in hypers for leaf in jax.tree.leaves(free[hyper.name])]
    return np.concatenate([np.zeros(0), *leaves])


def per_coordinate(structure: Structure, field: str) -> np.ndarray:
    """A field of ``Hyper``, repeated for each entry of the flat vector."""
    hypers = structure.hypers
    return np.repeat([getattr(hyper, field) for hyper in hypers], [hyper.size for hyper in hypers])


def _values(problem: Problem, vector: Array, centred: Any) -> tuple[Values, Array]:
    hypers = problem.structure.hypers
    free = unflatten(hypers, vector)
    values, log_jacobians, _ = constrain(problem.call_model, hypers, free, centred, {})
    return values, sum(log_jacobians.values(), jnp.zeros(()))


to_values = compiled()(_values)


@compiled()
def pull_back(problem: Problem, vector: Array, centred: Any, gradient: Values) -> Array:
    """The gradient in ``vector`` of a function of the values, plus the log Jacobian."""
    return jax.vjp(lambda v: _values(problem, v, centred), vector)[1]((gradient, jnp.ones(())))[0]


@compiled()
def standardize(problem: Problem, vector: Array) -> tuple[Values, Values]:
    """From centred coordinates: the non-centred ones, and each hierarchy's least prior scale."""
    hypers = problem.structure.hypers
    free = unflatten(hypers, vector)
    sites = constrain(problem.call_model, hypers, free, True, {})[2]
    scales = {}
    for name in (hyper.name for hyper in hypers if hyper.hierarchical):
        location, scale = location_scale(sites[name])  # type: ignore[misc]
        free[name], scales[name] = (free[name] - location) / scale, jnp.min(scale)
    return free, scales
