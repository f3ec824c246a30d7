"""The printed summary of the hyperparameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import jax
import numpy as np
from numpyro import diagnostics

from .._fit import Fit
from .._model import Values
from ._standard_errors import Errors, intervals, why_no_errors

_LISTED = 40  # hyperparameter values up to which a summary waits for standard errors


def format_table(rows: list[list[str]]) -> str:
    widths = [
        max(10 * bool(i), *map(len, column)) for i, column in enumerate(zip(*rows, strict=True))
    ]
    return "\n".join(" ".join(map(str.rjust, row, widths)) for row in rows)


def _rows(name: str, *columns: np.ndarray) -> Iterator[list[str]]:
    """The second column is a spread, which decides the digits of the others."""
    for index in np.ndindex(np.shape(columns[0])):
        figures = [np.asarray(column)[index] for column in columns]
        ratio = abs(figures[0]) / figures[1] if figures[1] > 0 else 1.0
        digits = int(np.clip(np.log10(np.nan_to_num(ratio) + 1) + 2, 4, 15))
        label = f"{name}[{','.join(map(str, index))}]" if index else name
        yield [label, *(f"{x:.{4 if i == 1 else digits}g}" for i, x in enumerate(figures))]


def _ends(prob: float) -> list[str]:
    return [f"{50 * (1 - prob):.1f}%", f"{50 * (1 + prob):.1f}%"]


def posterior_table(draws: dict[str, np.ndarray], prob: float) -> str:
    rows = [["", "mean", "std", "median", *_ends(prob)]]
    for name, own in draws.items():
        rows += _rows(
            name, own.mean(0), own.std(0), np.median(own, 0), *diagnostics.hpdi(own, prob)
        )
    return format_table(rows)


def param_lines(
    fit: Fit, params: Values, errors: Callable[[], Errors] | None, prob: float
) -> Iterator[str]:
    """``errors`` are asked for only if they cost little."""
    structure = fit.state.structure
    hypers = [hyper for hyper in structure.hypers if not hyper.sampled]
    cheap = structure.num_coordinates <= _LISTED or fit.correction.information is not None
    found = errors() if errors and hypers and cheap and not why_no_errors(fit) else None
    ends, rows = (
        intervals(fit, found, prob) if found else {},
        [["", "estimate", "s.e.", *_ends(prob)]],
    )
    for hyper in hypers:
        value = params[hyper.name]
        if found and hasattr(value, "shape"):
            rows += _rows(hyper.name, value, found.values[hyper.name], *ends[hyper.name])
        elif hasattr(value, "shape") and value.size <= 12:
            yield f"{hyper.name} = {np.array2string(np.asarray(value), precision=5)}"
        else:
            yield f"{hyper.name} = {hyper.size} values"
    if len(rows) > 1:
        yield format_table(rows)
    each = found.values.items() if found else ()
    if lost := [
        name for name, own in each if any(np.isinf(leaf).any() for leaf in jax.tree.leaves(own))
    ]:
        names = ", ".join(sorted(lost))
        yield f"Not identified by the data: {names}. Fix one, or give them priors."
