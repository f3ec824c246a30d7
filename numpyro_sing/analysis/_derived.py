"""Functions of the ``param`` sites, with standard errors by the delta method."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike
from scipy import optimize

from .._fit import Fit
from .._hyper import TIGHT, Collapsed
from .._model import Values
from ._standard_errors import Curvature, Errors, normal_quantile, params_at

_STEP = 0.01  # of a difference, in standard errors; so wide that float32 inside a function passes
_MOST_STEP = 1e-3  # of a coordinate's reach, over which a function is close to linear
_CANCELS = 0.05  # the share of its terms that a derivative along a ridge may keep
_ALONG_RIDGE = 0.1  # reaches: far enough to show a bend, and near enough to find the ridge again
_UNMOVED = 0.01  # standard errors, by which a quantity that is identified may change over that


@dataclasses.dataclass(frozen=True)
class Derived:
    """A function of the ``param`` sites, in float64.

    Attributes:
        estimate: its value at the fit.
        standard_error: of each entry, by the delta method; infinite if unidentified.
    """

    estimate: np.ndarray
    standard_error: np.ndarray

    def interval(self, prob: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of Wald intervals, which are symmetric about the estimate."""
        half = normal_quantile(prob) * self.standard_error
        return self.estimate - half, self.estimate + half


def _on_the_ridge(collapsed: Collapsed, fit: Fit, own: Curvature, shift: np.ndarray) -> np.ndarray:
    """The best position in the identified directions, from the estimate plus ``shift``."""

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        point = collapsed.at(own.position + shift + own.axes @ white, fit.chains, TIGHT)
        return -point.value, -np.asarray(point.gradient) @ own.axes

    start, options = np.zeros(own.axes.shape[1]), {"gtol": _UNMOVED / 100, "maxiter": 30}
    best = optimize.minimize(loss, start, jac=True, method="BFGS", options=options).x
    return own.position + shift + own.axes @ best


def derived(fit: Fit, errors: Errors, function: Callable[[Values], ArrayLike]) -> Derived:
    if not callable(function):
        raise TypeError(f"`function` must be a function of the `param` sites, got {function!r}.")
    if not errors.values:
        raise ValueError("The model has no `param` sites. Apply `function` to posterior draws.")
    own, collapsed = (
        errors.curvature,
        Collapsed(fit.problem, fit.state.centred, effects=fit.effects),
    )
    reach = collapsed.reach(own.position)

    def at(position: np.ndarray) -> np.ndarray:
        found = function(params_at(fit.problem, position, fit.state.centred))
        if (array := np.asarray(found)).dtype.kind != "f":
            raise TypeError(f"`function` must give one array of real floats, got {found!r}.")
        return array.astype(float)

    def slope(axis: np.ndarray) -> np.ndarray:
        step = min(_STEP, _MOST_STEP / np.max(np.abs(axis) / reach))
        return (at(own.position + step * axis) - at(own.position - step * axis)) / (2 * step)

    estimate, lost = at(own.position), np.flatnonzero(own.lost.any(1))
    axes = [*own.axes.T, *np.eye(len(reach))[lost]]
    slopes = np.reshape([slope(axis) for axis in axes], (len(axes), *estimate.shape))
    if not (np.isfinite(estimate).all() and np.isfinite(slopes).all()):
        raise ValueError("`function` must be finite at the estimates, and close to them.")
    known, unknown = np.split(slopes, [own.axes.shape[1]])
    error = np.sqrt(np.sum(known**2, 0))

    # What reads unidentified values is identified if their changes cancel along each ridge. That
    # can happen at one point by chance, as for a + b where a = b and only a b is known.
    touched = unknown.any(0)
    kept, flats = touched & (error > 0), (own.flats * own.lost)[lost].T
    size = np.tensordot(np.abs(flats), np.abs(unknown), 1)
    kept &= np.all(np.abs(np.tensordot(flats, unknown, 1)) <= _CANCELS * size, 0)
    if kept.any():
        centre = at(_on_the_ridge(collapsed, fit, own, 0 * reach))
        shifts = own.flats.T * _ALONG_RIDGE / np.max(np.abs(own.flats.T) / reach, 1, keepdims=True)
        for shift in (*shifts, *-shifts):
            kept &= abs(at(_on_the_ridge(collapsed, fit, own, shift)) - centre) < _UNMOVED * error
    return Derived(estimate[()], np.where(touched & ~kept, np.inf, error)[()])
