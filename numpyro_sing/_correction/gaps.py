"""Measuring the gap: the log-likelihood less the bound, at one value of the hyperparameters."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._jax import compiled
from .._model import Values, constant_terms
from .._particles import REPEATED_WORK, Runs, Wishes, join_runs, pooled
from .density import new_seed
from .pilot import Pilot, more_runs, replicate
from .records import Gap, GaussianFit
from .start import bound_of, first_estimator, fitted_lane

# A bound within g nats of the likelihood has moved estimates by about √g / 2 standard deviations.
_TIGHT = 0.25
_LEAST_PATHS = 30  # effective whole paths in a run, of which there are about exp(-2 gap) a draw
_EVEN_WEIGHTS = 0.1  # a gap in nats under which the whole paths of all runs count as one sample
_NOISY = 0.7  # a variance of the log of their mean weight at which a few paths carry it

_constant_terms = compiled()(constant_terms)


def gap_from(fit: GaussianFit, runs: Runs, values: Values, elbo: float) -> Gap:
    """For a minibatch, it is scaled up from its trials to all."""
    weight, (estimate, error) = fit.problem.structure.weight, pooled(runs)
    if fit.problem.structure.minibatch is not None:
        constant = float(_constant_terms(fit.problem, values))
        elbo = constant + (elbo - constant) / weight
    return Gap(
        weight * (estimate - elbo if fit.slack else max(estimate - elbo, 0.0)), weight * error
    )


class Measured(NamedTuple):
    gap: Gap
    is_tight: bool  # the bound is as good as the likelihood


def measure_gap(fit: GaussianFit, pilot: Pilot, random: np.random.Generator) -> Measured:
    """From a pilot at the fitted values, with more runs if the bound may be tight."""
    lane, elbo = fitted_lane(fit), float(fit.solution.elbo)
    elbo = elbo if fit.state.effects is None else float(bound_of(fit).surrogate(lane, 1)[0])
    gap = gap_from(fit, pilot.runs, fit.values, elbo)
    if gap.size < 2 * _TIGHT and (
        count := more_runs(pilot, 0.1 * _TIGHT / fit.problem.structure.weight)
    ):
        runs = pilot.estimator.tuned(repeats=1).run(lane, count, new_seed(random))
        gap = gap_from(fit, join_runs([pilot.runs, runs]), fit.values, elbo)
    return Measured(gap, not fit.slack and gap.size + 2 * gap.error <= _TIGHT)


def whole_path_pilot(fit: GaussianFit, wishes: Wishes, random: np.random.Generator) -> Pilot | None:
    """With as many paths as the gap asks for; ``None`` if that many cannot be afforded."""
    pilot = replicate(first_estimator(fit, wishes), lane := fitted_lane(fit), random)
    for is_last in (False, True):
        gap = gap_from(fit, pilot.runs, fit.values, float(fit.solution.elbo)).size
        needed = _LEAST_PATHS * math.exp(2 * np.fmin(gap, 20))
        more = pilot.estimator.tuned(particles=2 ** math.ceil(math.log2(2 * needed)))
        count = pilot.estimator.tuning.particles
        if is_last or wishes.particles or needed <= count or more.cost > 2 * REPEATED_WORK:
            break
        pilot = replicate(more, lane, random)
    enough = needed <= count * (len(pilot.runs.rest) if gap < _EVEN_WEIGHTS else 1)
    return pilot if enough and pilot.spread.variance <= _NOISY else None
