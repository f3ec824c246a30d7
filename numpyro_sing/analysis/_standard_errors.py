"""Standard errors and covariances of ``param`` sites, from the curvature of the likelihood."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree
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
_AT_BOUND = 0.01  # a curvature over a reach on the log scale, beside which all else is noise
_JITTER = 1e-10  # of its diagonal, without which a guess along an exact ridge has no Cholesky root


def _measured(collapsed: Collapsed, point: Point, guess: np.ndarray) -> np.ndarray:
    """Minus the Hessian, by central differences."""

    def definite(matrix: np.ndarray) -> np.ndarray:
        return matrix + _JITTER * np.diag(np.diag(matrix))

    free = np.ones(len(guess), bool)
    guess = definite(measure_curvature(collapsed, point, definite(guess), free).matrix)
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


class Curvature(NamedTuple):
    """Of the log-likelihood at its peak, in unconstrained coordinates."""

    position: np.ndarray
    information: np.ndarray  # of the ``param`` coordinates, if the correction measured it
    axes: np.ndarray  # the columns of a covariance root, in the directions that are identified
    flats: np.ndarray  # the other directions, as columns
    lost: np.ndarray  # like ``flats``: flags for the coordinates that each leaves unidentified


def _curvature(fit: Fit) -> Curvature:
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
    # The others' errors are those with a value that has reached its bound held there.
    bounded = per_coordinate(state.structure, "bounded")[own]
    gone = bounded & (np.abs(np.diag(information)) * reach**2 < _AT_BOUND)
    information = np.where(gone | gone[:, None], np.diag(np.diag(information)), information)
    unit = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12 / reach**2))
    sizes, turn = np.linalg.eigh(information / np.outer(unit, unit))
    axes, flat = np.zeros((len(own), len(sizes))), np.zeros(len(sizes), bool)
    axes[own] = turn / np.sqrt(np.maximum(np.abs(sizes), 1e-14)) / unit[:, None]
    lost = np.zeros(axes.shape, bool)
    for i, axis in enumerate(axes.T):
        moved = np.abs(axis[own]) / reach
        wide = moved.max()
        doubtful = sizes[i] < _COLLINEAR or wide > _WIDE
        # The bound at fixed sampled sites says nothing of a marginal likelihood.
        flat[i] = sizes[i] <= 0 or (
            doubtful and (_is_flat(collapsed, point, axis) if own.all() else wide > _PROBE_REACH)
        )
        lost[own, i] = (np.abs(turn[:, i]) > _INVOLVED) & (moved > _INVOLVED**2 * wide)
    return Curvature(position, information, axes[:, ~flat], axes[:, flat], lost[:, flat])


def params_at(problem: Problem, position: ArrayLike, centred: ArrayLike) -> Values:
    values = to_values(problem, position, centred)[0]
    return {h.name: values[h.name] for h in problem.structure.hypers if not h.sampled}


@compiled(brief=True)
def _moves(problem: Problem, position: Array, centred: Array, directions: Array) -> Values:
    params = functools.partial(params_at, problem, centred=centred)
    return jax.vmap(lambda axis: jax.jvp(params, (position,), (axis,))[1])(directions)


class Errors(NamedTuple):
    """Of the ``param`` sites."""

    values: Values
    roots: Values  # the change of each value along each of the curvature's axes, which come first
    curvature: Curvature

    def covariance(self) -> dict[str, Values]:
        """Of pytrees, it is nested like ``jax.hessian``."""

        def block(*own: np.ndarray) -> np.ndarray:
            root, error, other_root, other_error = own
            lost = np.logical_or.outer(np.isinf(error), np.isinf(other_error))
            lost &= np.logical_and.outer(error > 0, other_error > 0)
            return np.where(lost, np.inf, np.tensordot(root, other_root, (0, 0)))

        def between(first: str, second: str) -> PyTree:
            def row(*own: np.ndarray) -> PyTree:
                with_own = functools.partial(block, *own)
                return jax.tree.map(with_own, self.roots[second], self.values[second])

            return jax.tree.map(row, self.roots[first], self.values[first])

        return {a: {b: between(a, b) for b in self.values} for a in self.values}


def why_no_errors(fit: Fit) -> str | None:
    structure = fit.state.structure
    if fit.learner.guide is not None:
        return "a guide holds the sampled sites. Give the `param` sites priors instead"
    if structure.num_coordinates > SEARCH_LIMIT:
        return f"there are over {SEARCH_LIMIT} values. Freeze most with frozen_model(exclude=...)"
    return None


def standard_errors(fit: Fit) -> Errors:
    if all(hyper.sampled for hyper in fit.state.structure.hypers):
        return Errors({}, {}, Curvature(np.zeros(0), *np.zeros((4, 0, 0))))
    if reason := why_no_errors(fit):
        raise ValueError(f"There are no standard errors, because {reason}.")
    own = _curvature(fit)
    directions, known = np.vstack([own.axes.T, np.diag(1.0 * own.lost.any(1))]), own.axes.shape[1]
    moves = jax.device_get(_moves(fit.problem, own.position, fit.state.centred, directions))

    def error(move: np.ndarray) -> np.ndarray:
        return np.where(move[known:].any(0), np.inf, np.sqrt(np.sum(move[:known] ** 2, 0)))

    return Errors(jax.tree.map(error, moves), jax.tree.map(lambda a: a[:known], moves), own)


def normal_quantile(prob: float) -> float:
    """The half width of a central interval of a standard normal."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, got {prob!r}.")
    return float(-ndtri((1 - prob) / 2))


def intervals(fit: Fit, errors: Errors, prob: float) -> tuple[Values, Values]:
    """The lower and the upper ends of Wald intervals, on the unconstrained scale if possible."""
    structure, quantile, own = fit.state.structure, normal_quantile(prob), errors.curvature
    sds = np.where(own.lost.any(1), np.inf, np.linalg.norm(own.axes, axis=1))
    names, values, low, high = per_coordinate(structure, "name"), jax.device_get(fit.values), {}, {}
    for hyper in (hyper for hyper in structure.hypers if not hyper.sampled):
        name = hyper.name
        if hyper.bounded and hyper.elementwise:
            shift = np.where(names == name, quantile * np.minimum(sds, 1e3), 0.0)
            ends = [
                params_at(fit.problem, own.position + side * shift, fit.state.centred)[name]
                for side in (-1, 1)
            ]
        else:
            ends = [
                jax.tree.map(lambda v, e, z=z: v + z * e, values[name], errors.values[name])
                for z in (-quantile, quantile)
            ]
        low[name], high[name] = (jax.tree.map(pick, *ends) for pick in (np.minimum, np.maximum))
    return low, high
