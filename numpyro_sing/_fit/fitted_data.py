"""Refusing to let a fit answer for other data than it was fitted to."""

from __future__ import annotations

import contextlib
import weakref

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import contents, float64, has_tracers, require
from .._model import (
    Problem,
    Program,
    Values,
    digest,
    observed_data,
    read,
    record,
    split_arguments,
    warn_if_changed,
)
from .fit import Fit

_REMEDY = (
    "sing.guide holds the posterior for the fitted data. For later times use result.forecast, for "
    "new trials SING(result.frozen_model()), and for other observations run again."
)
_CHECKED: weakref.WeakKeyDictionary[Fit, set[int]] = weakref.WeakKeyDictionary()


def _data(problem: Problem, values: Values) -> tuple[Values, Values]:
    """Each path's shape, and what fixes its posterior: grid, inputs and observations."""
    reading = read(problem, values)
    data = {name: [site["value"]] for name, site in observed_data(reading).items()}
    for name, sde in reading.parts.items():
        times = sde.times if sde.valid is None else jnp.where(sde.valid, sde.times, jnp.nan)
        data[name] = jax.tree.leaves((times, sde.steps.inputs, sde.steps.forcing, sde.steps.jump))
    return {name: reading.sites[name]["value"][..., :0] for name in reading.parts}, data


def _equal(given: Array, fitted: Array) -> Array | bool:
    """To float32's precision, since the caller's ``jit`` may have rounded them."""
    if np.shape(given) != np.shape(fitted):
        return False
    given, fitted = jnp.asarray(given, float), jnp.asarray(fitted, float)
    seen = ~jnp.isnan(fitted)
    span = jnp.max(fitted, where=seen, initial=-jnp.inf) - jnp.min(
        fitted, where=seen, initial=jnp.inf
    )
    close = jnp.abs(given - fitted) <= 1e-5 * span + 3e-7 * jnp.abs(fitted)
    return jnp.where(seen, close, jnp.isnan(given)).all()


def has_same_observations(fitted: Problem, values: Values, other: Problem, start: Values) -> bool:
    """Whether ``other`` observes what ``fitted`` does, at the sites that they share."""

    def observations(problem: Problem, values: Values) -> Values:
        batch = problem.structure.minibatch
        whole = {} if batch is None else {batch.plate: np.arange(batch.total)}
        return {n: s["value"] for n, s in observed_data(read(problem, values | whole)).items()}

    own, given = observations(fitted, values), observations(other, start)
    shared = own.keys() & given.keys()
    return bool(shared) and all(_equal(given[name], own[name]) for name in shared)


def compare_arguments(
    problem: Problem, values: Values, args: tuple, kwargs: dict
) -> dict[str, Array] | None:
    """By site, whether they give the fitted data. ``None`` if the model cannot take them."""
    arguments, program = split_arguments(args, kwargs, problem.structure.passing), problem.program
    try:
        trace = record(program.model, arguments, program.choices, whole=True, only=values)
    except Exception:
        return None
    other = Program((trace,), program.choices)

    def compare(data: list[Array], fitted: Problem, values: Values) -> dict[str, Array]:
        own_shapes, own = _data(fitted, values)
        try:
            shapes, given = _data(Problem(other, data), values)
        except ValueError:  # the fitted grids or values have other shapes than these need
            return dict.fromkeys(own_shapes, jnp.array(False))
        same = {name: [a.shape == (shapes | own_shapes)[name].shape] for name, a in shapes.items()}
        for name in given.keys() & own.keys():
            same[name] = [*same.get(name, ()), *map(_equal, given[name], own[name])]
        return {name: jnp.array(flags).all() for name, flags in same.items()}

    return jax.jit(compare)(arguments.data, problem, values)


def check_arguments(fit: Fit, args: tuple, kwargs: dict) -> None:
    """Observations may be left out, and covariates changed. Paths must be the fitted ones."""
    traced = has_tracers((args, kwargs))
    with contextlib.nullcontext() if traced else jax.core.eval_context(), float64():
        warn_if_changed(fit.problem, "sing.guide")
        mark = digest([*contents([args, kwargs]), fit.problem.program.verdict])
        if not traced and mark in _CHECKED.setdefault(fit, set()):
            return
        found = compare_arguments(fit.problem, fit.values | fit.whole, args, kwargs)
        if found is None:  # such arguments ask for nothing
            return
        for name, same in found.items():
            require(same, f"Site '{name}' was fitted with other data, times or inputs. {_REMEDY}")
        if not traced:
            _CHECKED[fit].add(mark)
