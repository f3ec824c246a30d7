"""Plots over the state space: flow fields and slow points."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax import float64
from ..data import Data
from ..distributions import GaussMarkovChain
from ..drifts import GPPosterior
from ._planes import View, view_of
from ._plots import _axes, _band, _finish, _legend
from ._states import _evaluate, _extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLANE_SIZE = (5.6, 4.5)


def flow(
    drift: Callable[..., ArrayLike],
    bounds: Data | None = None,
    *,
    paths: GaussMarkovChain | Data | None = None,
    plane: Data | None = None,
    origin: Data | None = None,
    inputs: PyTree = None,
    time: float = 0.0,
    resolution: int = 200,
    colorbar: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a drift: streamlines in a plane, wider where faster, or a curve for one state.

    With more than two states, the drift is evaluated in a plane and projected on it.
    For a GP posterior, the plane is shaded by its standard deviation (the root of the variance
    averaged over coordinates), and the curve gets a band of two standard deviations.

    Args:
        drift: a callable ``(x, t)`` for one state, or a GP posterior from ``result.drifts``.
        bounds: ``(low, high)`` for each axis of the plot, as in ``[(-3, 3), (-2, 2)]``. By default
            they frame the paths.
        paths: a chain or states ``(*batch, T, D)`` to draw on top, with NaN for padding.
        plane: the indices of two states, or two directions ``(2, D)``, which are made orthonormal.
            By default it is that of the paths' first two principal components.
        origin: a state ``(D,)`` that the plane passes through; by default the paths' mean, or zero.
        inputs: one row of them, ``(k,)``, for a drift ``(x, t, inputs)``.
        time: the time at which the drift is evaluated.
        resolution: the number of grid points along each axis.
        colorbar: whether shading gets a colour bar.
        ax: where to draw; by default a new figure.
    """
    view = view_of(bounds, paths, plane, origin, resolution)
    ticks, values = view.ticks, _evaluate(drift, view.states, time, inputs) @ view.axes.T
    variance = _on_grid(drift.variance, view, inputs) if hasattr(drift, "variance") else None
    if len(ticks) == 1:
        ax = _axes(ax)
        ax.axhline(0, color="0.6", linewidth=0.8)
        mean = values[:, 0]
        if variance is None:
            ax.plot(ticks[0], mean)
        else:
            reach = 2 * np.sqrt(np.maximum(variance[:, 0], 0))
            _band(ax, ticks[0], mean, mean - reach, mean + reach, None, "mean ± 2 sd")
            _legend(ax)
        _overlay(ax, view, "drift")
        return ax

    ax = _axes(ax, _PLANE_SIZE)
    if variance is not None:
        sd = np.sqrt(np.maximum(variance.mean(axis=-1), 0))
        _shade(ax, ticks, sd, "Blues", None, "posterior sd of the drift" if colorbar else None)
    values = np.where(np.isfinite(values), values, np.nan)
    speed = np.nan_to_num(np.linalg.norm(values, axis=-1))
    if speed.any():
        width = 0.4 + 0.9 * np.minimum(speed / np.quantile(speed[speed > 0], 0.9), 1)
        u, v = np.moveaxis(values, -1, 0)
        ax.streamplot(ticks[0], ticks[1], u, v, color="0.35", linewidth=width, arrowsize=0.8)
    _overlay(ax, view, "drift")
    return ax


def slow_points(
    gp_posterior: GPPosterior,
    bounds: Data | None,
    epsilon: float,
    *,
    paths: GaussMarkovChain | Data | None = None,
    plane: Data | None = None,
    origin: Data | None = None,
    inputs: PyTree = None,
    resolution: int = 200,
    colorbar: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the posterior probability that every coordinate of the drift is within ``epsilon`` of 0.

    The other arguments are those of :func:`flow`, which can draw on the same ``ax``.
    """
    if not hasattr(gp_posterior, "slow_point_probability"):
        raise ValueError(
            "slow_points needs a GP posterior, from result.drifts. "
            "For another drift, use metrics.fixed_points."
        )
    view = view_of(bounds, paths, plane, origin, resolution)
    probability = _on_grid(
        lambda x, *row: gp_posterior.slow_point_probability(x, epsilon, *row), view, inputs
    )
    ticks, label = view.ticks, f"P(slow point), ε = {epsilon:g}"
    if len(ticks) == 1:
        ax = _axes(ax)
        ax.plot(ticks[0], probability, color="tab:purple")
        ax.set_ylim(-0.05, 1.05)
    else:
        ax = _axes(ax, _PLANE_SIZE)
        _shade(ax, ticks, probability, "Purples", 1.0, label if colorbar else None)
    _overlay(ax, view, label)
    return ax


def _on_grid(function: Callable[..., ArrayLike], view: View, inputs: PyTree) -> np.ndarray:
    with float64():
        return np.asarray(function(jax.numpy.asarray(view.states), *_extra(inputs)))


def _shade(
    ax: "Axes", ticks: list, values: np.ndarray, name: str, top: float | None, label: str | None
) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    # The darkest shades are left out, so that streamlines stay legible.
    colors = ListedColormap(colormaps[name](np.linspace(0, 0.7, 256)))
    mesh = ax.pcolormesh(
        *ticks, values, cmap=colors, vmin=0, vmax=top, shading="gouraud", rasterized=True, zorder=0
    )
    if label is not None:
        ax.figure.colorbar(mesh, ax=ax, label=label)


def _overlay(ax: "Axes", view: View, height: str) -> None:
    """Draw the paths, and set the limits and labels. One state has a rug, under a ``height``."""
    ticks, trials = view.ticks, view.trials
    for states in trials:
        if len(ticks) == 1:
            floor, frame = np.full(len(states), 0.02), ax.get_xaxis_transform()
            ax.plot(states[:, 0], floor, "|", color="tab:orange", alpha=0.2, transform=frame)
        else:
            alpha = max(0.3, 0.9 / len(trials) ** 0.25)
            ax.plot(*states.T, color="tab:orange", linewidth=0.9, alpha=alpha, zorder=3)
    ax.set_xlim(ticks[0][0], ticks[0][-1])
    if len(ticks) == 2:
        ax.set_ylim(ticks[1][0], ticks[1][-1])
    _finish(ax, *(*view.labels, height)[:2])
