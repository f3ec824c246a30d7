"""The summary of the hyperparameters: one set of rows, as text or as a data frame."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpyro import diagnostics

from .._fit import Fit, draw_hyperparameters
from .._model import Values
from ._entries import entry_label, fixed_entries
from ._standard_errors import Errors, intervals, normal_quantile, why_no_errors

if TYPE_CHECKING:
    import pandas

_LISTED = 40  # hyperparameter values up to which a summary waits for standard errors
_SHOWN = 12  # values of a site without them, which fit on a line or two


def format_table(rows: list[list[str]]) -> str:
    widths = [
        max(10 * bool(i), *map(len, column)) for i, column in enumerate(zip(*rows, strict=True))
    ]
    return "\n".join(" ".join(map(str.rjust, row, widths)) for row in rows)


class Rows(NamedTuple):
    """One site's values. The second column is a spread, which decides the digits of the others."""

    labels: list[str]
    columns: dict[str, np.ndarray]

    def text(self) -> Iterator[list[str]]:
        for label, *figures in zip(self.labels, *self.columns.values(), strict=True):
            ratio = abs(figures[0]) / figures[1] if figures[1] > 0 else 1.0
            digits = int(np.clip(np.log10(np.nan_to_num(ratio) + 1) + 2, 4, 15))
            yield [label, *(f"{x:.{4 if i == 1 else digits}g}" for i, x in enumerate(figures))]


def _rows(name: str, fixed: np.ndarray | None, columns: Sequence[tuple[str, PyTree]]) -> Rows:
    labels = [
        entry_label(name + jax.tree_util.keystr(path), index)
        for path, leaf in jax.tree.leaves_with_path(columns[0][1])
        for index in np.ndindex(np.shape(leaf))
    ]
    kept = np.ones(len(labels), bool) if fixed is None else ~fixed.ravel()
    flat = {
        heading: np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(own))])[kept]
        for heading, own in columns
    }
    return Rows(list(itertools.compress(labels, kept)), flat)


def _ends(prob: float) -> list[str]:
    """With as many digits as tell the two apart."""
    digits = max(1, math.ceil(-math.log10(100 * prob)))
    return [f"{50 * (1 + side * prob):.{digits}f}%" for side in (-1, 1)]


def _table(each: Sequence[Rows]) -> str:
    return format_table([["", *each[0].columns], *(row for own in each for row in own.text())])


class Summary(NamedTuple):
    """The rows of the sampled sites, and of the ``param`` sites with their ``values``."""

    sampled: dict[str, Rows]
    params: dict[str, Rows]
    values: Values

    def lines(self) -> Iterator[str]:
        if self.sampled:
            yield _table(list(self.sampled.values()))
        listed = []
        for name, rows in self.params.items():
            value, estimates = self.values[name], rows.columns["estimate"]
            if hasattr(value, "shape") and "s.e." in rows.columns:
                listed.append(rows)
            elif not hasattr(value, "shape") or len(estimates) > _SHOWN:
                yield f"{name} = {len(estimates)} values"
            elif len(estimates) < value.size:
                yield ", ".join(map("{} = {:.5g}".format, rows.labels, estimates))
            else:
                yield f"{name} = {np.array2string(np.asarray(value), precision=5)}"
        if listed:
            yield _table(listed)
        errors = {name: rows.columns.get("s.e.", 0.0) for name, rows in self.params.items()}
        if names := ", ".join(sorted(n for n, own in errors.items() if np.isinf(own).any())):
            yield f"Not identified by the data: {names}. Fix one, or give them priors."

    def frame(self) -> pandas.DataFrame:
        try:
            import pandas
        except ImportError as error:
            raise ImportError(
                "result.summary() needs pandas: pip install pandas. print_summary() does not."
            ) from error
        sites = (self.sampled | self.params).values()
        if not (each := [pandas.DataFrame(own.columns, own.labels) for own in sites]):
            return pandas.DataFrame()
        frame = pandas.concat(each)
        return frame[sorted(frame.columns, key=lambda heading: heading.endswith("%"))]


def summarise(
    fit: Fit, params: Values, errors: Callable[[], Errors] | None, prob: float, num_samples: int
) -> Summary:
    """``errors`` are asked for only if they cost little."""
    normal_quantile(prob)
    structure, fixed, sampled = fit.state.structure, fixed_entries(fit), {}
    if structure.sampled and (fit.state.posterior is not None or fit.learner.guide):
        headings = "mean", "std", "median", *_ends(prob)
        for name, own in draw_hyperparameters(fit, jax.random.key(0), num_samples).items():
            figures = own.mean(0), own.std(0), np.median(own, 0), *diagnostics.hpdi(own, prob)
            sampled[name] = _rows(name, fixed.get(name), list(zip(headings, figures, strict=True)))
    names = [hyper.name for hyper in structure.hypers if not hyper.sampled]
    cheap = structure.num_coordinates <= _LISTED or fit.correction.information is not None
    columns = [("estimate", params)]
    if errors and names and cheap and not why_no_errors(fit):
        found = errors()
        columns += [("s.e.", found.values)]
        columns += zip(_ends(prob), intervals(fit, found, prob), strict=True)
    rows = {n: _rows(n, fixed.get(n), [(key, own[n]) for key, own in columns]) for n in names}
    return Summary(sampled, rows, params)
