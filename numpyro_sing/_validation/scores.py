"""The scores of a cross-validation, their standard errors, and the comparison of models by them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._warnings import ConvergenceWarning, warn
from ..analysis import Ranking, format_table

_ENOUGH_TRIALS = 8  # for their scatter to give a standard error; with fewer, times do
_MOST_PERSISTENCE = 0.97  # of scores from time to time, past which no window would be long enough


class Entries(NamedTuple):
    """Of one site. Each has the shape of its data, and the ``masks`` one more axis."""

    data: np.ndarray
    trial: np.ndarray
    time: np.ndarray
    masks: np.ndarray


def _long_run_variance(scores: np.ndarray) -> float:
    """Of the sum of a centred series: Newey and West's, with Andrews's window for an AR(1)."""
    count, total = len(scores), float(scores @ scores)
    rho = np.clip(scores[1:] @ scores[:-1] / (total or 1.0), 0.0, _MOST_PERSISTENCE)
    window = min(1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * count) ** (1 / 3), count / 2)
    lags = range(1, int(np.ceil(window)))
    return total + 2 * sum((1 - lag / window) * float(scores[lag:] @ scores[:-lag]) for lag in lags)


def _total(scores: Mapping[str, np.ndarray], entries: Mapping[str, Entries]) -> tuple[float, float]:
    """The sum of the scores that are not NaN, and its standard error.

    Those of one trial depend on each other, and so do those of neighbouring times.
    """
    parts = (
        [np.broadcast_to(a, own.shape)[~np.isnan(own)] for a in (own, *entries[n][1:3])]
        for n, own in scores.items()
    )
    values, trial, time = map(np.concatenate, zip(*parts, strict=True))
    by_trial = len(np.unique(trial)) >= _ENOUGH_TRIALS
    units, unit = np.unique(
        trial if by_trial else trial * (time.max(initial=0) + 1) + time, return_inverse=True
    )
    if len(units) < 2 or not np.isfinite(values).all():
        return float(values.sum()), np.inf
    sums = np.bincount(unit, values - values.mean())
    variance = float(sums @ sums) if by_trial else _long_run_variance(sums)
    return float(values.sum()), float(np.sqrt(variance * len(units) / (len(units) - 1)))


class CrossValidation:
    """The result of ``SING.cross_validate``. Printing it shows a table of each site's scores.

    Attributes:
        log_predictive: for each site, shaped like its masks: the log density of each held-out
            entry alone, given all the data of its fold. It is NaN outside the masks, and where
            data are missing.
        expected: likewise, the mean of that prediction, for missing entries too.
        converged: whether each fold's fit did.
    """

    def __init__(
        self,
        log_predictive: dict[str, np.ndarray],
        expected: dict[str, np.ndarray],
        converged: np.ndarray,
        entries: dict[str, Entries],
    ) -> None:
        self.log_predictive, self.expected, self.converged = log_predictive, expected, converged
        self._entries = entries

    def ahead(self, horizon: int) -> CrossValidation:
        """With only the first so many held-out times of each fold and trial.

        After ``folds.rolling_origins``, these are the forecasts from 1 to ``horizon`` times ahead.
        """
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise ValueError(
                f"`horizon` counts times, so it must be a whole number from 1, got {horizon!r}."
            )
        entries, span = self._entries, max(own.time.max() for own in self._entries.values()) + 1
        places = {name: own.trial * span + own.time for name, own in entries.items()}
        near = {name: np.zeros_like(own.masks) for name, own in entries.items()}
        for fold in range(len(self.converged)):
            masks = {name: own.masks[fold] for name, own in entries.items()}
            held = np.unique(np.concatenate([places[name][mask] for name, mask in masks.items()]))
            ranks = np.arange(len(held)) - np.searchsorted(held, held // span * span)
            kept = held[ranks < horizon]
            for name, mask in masks.items():
                near[name][fold] = mask & np.isin(places[name], kept)
        logs, means = (
            {n: np.where(near[n], own[n], np.nan) for n in near}
            for own in (self.log_predictive, self.expected)
        )
        return CrossValidation(
            logs,
            means,
            self.converged,
            {n: own._replace(masks=near[n]) for n, own in entries.items()},
        )

    def __repr__(self) -> str:
        rows = [["", "entries", "log predictive", "s.e.", "per entry", "RMSE"]]
        for name, logs in self.log_predictive.items():
            scored, (total, error) = ~np.isnan(logs), _total({name: logs}, self._entries)
            misses, count = (
                (self.expected[name] - self._entries[name].data)[scored],
                int(scored.sum()),
            )
            means = (
                f"{total / max(count, 1):.4g}",
                f"{np.sqrt(misses @ misses / max(count, 1)):.4g}",
            )
            rows.append([name, str(count), f"{total:.2f}", f"{error:.2f}", *means])
        return (
            f"{format_table(rows)}\n{self.converged.sum()} of {len(self.converged)} folds converged"
        )


@dataclasses.dataclass(frozen=True)
class HeldOutScore:
    """One row of ``compare_models``, for cross-validations.

    Attributes:
        log_predictive: the sum over all held-out entries.
        error: its standard error, from the scatter of the entries' scores.
        difference: the sum less that of the first row.
        difference_error: its standard error, from the differences entry by entry.
    """

    log_predictive: float
    error: float
    difference: float
    difference_error: float


class HeldOutComparison(Ranking[HeldOutScore]):
    """A ``HeldOutScore`` for each name, best first. Printing it shows the table."""

    def __repr__(self) -> str:
        rows = (
            [str(name), *(f"{a:.2f}" for a in dataclasses.astuple(own))]
            for name, own in self.items()
        )
        return format_table([["", "log predictive", "s.e.", "difference", "s.e."], *rows])


def _are_paired(first: CrossValidation, second: CrossValidation) -> bool:
    def scored(own: CrossValidation, name: str) -> np.ndarray:
        data = np.where(np.isnan(own.log_predictive[name]), np.nan, own._entries[name].data)
        return data.reshape(len(data), -1)

    if first.log_predictive.keys() != second.log_predictive.keys():
        return False
    pairs = ((scored(first, name), scored(second, name)) for name in first.log_predictive)
    return all(a.shape == b.shape and np.allclose(a, b, 1e-6, 0, equal_nan=True) for a, b in pairs)


def compare_held_out(results: Mapping[str, CrossValidation]) -> HeldOutComparison:
    totals = {name: _total(own.log_predictive, own._entries) for name, own in results.items()}
    names, scores = sorted(results, key=lambda name: -totals[name][0]), {}
    best = results[names[0]]
    for name, own in ((name, results[name]) for name in names):
        if not _are_paired(own, best):
            raise ValueError(
                f"The models '{names[0]}' and '{name}' were scored on different entries or data. "
                "Give both the same sites, masks and numbers; for logs, use a LogNormal."
            )
        if not own.converged.all():
            warn(
                f"Some folds of '{name}' did not converge, so that model may be ranked wrongly.",
                ConvergenceWarning,
            )
        with np.errstate(invalid="ignore"):
            differences = {
                n: own.log_predictive[n].reshape(a.shape) - a
                for n, a in best.log_predictive.items()
            }
        scores[name] = HeldOutScore(
            *totals[name], *(_total(differences, best._entries) if own is not best else (0.0, 0.0))
        )
    return HeldOutComparison(scores)
