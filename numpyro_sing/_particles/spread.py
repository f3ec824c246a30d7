"""What repeated runs at one value of the hyperparameters say of the likelihood and their noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .filter import BLOCK, Runs

_ENOUGH_RUNS = 8  # for the variance of a trial's total; with fewer, its blocks' are summed
_AVERAGED = 1.0  # a variance of the log up to which the mean of the likelihoods is reliable


class Spread(NamedTuple):
    estimate: float  # of the log-likelihood, from all the runs
    error: float
    mean: float  # of one run's log estimate, which is lower by about half its variance
    variance: float
    local: float  # the largest variance that one stretch of one trial adds
    where: str  # that stretch
    runs: int


def summarise(runs: Runs) -> Spread:
    count, totals = len(runs.rest), runs.totals
    if not np.isfinite(totals).all():
        return Spread(math.nan, math.inf, -math.inf, math.inf, math.inf, "in some runs", count)
    estimate, error, variance, local, where = float(runs.rest[0]), 0.0, 0.0, 0.0, ""
    for name, blocks in runs.blocks.items():
        logs, by_block = blocks.sum(2), blocks.var(0, ddof=1)
        by_trial = logs.var(0, ddof=1) if count >= _ENOUGH_RUNS else by_block.sum(1)
        # Trials are independent, so the product of their means is unbiased too.
        averaged = logsumexp(logs, 0) - math.log(count)
        relative = np.exp(logs - averaged).var(0, ddof=1) / count
        # A long trial's log estimate is a sum of many small errors, and so normal.
        freedom = (count - 1) * (1 if count >= _ENOUGH_RUNS else blocks.shape[2])
        quiet = by_trial <= _AVERAGED
        estimate += np.where(quiet, averaged + relative / 2, logs.mean(0) + by_trial / 2).sum()
        error += np.where(quiet, relative, by_trial / count + by_trial**2 / (2 * freedom)).sum()
        variance += by_trial.sum()
        worst = np.minimum(by_trial, by_block.max(1))
        if worst.max() >= local:
            trial, local = int(worst.argmax()), float(worst.max())
            start = BLOCK * int(by_block[trial].argmax())
            where = f"in '{name}', trial {trial}, from grid point {start} on"
    return Spread(
        float(estimate),
        math.sqrt(error),
        float(totals.mean()),
        float(variance),
        local,
        where,
        count,
    )
