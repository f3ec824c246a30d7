"""Plots against time or step: paths, forecasts and the ELBO."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data import Data
from ._states import _float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_Trial = int | tuple[int, ...] | None

_DRAWS = 500  # give the edges of a 90% band to a tenth of a standard deviation


def path(
    times: Data,
    posterior: Any,
    *,
    state: int = 0,
    trial: _Trial = None,
    data: Data | None = None,
    data_times: Data | None = None,
    probability: float = 0.9,
    color: "ColorType | None" = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one coordinate's posterior mean and central band against time, with the data.

    Args:
        times: ``(T,)`` or ``(*batch, T)``, as numbers or datetimes. NaN times are dropped.
        posterior: a result with one path, whose corrected draws are shown; draws of shape
            ``(S, T)`` or ``(S, *batch, T, D)``, such as a site of ``result.sample_posterior``; or a
            Gaussian chain, such as ``result.paths[name]``.
        state: the coordinate to show.
        trial: the index into the batch, needed when there are several trials.
        data: values to show as points, ``(n,)`` or ``(*batch, n)``.
        data_times: their times; by default ``times``.
        probability: the posterior mass inside the band.
        color: of the line and band; by default the next in the cycle.
        label: the legend's name for the line and band.
        ax: where to draw; by default a new figure.
    """
    if hasattr(posterior, "sample_posterior"):
        chains = posterior.paths
        names = [
            name for name in chains if name.removesuffix("_grid") not in chains.keys() - {name}
        ]
        if len(names) > 1:
            raise ValueError(f"The result has the paths {names}. Pass the draws of one of them.")
        count = len(_times(times, trial, "times"))
        name = next((name for name in chains if chains[name].event_shape[0] == count), names[0])
        posterior = posterior.sample_posterior(0, _DRAWS)[name]
    grid, mean, low, high, _ = _summarize(times, posterior, state, trial, probability)
    if data is not None:
        points = _series(_float64(data, "data"), trial, "data")
        when = _times(times if data_times is None else data_times, trial, "data_times")
        if len(points) != len(when):
            raise ValueError(
                f"data has {len(points)} values for {len(when)} times. "
                "Pass the times of the observations as data_times."
            )
    ax = _axes(ax)
    _band(ax, grid, mean, low, high, color, f"{label or 'posterior'}, {100 * probability:g}% band")
    if data is not None:
        size = _point_size(int(np.isfinite(points).sum()))
        ax.plot(when, points, ".", color="0.15", ms=size, mew=0, zorder=1.5, label="data")
    _finish(ax, "time", "" if np.ndim(posterior) == 2 else f"state {state}")
    _legend(ax)
    return ax


def forecast(
    future_times: Data,
    draws: Data,
    *,
    state: int = 0,
    trial: _Trial = None,
    probability: float = 0.9,
    num_paths: int = 3,
    color: "ColorType | None" = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a forecast's mean, central band and first ``num_paths`` draws.

    ``draws`` is a site of ``result.forecast``. The other arguments are those of :func:`path`; pass
    the ``ax`` that it returned to continue its picture.
    """
    grid, mean, low, high, samples = _summarize(future_times, draws, state, trial, probability)
    ax = _axes(ax)
    name = f"{label or 'forecast'}, {100 * probability:g}% band"
    color = _band(ax, grid, mean, low, high, color, name)
    for sample in samples[:num_paths]:
        ax.plot(grid, sample, color=color, linewidth=0.6, alpha=0.6)
    ax.axvline(grid[0], color="0.5", linewidth=0.8, linestyle=":")
    _finish(ax, "time", "")
    _legend(ax)
    return ax


def elbo(
    result: Any,
    *,
    relative: bool = False,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the ELBO, which is minus ``result.losses``, at each step of a SING or SVI run.

    With ``relative=True``, plot how far it lies below its best value, on a scale that is
    logarithmic above 0.01 nats. This shows late progress that the first steps would hide.
    """
    values = -_float64(getattr(result, "losses", result), "losses")
    if values.ndim != 1 or not np.isfinite(values).any():
        raise ValueError("There is no series of finite losses to plot. Pass the result of run.")
    ax = _axes(ax)
    if relative:
        values = np.nanmax(values) - values
        ax.set_yscale("symlog", linthresh=0.01)
    marker = "." if len(values) <= 60 else ""
    ax.plot(np.arange(1, len(values) + 1), values, marker=marker, label=label)
    ax.locator_params(axis="x", integer=True)
    if not relative and ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    _finish(ax, "step", "best ELBO − ELBO (nats)" if relative else "ELBO (nats)")
    _legend(ax)
    return ax


def _summarize(
    times: Data, posterior: Any, state: int, trial: _Trial, probability: float
) -> tuple[np.ndarray, ...]:
    """The times, mean, lower and upper bounds, and draws ``(S, T)`` of one series."""
    if not 0 < probability < 1:
        raise ValueError(f"probability is {probability}. Pass a fraction, such as 0.9.")
    if isinstance(posterior, dict):
        raise ValueError(f"Pass the values of one site, not a dict; it has {list(posterior)}.")
    is_chain = hasattr(posterior, "variance") and not callable(posterior.mean)
    values = _float64([posterior.mean, posterior.variance] if is_chain else posterior, "posterior")
    if values.ndim == 2:
        values = values[..., None]
    grid = _times(times, trial, "times")
    if values.ndim < 3 or values.shape[-2] != len(grid):
        shape = np.shape(posterior.mean if is_chain else posterior)
        raise ValueError(
            f"The posterior has shape {shape}, which does not fit {len(grid)} times. Pass a chain "
            "with its own grid, or draws of shape (S, T) or (S, *batch, T, D)."
        )
    if not -values.shape[-1] <= state < values.shape[-1]:
        raise ValueError(f"state is {state}. Pass an index below {values.shape[-1]}.")
    whole = _pick(np.moveaxis(values, 0, -3), 3, trial, "The posterior")
    kept = (grid == grid) & ~_padding(whole, values.ndim > 3)
    if not kept.any():
        raise ValueError("All the times are NaN. Choose a trial that is not empty.")
    values = whole[:, kept, state]
    if is_chain:
        reach = NormalDist().inv_cdf((1 + probability) / 2) * np.sqrt(values[1])
        return grid[kept], values[0], values[0] - reach, values[0] + reach, values[:0]
    low, high = np.quantile(values, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    return grid[kept], values.mean(axis=0), low, high, values


def _padding(values: np.ndarray, batched: bool) -> np.ndarray:
    """The last points of ``(S, T, D)`` values that only repeat the one before, as padding does."""
    repeats = np.append(False, (values[:, 1:] == values[:, :-1]).all((0, 2))) & batched
    return np.logical_and.accumulate(repeats[::-1])[::-1]


def _times(times: Data, trial: _Trial, what: str) -> np.ndarray:
    return _series(_read_times(times, what), trial, what)


def _read_times(times: Any, what: str) -> np.ndarray:
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = getattr(times, "dt", times).tz_convert(None)
    is_date = getattr(getattr(times, "dtype", None), "kind", "") == "M"
    return np.asarray(times) if is_date else _float64(times, what)


def _series(values: np.ndarray, trial: _Trial, what: str) -> np.ndarray:
    if values.ndim > 1 and values.shape[-1] == 1:
        values = values[..., 0]
    return _pick(np.atleast_1d(values), 1, trial, what)


def _pick(values: np.ndarray, event_ndim: int, trial: _Trial, what: str) -> np.ndarray:
    """One trial of ``values``; all but its last ``event_ndim`` axes are the batch."""
    batch = values.shape[:-event_ndim]
    if np.prod(batch) == 1:
        return values.reshape(values.shape[-event_ndim:])
    index = () if trial is None else tuple(np.atleast_1d(trial).tolist())
    if len(index) != len(batch) or not all(-n <= i < n for i, n in zip(index, batch, strict=True)):
        raise ValueError(
            f"{what} has trials of shape {batch}, but trial is {trial}. "
            "Pass trial= the index of one, or pass a single series."
        )
    return values[index]


def _axes(ax: "Axes | None", size: tuple[float, float] = (7.5, 3.4)) -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install the plot extra: pip install 'numpyro_sing[plot]'."
        ) from error
    ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _band(
    ax: "Axes",
    x: np.ndarray,
    mean: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    color: "ColorType | None",
    label: str,
) -> "ColorType":
    (line,) = ax.plot(x, mean, color=color, linewidth=1.5, label=label)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.margins(x=0.01)
    _show_dates(ax, x)
    return line.get_color()


def _point_size(count: int) -> float:
    return float(np.clip(60 / np.sqrt(max(count, 1)), 2, 7))


def _show_dates(ax: "Axes", x: np.ndarray) -> None:
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=ax.get_xlabel() or xlabel, ylabel=ax.get_ylabel() or ylabel)


def _legend(ax: "Axes") -> None:
    if ax.get_legend_handles_labels()[1]:
        ax.legend(loc="best", fontsize="small", edgecolor="none", framealpha=0.85)
