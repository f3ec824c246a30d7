"""The visual predictive check: percentiles of data, over those of simulated data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..data import Data
from ._plots import _axes, _finish, _legend, _point_size, _read_times, _show_dates
from ._states import _float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_COUNT = 15  # values in a default bin: with fewer, its outer percentiles are its extremes
_FEWEST_BINS = 3  # by default: enough to show a rise and a fall
_MOST_BINS = 12  # by default: as many as a richly sampled study has nominal times
_LEAST_SHARE = 1 / 3  # of the mean count, in any bin, so that a stray time gets none of its own


def _observed(
    times: Data, draws: Data, y: Data, output: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Times ``(n,)``, draws ``(S, n)`` and data ``(n,)``, and the number of series with data."""
    if isinstance(draws, dict):
        raise ValueError(f"Pass the draws of one site, not a dict; it has {list(draws)}.")
    when, simulated, data = _read_times(times, "times"), _float64(draws, "draws"), _float64(y, "y")
    if not data.ndim or simulated.shape[1:] != data.shape or len(simulated) < 2:
        raise ValueError(
            f"draws has shape {simulated.shape} and y {data.shape}. Pass several simulated data "
            "sets, each in the shape of y: (S, *y.shape)."
        )
    if output is None and data.ndim > 1 and data.shape[-1] == 1 and when.shape[-1:] != (1,):
        output = 0
    if output is not None:
        if data.ndim < 2 or not -data.shape[-1] <= output < data.shape[-1]:
            raise ValueError(
                f"output is {output}, but y has shape {data.shape}. Pass an index into the last "
                "axis of (*batch, T, outputs)."
            )
        simulated, data = simulated[..., output], data[..., output]
    if when.shape != data.shape[max(data.ndim - when.ndim, 0) :] or not when.ndim:
        raise ValueError(
            f"y has shape {data.shape} and times {when.shape}. Pass the time of each value, (T,) "
            "or (*batch, T), and output= if y has a last axis of outputs."
        )
    when, seen = np.broadcast_to(when, data.shape), ~np.isnan(data)
    if not seen.any():
        raise ValueError("All of y is NaN. Choose a site that has data.")
    found = when[seen], simulated[:, seen], data[seen]
    for name, values in zip(("times", "draws", "y"), found, strict=True):
        if not np.isfinite(values).all():
            raise ValueError(
                f"{name} is not finite everywhere that y has a value. Put NaN in y to leave an "
                "entry out."
            )
    return *found, int(seen.any(-1).sum())


def _cut_at_gaps(times: np.ndarray, most: int, series: int) -> np.ndarray:
    """The first time of each bin. A cut goes where a gap is wide and has many values each side.

    A nominal time stays whole: a cluster of at most one value a series, whose scatter about its
    middle is less than the gaps around it.
    """
    ordered, starts = np.sort(times), np.array([0, len(times)])
    least = max(_LEAST_SHARE * len(times) / most, 1)
    places = np.flatnonzero(np.diff(ordered)) + 1
    gaps = ordered[places] - ordered[places - 1]
    while len(starts) <= most and len(places):
        after = np.searchsorted(starts, places)
        left, right = places - starts[after - 1], starts[after] - places
        worth = gaps * left * right / (left + right) * (np.minimum(left, right) >= least)
        first, last = ordered[starts[:-1]], ordered[starts[1:] - 1]
        around = np.concatenate([[np.inf], first[1:] - last[:-1], [np.inf]])
        is_nominal = ((last - first) / 2 < np.minimum(around[:-1], around[1:])) & (len(first) > 1)
        worth[(is_nominal & (np.diff(starts) <= series))[after - 1]] = 0
        if not worth.any():
            break
        starts = np.sort(np.append(starts, places[worth.argmax()]))
    return ordered[starts[:-1]]


def _bin_numbers(when: np.ndarray, bins: int | Data | None, series: int) -> np.ndarray:
    """The bin of each time, or -1 outside the edges."""
    if bins is None and series == 1:
        return np.unique(when, return_inverse=True)[1]
    if bins is None:
        bins = int(np.clip(len(when) // _USUAL_COUNT, _FEWEST_BINS, _MOST_BINS))
    if isinstance(bins, int | np.integer) and bins > 0:
        elapsed = (when - when.min()).astype(float)
        return np.searchsorted(_cut_at_gaps(elapsed, int(bins), series), elapsed, "right") - 1
    edges = _read_times(bins, "bins")
    is_row = edges.ndim == 1 and len(edges) > 1 and edges.dtype.kind == when.dtype.kind
    if not is_row or not np.all(edges[1:] > edges[:-1]):
        raise ValueError(
            f"bins is {bins!r}. Pass a positive integer, or increasing edges like the times."
        )
    inside = (when >= edges[0]) & (when <= edges[-1])
    if not inside.any():
        raise ValueError(f"No time is within bins. Pass edges from {when.min()} to {when.max()}.")
    return np.where(inside, np.searchsorted(edges[:-1], when, "right") - 1, -1)


def predictive_check(
    times: Data,
    draws: Data,
    y: Data,
    *,
    bins: int | Data | None = None,
    percentiles: Sequence[float] = (5, 50, 95),
    probability: float = 0.9,
    output: int | None = None,
    show_data: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot percentiles of the data over bands of the same percentiles in simulated data sets.

    This is the visual predictive check. Trials are pooled in bins of time, and each bin is drawn at
    its median time. If the model is right, each line stays in its band in most bins.

    Args:
        times: of the data, ``(T,)`` or ``(*batch, T)``, as numbers or datetimes.
        draws: simulated data sets, ``(S, *y.shape)``, such as a site of
            ``result.predict(key, S, horizon=None)``.
        y: the data, ``(*batch, T)``. Entries with NaN are left out, of the draws as well.
        bins: the most bins, which are cut at wide gaps between times; or their edges, outside
            which data are left out. The default is 3 to 12, of about 15 values or more. A single
            series has by default a bin for each time, and so is shown over its predictive band.
        percentiles: each from 0 to 100. They coincide where every bin has one value.
        probability: the share of the simulated data sets inside each band.
        output: the index in the last axis, if ``y`` is ``(*batch, T, outputs)``.
        show_data: whether to show each value as a point.
        ax: where to draw; by default a new figure.
    """
    if not 0 < probability < 1:
        raise ValueError(f"probability is {probability}. Pass a fraction, such as 0.9.")
    levels = np.unique(_float64(percentiles, "percentiles"))
    if not (len(levels) and levels[0] >= 0 and 1 <= levels[-1] <= 100):
        raise ValueError(
            f"percentiles is {percentiles!r}. Pass percentages from 0 to 100, such as (5, 50, 95)."
        )
    when, simulated, data, series = _observed(times, draws, y, output)
    numbers = _bin_numbers(when, bins, series)
    members = [np.flatnonzero(numbers == number) for number in np.unique(numbers[numbers >= 0])]
    is_pooled = max(map(len, members)) > 1
    levels = levels if is_pooled else np.array([50.0])  # a lone value is all its percentiles
    centres = np.array([np.sort(when[own])[(len(own) - 1) // 2] for own in members])
    found = np.stack([np.percentile(data[own], levels) for own in members], -1)
    each = np.stack([np.percentile(simulated[:, own], levels, axis=1) for own in members], -1)
    low, high = np.quantile(each, [(1 - probability) / 2, (1 + probability) / 2], axis=1)

    ax, band = _axes(ax), f"{100 * probability:g}% band"
    outer = " and ".join(f"{level:g}" for level in levels if level != 50)
    for is_median, color, style in ((True, "C3", "-"), (False, "C0", "--")):
        name = "median" if is_median else f"percentiles {outer}"
        name, color = (f" {name}", color) if is_pooled else ("", "C0")
        for order, i in enumerate(np.flatnonzero((levels == 50) == is_median)):
            hidden = "_" * bool(order)  # from the legend
            shade = f"{hidden}simulated{name} ({band})"
            if len(centres) > 1:
                ax.fill_between(
                    centres, low[i], high[i], color=color, alpha=0.25, lw=0, label=shade
                )
            else:
                ax.vlines(centres, low[i], high[i], color=color, alpha=0.25, lw=20, label=shade)
            ax.plot(
                centres,
                found[i],
                color=color if is_pooled else "0.15",
                linestyle=style,
                linewidth=1.5 if is_pooled else 0.6,
                marker=".",
                markersize=_point_size(len(centres)),
                label=f"{hidden}observed{name}",
            )
    if show_data and is_pooled:
        when, data = when[numbers >= 0], data[numbers >= 0]
        ax.plot(when, data, ".", color="0.55", ms=_point_size(len(data)), mew=0, zorder=0.5)
    _show_dates(ax, centres)
    _finish(ax, "time", "")
    _legend(ax)
    return ax
