"""Unconstrained coordinates for the hyperparameters."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._jax import compiled
from .problem import Problem, Values
from .recorder import Stage
from .replay import Sites
from .sites import supplied
from .structure import Hyper, Structure


def constrain(
    problem: Problem, hypers: tuple[Hyper, ...], free: Values, centred: ArrayLike, known: Values
) -> tuple[Values, Values, Sites]:
    """Map ``free`` coordinates to values. Returns them, their log Jacobians and the sites.

    ``centred`` is 1 or 0; at 0 a hierarchical site's coordinate is its standardised value. Supports
    may depend on other sites, of which ``known`` holds those that are already constrained.
    """
    sites, stretches = Sites(problem), {}
    own = [name for name in sites.with_role("hyper") if name in free]
    for name in sites.with_role("hyper"):
        if name in free:
            sites.set(Stage.FREE, name, free[name])
        elif known.get(name) is not None:
            sites.set(Stage.VALUE, name, known[name])
    hierarchical = {hyper.name for hyper in hypers if hyper.hierarchical}
    for name in (name for name in own if name in hierarchical):
        (location, scale), value = sites[name]["location_scale"], free[name]
        sites.set(Stage.FREE, name, jnp.where(centred, value, location + scale * value))
        stretches[name] = jnp.where(centred, 0.0, jnp.log(scale) + 0 * value).sum()
    log_jacobians = {
        name: sites[name]["log_jacobian"].sum() + stretches.get(name, 0.0)
        for name in own
        if sites[name]["type"] == "sample"
    }
    return {name: supplied(sites[name]) for name in own}, log_jacobians, sites


def unflatten(hypers: tuple[Hyper, ...], vector: Array | np.ndarray) -> Values:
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


def _values(problem: Problem, vector: Array, centred: ArrayLike) -> tuple[Values, Array]:
    hypers = problem.structure.hypers
    free = unflatten(hypers, vector)
    values, log_jacobians, _ = constrain(problem, hypers, free, centred, {})
    return values, sum(log_jacobians.values(), jnp.zeros(()))


to_values = compiled()(_values)


@compiled()
def pull_back(problem: Problem, vector: Array, centred: ArrayLike, gradient: Values) -> Array:
    """The gradient in ``vector`` of a function of the values, plus the log Jacobian."""
    return jax.vjp(lambda v: _values(problem, v, centred), vector)[1]((gradient, jnp.ones(())))[0]


@compiled()
def standardize(problem: Problem, vector: Array) -> tuple[Values, Values]:
    """From centred coordinates: the non-centred ones, and each hierarchy's least prior scale."""
    hypers = problem.structure.hypers
    free = unflatten(hypers, vector)
    sites = constrain(problem, hypers, free, True, {})[2]
    scales = {}
    for name in (hyper.name for hyper in hypers if hyper.hierarchical):
        location, scale = sites[name]["location_scale"]
        free[name], scales[name] = (free[name] - location) / scale, jnp.min(scale)
    return free, scales
