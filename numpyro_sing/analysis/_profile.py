"""The profile log-likelihood of one value of a ``param`` site, and its intervals."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import ArrayLike

from .._fit import Fit
from .._jax import float64
from .._warnings import ApproximationWarning, ConvergenceWarning, warn
from ._branches import Branch, Knot, Knots
from ._entries import Entry, checked_index
from ._heights import Peak, heights_of
from ._standard_errors import Errors, normal_quantile, why_no_errors

_SHOWN = 0.99  # the default values span the interval of this probability
_HIGHER = 0.05  # nats over the fit, which would move the end of an interval visibly
_NOISY = 0.15  # nats of Monte Carlo error, which move it by a tenth of a standard error


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The log-likelihood at its maximum over all ``param`` values but one, in float64.

    Attributes:
        values: those at which that one was held.
        log_likelihood: at each of them, on the scale of ``result.log_evidence``.
        error: the Monte Carlo standard error of each; 0 where it is in closed form.
        estimate: the fitted value.
    """

    values: np.ndarray
    log_likelihood: np.ndarray
    error: np.ndarray
    estimate: float
    _branches: tuple[Branch, Branch] = dataclasses.field(repr=False)

    def interval(self, prob: float = 0.9) -> tuple[float, float]:
        """The ends of the likelihood-ratio interval about the estimate, whatever the ``values``.

        An end is the bound of the constraint, or infinite, if the profile does not fall far enough.
        """
        depth = normal_quantile(prob)
        with float64():
            (low, below), (high, above) = (own.crossing(depth) for own in self._branches)
        _check(self._branches[0], below + above)
        return low, high


def _check(branch: Branch, knots: Sequence[Knot]) -> None:
    entry, centre = branch.knots.entry, branch.made[0]

    def where(knot: Knot) -> str:
        return f"{entry.label} = {entry.unlink(knot.link):.4g}"

    best = max(knots, key=lambda knot: knot.value)
    if (gain := best.value - centre.value) > _HIGHER + 3 * math.hypot(best.error, centre.error):
        warn(
            f"The log-likelihood at {where(best)} is {gain:.2f} higher than at the estimate, from "
            "which intervals are measured. Fit again from that value.",
            ConvergenceWarning,
        )
    for knot in knots:
        doubt = knot.doubt
        if not math.isfinite(knot.value):
            doubt = "the model is not finite there, which counts as a likelihood of zero"
        elif knot.error > _NOISY:
            doubt = doubt or f"its Monte Carlo error is {knot.error:.2f} nats"
        if doubt:
            warn(f"The profile is in doubt at {where(knot)}: {doubt}.", ApproximationWarning)
            break


def _checked_values(entry: Entry, values: ArrayLike) -> np.ndarray:
    try:
        own = np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        own = np.zeros(0)
    if own.ndim != 1 or not own.size or not np.isfinite(own).all():
        raise ValueError(f"`values` must be a list of finite numbers, got {values!r}.")
    if (outside := (own < entry.low) | (own > entry.high)).any():
        raise ValueError(
            f"`values` must lie between {entry.low:g} and {entry.high:g}, where its constraint "
            f"keeps {entry.label}; got {own[outside][0]:g}."
        )
    return own


def _branches(peak: Peak, entry: Entry) -> tuple[Branch, Branch]:
    covariance = np.linalg.inv(peak.curvature)
    gradient = entry.at(peak.position)[1]
    entry = entry._replace(unit=math.sqrt(gradient @ covariance @ gradient))
    knots = Knots(entry, heights_of(peak), np.sqrt(np.diag(covariance)))
    link, gradient = entry.link_at(peak.position)
    if not math.isfinite((centre := knots.at(link, [Knot(link, peak.position)])).value):
        raise ValueError(
            f"There is no profile, because the likelihood is not finite close to {entry.label} = "
            f"{entry.origin:g}."
        )
    error = math.sqrt(gradient @ covariance @ gradient)
    return Branch(knots, centre, -1, error), Branch(knots, centre, 1, error)


def _knot_at(branches: tuple[Branch, Branch], value: float) -> Knot:
    entry, centre = branches[0].knots.entry, branches[0].made[0]
    if (link := entry.link(value)) == centre.link:
        return centre
    if (knot := branches[link > centre.link].at(link)) is None:
        raise ValueError(
            f"`values`: the profile of {entry.label} has no limit at its bound {value:g}. Give "
            "values inside its range."
        )
    return knot


def profile(
    fit: Fit,
    errors: Callable[[], Errors],
    name: str,
    values: ArrayLike | None,
    index: int | tuple[int, ...],
) -> Profile:
    """``errors`` are asked for once the arguments are known to be sound."""
    place = checked_index(fit, name, index)
    if reason := why_no_errors(fit):
        raise ValueError(f"There is no profile, because {reason}.")
    peak = Peak.of(fit, errors().curvature)
    entry = Entry.of(fit, name, place, peak.position)
    held = None if values is None else _checked_values(entry, values)
    if not (verdict := fit.correction.verdict).corrected:
        warn(f"The fit is {verdict.status}, and so is its profile.", ApproximationWarning)
    branches = _branches(peak, entry)
    if held is None:
        below, above = (own.down_to(normal_quantile(_SHOWN)) for own in branches)
        knots = [knot for knot in below[:0:-1] + above if math.isfinite(knot.value)]
        held = np.array([branches[0].knots.entry.unlink(knot.link) for knot in knots])
    else:
        knots = [_knot_at(branches, value) for value in held.tolist()]
    _check(branches[0], knots)
    heights, noise = np.transpose([(knot.value, knot.error) for knot in knots])
    return Profile(held, heights, noise, entry.origin, branches)
