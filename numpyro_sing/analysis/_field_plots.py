"""Plots over the state space: flow fields and slow points."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._jax import float64
from ..data import Data
from ._plots import _axes, _band, _finish, _legend
from ._states import _evaluate, _float64, _means

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLANE_SIZE = (5.6, 4.5)


def flow(
    drift: Callable[..., ArrayLike],
    bounds: Data,
    *,
    paths: Any = None,
    time: float = 0.0,
    resolution: int = 200,
    colorbar: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a drift: streamlines for two states, wider where faster, or a curve for one.

    For a GP posterior, the plane is shaded by its standard deviation (the root of the variance
    averaged over coordinates), and the curve gets a band of two standard deviations.

    Args:
        drift: a callable ``(x, t)`` for one state, or a GP posterior from ``result.drifts``.
        bounds: ``(low, high)`` for each coordinate, as in ``[(-3, 3), (-2, 2)]``.
        paths: a chain or states ``(*batch, T, D)`` to draw on top, with NaN for padding.
        time: the time at which the drift is evaluated.
        resolution: the number of grid points along each axis.
        colorbar: whether shading gets a colour bar.
        ax: where to draw; by default a new figure.
    """
    ticks, grid = _mesh(bounds, resolution)
    trials = _trials(paths, len(ticks))
    values = _evaluate(drift, grid, time)
    variance = _on_grid(drift.variance, grid) if hasattr(drift, "variance") else None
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
        _overlay(ax, ticks, trials, "drift")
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
    _overlay(ax, ticks, trials, "state 1")
    return ax


def slow_points(
    gp_posterior: Any,
    bounds: Data,
    epsilon: float,
    *,
    paths: Any = None,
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
    ticks, grid = _mesh(bounds, resolution)
    trials = _trials(paths, len(ticks))
    probability = _on_grid(lambda x: gp_posterior.slow_point_probability(x, epsilon), grid)
    label = f"P(slow point), ε = {epsilon:g}"
    if len(ticks) == 1:
        ax = _axes(ax)
        ax.plot(ticks[0], probability, color="tab:purple")
        ax.set_ylim(-0.05, 1.05)
    else:
        ax = _axes(ax, _PLANE_SIZE)
        _shade(ax, ticks, probability, "Purples", 1.0, label if colorbar else None)
    _overlay(ax, ticks, trials, label if len(ticks) == 1 else "state 1")
    return ax


def _mesh(bounds: Data, resolution: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The ticks along each axis, and the states ``(resolution, ..., D)`` with rows along y."""
    limits = np.atleast_2d(_float64(bounds, "bounds"))
    if limits.shape not in ((1, 2), (2, 2)):
        raise ValueError(
            f"bounds has shape {limits.shape}. Pass (low, high) for each of one or two states; "
            "with more states, wrap the drift in a function that holds the others fixed."
        )
    if not (np.isfinite(limits).all() and (limits[:, 0] < limits[:, 1]).all()) or resolution < 2:
        raise ValueError(
            f"bounds is {limits.tolist()} and resolution {resolution}. "
            "Pass a finite pair low < high for each state, and a resolution of at least 2."
        )
    ticks = [np.linspace(low, high, resolution) for low, high in limits]
    return ticks, np.stack(np.meshgrid(*ticks), axis=-1)


def _trials(paths: Any, num_states: int) -> np.ndarray:
    if paths is None:
        return np.empty((0, 0, num_states))
    means = _means(paths, "paths")
    if means.shape[-1] != num_states:
        raise ValueError(
            f"paths has {means.shape[-1]} states, but bounds has {num_states}. "
            "Pass the coordinates that are plotted."
        )
    return means.reshape(-1, *means.shape[-2:])


def _on_grid(function: Callable[..., ArrayLike], grid: np.ndarray) -> np.ndarray:
    with float64():
        return np.asarray(function(jax.numpy.asarray(grid)))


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


def _overlay(ax: "Axes", ticks: list, trials: np.ndarray, ylabel: str) -> None:
    """Draw the paths (as a rug, for one state), and set the limits and labels."""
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
    _finish(ax, "state 0", ylabel)
