"""Ranking fits of several models to the same data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._jax import compiled, float64
from ._model import Problem, Values, observed_data, read
from ._result import SINGResult
from ._validation import CrossValidation, HeldOutComparison, compare_held_out
from ._warnings import ApproximationWarning, SINGWarning, warn
from .analysis import Ranking, format_table
from .distributions import present, split_entries

_DOUBTS = {"approximate": "is only a bound", "unreliable": "is of an unreliable fit"}


@dataclasses.dataclass(frozen=True)
class ModelScore:
    """One row of ``compare_models``.

    Attributes:
        log_evidence: as in the result.
        error: its Monte Carlo standard error; ``None`` where it is only a bound.
        difference: the log evidence less that of the first row.
        difference_error: likewise.
        num_params: the free values in ``param`` sites.
        aic: twice their number less twice the log evidence; ``None`` if no model has any.
    """

    log_evidence: float
    error: float | None
    difference: float
    difference_error: float | None
    num_params: int
    aic: float | None


class ModelComparison(Ranking[ModelScore]):
    """A ``ModelScore`` for each name, best first. Printing it shows the table."""

    def __repr__(self) -> str:
        rows = [["", "log evidence", "error", "difference", "error", "params", "AIC"]]
        for name, score in self.items():
            *figures, count, aic = dataclasses.astuple(score)
            cells = ("bound" if figure is None else f"{figure:.2f}" for figure in figures)
            rows.append([str(name), *cells, str(count), "" if aic is None else f"{aic:.2f}"])
        return format_table([row if rows[1][-1] else row[:-2] for row in rows])


@compiled(brief=True)
def _observed(problem: Problem, values: Values) -> list[Array]:
    each = (
        split_entries(s["fn"], s["value"]) for s in observed_data(read(problem, values)).values()
    )
    return [jnp.where(present(entries), entries.value, jnp.nan).ravel() for entries in each]


def _data(result: SINGResult) -> np.ndarray:
    fit = result._fit
    with float64():
        numbers = np.concatenate(
            [[], *jax.device_get(_observed(fit.problem, fit.values | fit.whole))]
        )
    return np.sort(numbers[~np.isnan(numbers)])


@compiled(brief=True)
def _improper(problem: Problem, values: Values) -> Values:
    sites = read(problem, values).sites
    return {name: site["lacks_norm"] for name, site in sites.items() if "lacks_norm" in site}


def _improper_sites(result: SINGResult) -> list[str]:
    """The sampled sites whose prior is improper, and the paths whose first state's is."""
    fit = result._fit
    with float64():
        flags = jax.device_get(_improper(fit.problem, fit.values | fit.whole))
    return [name for name, flag in flags.items() if flag]


def _warn_of_doubts(results: Mapping[str, SINGResult]) -> None:
    (first, data), *others = ((name, _data(result)) for name, result in results.items())
    for name, own in others:
        if own.shape != data.shape or not np.allclose(own, data, rtol=1e-6, atol=0):
            warn(
                f"The models '{first}' and '{name}' observe different numbers, so their evidences "
                "cannot be compared. Give both the same data; for logs, use a LogNormal.",
                SINGWarning,
            )
    for name, result in results.items():
        if sites := _improper_sites(result):
            warn(
                f"The model '{name}' has an improper prior on {', '.join(map(repr, sites))}, so "
                "it has no evidence: the figure shown changes with the units of that site, and "
                "the ranking with it. Give a proper prior, or compare by cross_validate.",
                SINGWarning,
            )
        if not (result.converged and result.diagnostics.corrected):
            cause = (
                _DOUBTS[result.diagnostics.status]
                if result.converged
                else "is of a fit that did not converge"
            )
            warn(
                f"The log evidence of '{name}' {cause}, so that model may be ranked wrongly. See "
                "its summary.",
                ApproximationWarning,
            )


@overload
def compare_models(results: Mapping[str, SINGResult]) -> ModelComparison: ...
@overload
def compare_models(results: Mapping[str, CrossValidation]) -> HeldOutComparison: ...
def compare_models(
    results: Mapping[str, SINGResult] | Mapping[str, CrossValidation],
) -> ModelComparison | HeldOutComparison:
    """Rank fits of the same data by their log evidence, or by AIC if any has ``param`` sites.

    It warns if their data differ, if a prior is improper, or if a fit is approximate or unreliable.
    Given cross-validations with the same masks, it ranks them by their held-out log predictive
    densities.
    """
    each = list(results.values()) if isinstance(results, Mapping) else []
    if each and all(isinstance(own, CrossValidation) for own in each):
        return compare_held_out(cast(Mapping[str, CrossValidation], results))
    if each and all(isinstance(own, SINGResult) for own in each):
        return _by_evidence(cast(Mapping[str, SINGResult], results))
    raise TypeError(
        'compare_models takes results by name: compare_models({"name": result}). They are to be '
        "all fits, or all cross-validations."
    )


def _by_evidence(results: Mapping[str, SINGResult]) -> ModelComparison:
    _warn_of_doubts(results)
    counts = {
        name: sum(hyper.size for hyper in result.state.structure.hypers if not hyper.sampled)
        for name, result in results.items()
    }
    names, scores = sorted(results, key=lambda name: counts[name] - results[name].log_evidence), {}
    best = results[names[0]]
    for name in names:
        evidence, errors = (
            results[name].log_evidence,
            [r.diagnostics.log_evidence_error for r in (results[name], best)],
        )
        spread = 0.0 if name == names[0] else None if None in errors else math.hypot(*errors)  # type: ignore[arg-type]
        aic = 2 * (counts[name] - evidence) if any(counts.values()) else None
        scores[name] = ModelScore(
            evidence, errors[0], evidence - best.log_evidence, spread, counts[name], aic
        )
    return ModelComparison(scores)
