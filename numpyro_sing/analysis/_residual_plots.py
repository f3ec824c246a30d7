"""Plots of quantile residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats
from scipy.special import ndtri

from ..data import Data
from ._plots import _axes, _point_size
from ._states import _float64

if TYPE_CHECKING:
    pass

_LAGS = 20
_BAND = 1.96  # standard deviations: it holds 95% of what a right model gives


def _as_rows(times: Data, residuals: Data, output: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Times and residuals as ``(series, T)``."""
    if isinstance(residuals, dict):
        if len(residuals) != 1:
            raise ValueError(f"Pass the residuals of one site; there are {list(residuals)}.")
        (residuals,) = residuals.values()
    values = _float64(residuals, "residuals")
    when = np.asarray(times) if np.asarray(times).dtype.kind == "M" else _float64(times, "times")
    if output is not None:
        values = values[..., output]
    elif values.shape[-when.ndim :] != when.shape and values.ndim > 1:
        values, when = np.swapaxes(values, -1, -2), when[..., None, :]
    try:
        when = np.broadcast_to(when, values.shape)
    except ValueError:
        raise ValueError(
            f"The residuals have shape {np.shape(residuals)} and the times {np.shape(times)}. Pass "
            "the time of each observation, (T,) or (*batch, T)."
        ) from None
    if not np.isfinite(values).any():
        raise ValueError("All the residuals are NaN. Choose a site that has data.")
    return when.reshape(-1, values.shape[-1]), values.reshape(-1, values.shape[-1])


def _autocorrelation(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By lag among the observed values of each series, pooled; and the number of pairs."""
    centred = (rows - np.nanmean(rows)) / max(float(np.nanstd(rows)), 1e-300)
    packed = np.take_along_axis(centred, np.argsort(np.isnan(rows), 1, kind="stable"), 1)
    products = [
        packed[:, lag:] * packed[:, :-lag] for lag in range(1, min(_LAGS, rows.shape[1] // 2) + 1)
    ]
    pairs = np.maximum([np.isfinite(own).sum() for own in products], 1)
    return np.array([np.nansum(own) for own in products]) / pairs, pairs


def residuals(
    times: Data, residuals: Data, *, output: int | None = None, axes: np.ndarray | None = None
) -> np.ndarray:
    """Plot residuals against time, against normal quantiles, and their autocorrelation.

    Grey bands hold 95% of what a right model gives. Trials and outputs are pooled.

    Args:
        times: of the observations, ``(T,)`` or ``(*batch, T)``.
        residuals: a site of ``result.residuals``, ``(*batch, T)`` or ``(*batch, T, outputs)``.
        output: the index in the last axis, to show one output alone.
        axes: three Axes to draw on; by default a new figure. They are returned.
    """
    when, rows = _as_rows(times, residuals, output)
    if axes is None:
        figure = (spare := _axes(None, (10.0, 3.0))).figure
        spare.remove()
        axes = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    series, quantiles, lags = panels = np.ravel(axes)
    seen, grey = np.isfinite(rows), {"color": "0.9", "linewidth": 0, "zorder": 0}
    size = _point_size(int(seen.sum()))
    series.axhspan(-_BAND, _BAND, **grey)
    series.plot(when[seen], rows[seen], ".", ms=size, mew=0)
    series.set(xlabel="time", ylabel="residual")

    ranks = np.arange(1, seen.sum() + 1)
    low, middle, high = ndtri(stats.beta(ranks, ranks[::-1]).ppf([[0.025], [0.5], [0.975]]))
    quantiles.fill_between(middle, low, high, **grey)
    quantiles.plot(middle, np.sort(rows[seen]), ".", ms=size, mew=0)
    quantiles.set(xlabel="normal quantile", ylabel="residual")

    correlation, pairs = _autocorrelation(rows)
    lag = np.arange(1, len(pairs) + 1)
    lags.fill_between(lag, -_BAND / np.sqrt(pairs), _BAND / np.sqrt(pairs), step="mid", **grey)
    lags.vlines(lag, 0, correlation)
    lags.locator_params(axis="x", integer=True)
    lags.set(xlabel="lag", ylabel="autocorrelation")
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels
