"""Tuning an estimator on a few runs at one value of the hyperparameters."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._model import Values
from .._particles import (
    REPEATED_WORK,
    SHARES,
    Runs,
    Spread,
    Wishes,
    as_repeats,
    pooled,
    power_of_two,
    spread_of,
)
from .density import new_seed
from .estimators import Estimator

_OTHER_SHARE = 2.0  # a ratio of variances up to which the first, and safest, stays
_MOST_PARTICLES = 4096
_FEWEST_RUNS, _PILOT_RUNS = 8, 32  # the first give a variance that is right within a factor of two
_PILOT_WORK, _SINGLE_WORK = 6e6, 6e6  # of a pilot, and of a run that has to be sound
_LAST_RESORT = 1e8  # the work of a run, where with less the weights collapse
_EVIDENCE_WORK, _MOST_RUNS = 2e8, 1024  # for one precise estimate
_AIM = 0.7  # a variance of the log estimate; importance sampling loses exp(-variance) of its draws
_LOCAL_AIM = 0.2  # of one block of one trial; a drawn path's bias in sds is under this
_MODE_AIM = 0.03  # the same where a second mode is known, whose share of draws is off by as much
_MOST_REPEATS = 4  # past which more particles are worth compiling for
_MOST_GROWTH = 16  # of the particles at once; the variance of collapsed weights says no more
_COLLAPSED = 2.0  # a local variance at which a few particles carry all the weight


class Pilot(NamedTuple):
    """The tuned estimator, and the noise of its single filters at the centre."""

    estimator: Estimator
    runs: Runs
    spread: Spread

    @property
    def variance(self) -> float:
        """Of the log of an estimate from all the repeats."""
        return self.spread.variance / self.estimator.tuning.repeats


def _local_aim(modes: bool) -> float:
    return _MODE_AIM if modes else _LOCAL_AIM


def replicate(estimator: Estimator, centre: Values, random: np.random.Generator) -> Pilot:
    """Single filters at the ``centre``, which is one lane."""
    single = estimator.tuned(repeats=1)
    count = power_of_two(_PILOT_WORK / single.cost, _FEWEST_RUNS, _PILOT_RUNS)
    runs = single.run(centre, max(count, single.width), new_seed(random))
    return Pilot(estimator, runs, spread_of(as_repeats(runs)))


def choose_share(
    estimator: Estimator, centre: Values, wishes: Wishes, random: np.random.Generator
) -> Pilot:
    """The quietest of the shares that do not miss part of the posterior."""
    structure = estimator.problem.structure
    if structure.unimodal or estimator.reference is None:
        return replicate(estimator, centre, random)
    shares = SHARES[-1:] if wishes.modes else SHARES
    tried = [replicate(estimator.tuned(share=shares[0]), centre, random)]
    if tried[0].spread.variance > _AIM or tried[0].spread.local > _AIM / 2:
        tried += [replicate(estimator.tuned(share=share), centre, random) for share in shares[1:]]
    best = max(tried, key=lambda own: own.runs.totals.mean())

    def badness(own: Pilot) -> float:
        """A filter that always misses part of the posterior is quiet, but its estimates are low."""
        if not np.isfinite(own.spread.variance):
            return math.inf
        doubt = 2 * math.sqrt((own.spread.variance + best.spread.variance) / len(own.runs.rest))
        shortfall = max(best.runs.totals.mean() - own.runs.totals.mean() - doubt, 0)
        return own.spread.variance * (1 if own is tried[0] else _OTHER_SHARE) + 2 * shortfall

    return min(tried, key=badness)


def quieten(pilot: Pilot, centre: Values, wishes: Wishes, random: np.random.Generator) -> Pilot:
    """Give it the repeats or the particles that its noise asks for, if they are affordable."""
    for attempts_left in (2, 1, 0):  # each number of particles is compiled anew
        estimator, spread = pilot.estimator.tuned(repeats=1), pilot.spread
        tuning, cost = estimator.tuning, estimator.cost
        growth = min(spread.local / _local_aim(wishes.modes), _SINGLE_WORK / cost)
        if wishes.weighted:
            growth = min(max(growth, spread.variance / _AIM), max(REPEATED_WORK / cost, 1))
        most = _LAST_RESORT if spread.local > _COLLAPSED else _SINGLE_WORK
        growth = max(growth, min(spread.local / _AIM, most / cost))
        factor = power_of_two(
            min(1.5 * growth, _MOST_PARTICLES / tuning.particles), 1, _MOST_GROWTH
        )
        few = growth <= _MOST_REPEATS and spread.local <= _AIM
        if few or factor == 1 or wishes.particles or not attempts_left:
            break
        bank = tuning.bank * (factor if tuning.bank > 1 else 1)
        estimator = estimator.tuned(particles=factor * tuning.particles, bank=bank)
        pilot = replicate(estimator, centre, random)
    return pilot._replace(
        estimator=estimator.tuned(repeats=int(np.clip(round(growth), 1, _MOST_REPEATS)))
    )


def more_runs(pilot: Pilot, aim: float) -> int:
    """How many more single filters bring the error of their estimate down to ``aim``."""
    done, error = len(pilot.runs.rest), pooled(pilot.runs)[1]
    most = min(_EVIDENCE_WORK / pilot.estimator.tuned(repeats=1).cost, _MOST_RUNS)
    return done * max(int(min(math.ceil(min(error / aim, done) ** 2), most / done)) - 1, 0)


def repeats_for_draws(spread: Spread, modes: bool) -> int:
    """A draw that no weight corrects has a bias, but a local one."""
    return round(float(np.clip(spread.local / _local_aim(modes), 1, _MOST_REPEATS)))


def collapse(estimator: Estimator, spread: Spread) -> str | None:
    """Where the weights collapse, if they do in any trial."""
    if spread.local <= _COLLAPSED:
        return None
    trial = spread.trial
    for path in estimator.problem.structure.paths:
        if trial < path.trials:
            break
        trial -= path.trials
    where = f"in '{path.name}', trial {trial}, from grid point {spread.point} on"
    return f"the weights of {estimator.tuning.particles} particles collapse {where}"
