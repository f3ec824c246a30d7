"""Standard errors of ``param`` sites, from the curvature of the likelihood."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from .._fit import Fit
from .._hyper import SEARCH_LIMIT, TIGHT, Collapsed, Point, measure_curvature
from .._jax import compiled
from .._model import Problem, Values, per_coordinate, to_values

_COLLINEAR = 1e-3  # an eigenvalue of the scaled information under which its direction is probed
_WIDE = 0.25  # so is one whose standard error is this share of a coordinate's reach
_PROBE_REACH = 5.0  # the furthest that a probe goes, in reaches
_QUADRATIC = 0.1, 30.0  # what a probe may find, for a curvature of one
_INVOLVED = 0.05  # a coordinate's share of an unidentified direction, scaled, at which it is named


def _measured(collapsed: Collapsed, point: Point, guess: np.ndarray) -> np.ndarray:
    """Minus the Hessian, by central differences."""
    free = np.ones(len(guess), bool)
    guess = measure_curvature(collapsed, point, guess, free).matrix
    return np.mean([collapsed.curvature(point, guess, free, side).signed for side in (1, -1)], 0)


def _is_flat(collapsed: Collapsed, point: Point, axis: np.ndarray) -> bool:
    """Whether the likelihood fails to be quadratic over one standard error along ``axis``.

    It is level along a straight ridge or towards a boundary, and falls off a bent ridge.
    """
    length = min(1.0, _PROBE_REACH / np.max(np.abs(axis) / collapsed.reach(point.position)))
    ends = (np.asarray(point.position) + side * length * axis for side in (1, -1))
    drops = [
        point.value - collapsed.at(end, point.solution.chains, 1e-6, gradient=False).value
        for end in ends
    ]
    return not (_QUADRATIC[0] < sum(drops) < _QUADRATIC[1]) or length < 1


def _covariance(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In unconstrained coordinates: the position, a covariance root, and what is unidentified."""
    state, learner = fit.state, fit.learner
    position = np.asarray(
        learner.position(state) if state.posterior is None else state.posterior.centre
    )
    collapsed = Collapsed(fit.problem, state.centred, effects=fit.effects)
    point, own = collapsed.at(position, fit.chains, TIGHT), np.ones(len(position), bool)
    if (known := fit.correction.information) is not None:
        information, own = known, ~per_coordinate(state.structure, "sampled")
    else:
        guess = (
            state.search.curvature.as_matrix()
            if learner.searches
            else collapsed.fixed_chain_curvature(point)
        )
        information = _measured(collapsed, point, np.asarray(guess))
    reach = collapsed.reach(position)[own]
    unit = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12 / reach**2))
    sizes, turn = np.linalg.eigh(information / np.outer(unit, unit))
    axes, lost = np.zeros((len(own), len(sizes))), np.zeros(len(own), bool)
    axes[own] = turn / np.sqrt(np.maximum(np.abs(sizes), 1e-14)) / unit[:, None]
    for i, axis in enumerate(axes.T):
        wide = np.max(np.abs(axis[own]) / reach)
        doubtful = sizes[i] < _COLLINEAR or wide > _WIDE
        # The bound at fixed sampled sites says nothing of a marginal likelihood.
        if sizes[i] <= 0 or (
            doubtful and (_is_flat(collapsed, point, axis) if own.all() else wide > _PROBE_REACH)
        ):
            moved = np.abs(axis[own]) / reach
            lost[own] |= (np.abs(turn[:, i]) > _INVOLVED) & (moved > _INVOLVED**2 * moved.max())
            axes[:, i] = 0.0
    return position, axes, lost


@compiled(brief=True)
def _in_own_units(
    problem: Problem, position: Array, centred: Array, axes: Array, lost: Array
) -> Values:
    names = [hyper.name for hyper in problem.structure.hypers if not hyper.sampled]

    def params(position: Array) -> Values:
        values = to_values(problem, position, centred)[0]
        return {name: values[name] for name in names}

    def moves(directions: Array) -> Values:
        return jax.vmap(lambda axis: jax.jvp(params, (position,), (axis,))[1])(directions)

    def error(known: Array, unknown: Array) -> Array:
        return jnp.where((unknown != 0).any(0), jnp.inf, jnp.sqrt(jnp.sum(known**2, 0)))

    return jax.tree.map(error, moves(axes.T), moves(jnp.diag(1.0 * lost)))


class Errors(NamedTuple):
    """Of the ``param`` sites."""

    values: Values
    position: np.ndarray
    sds: np.ndarray  # of the unconstrained coordinates


def why_no_errors(fit: Fit) -> str | None:
    structure = fit.state.structure
    if fit.learner.guide is not None:
        return "a guide holds the sampled sites. Give the `param` sites priors instead"
    if structure.num_coordinates > SEARCH_LIMIT:
        return f"there are over {SEARCH_LIMIT} values. Freeze most with frozen_model(exclude=...)"
    return None


def standard_errors(fit: Fit) -> Errors:
    if all(hyper.sampled for hyper in fit.state.structure.hypers):
        return Errors({}, np.zeros(0), np.zeros(0))
    if reason := why_no_errors(fit):
        raise ValueError(f"There are no standard errors, because {reason}.")
    position, axes, lost = _covariance(fit)
    values = jax.device_get(_in_own_units(fit.problem, position, fit.state.centred, axes, lost))
    return Errors(values, position, np.where(lost, np.inf, np.linalg.norm(axes, axis=1)))


def intervals(fit: Fit, errors: Errors, prob: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Wald intervals of the sites that are one array, on the unconstrained scale if possible."""
    structure, found = fit.state.structure, {}
    quantile, names = ndtri((1 + prob) / 2), per_coordinate(structure, "name")
    for hyper in (h for h in structure.hypers if not h.sampled and len(h.shapes) == 1):
        value, error = (
            np.asarray(jax.tree.leaves(own[hyper.name])[0]) for own in (fit.values, errors.values)
        )
        ends: Any = value - quantile * error, value + quantile * error
        if hyper.bounded and hyper.elementwise:
            shift = np.where(names == hyper.name, quantile * np.minimum(errors.sds, 1e3), 0.0)
            each = (
                to_values(fit.problem, errors.position + side * shift, fit.state.centred)[0]
                for side in (-1, 1)
            )
            ends = np.sort([own[hyper.name] for own in each], 0)
        found[hyper.name] = ends[0], ends[1]
    return found
