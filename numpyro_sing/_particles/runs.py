"""Noisy estimates of a likelihood, and what their repeats say of it and of their noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from .._model import Values

BLOCK = 256  # grid points; estimates are kept by blocks, to show where they are noisy
_AVERAGED = 1.0  # a variance of the log up to which the mean of the likelihoods is reliable
_MOST_BIAS = 0.5  # nats a block; a larger one is read off an outlier


class Runs(NamedTuple):
    """At n values of the hyperparameters, along each leading axis.

    The exponential of a trial's summed ``blocks`` is an unbiased estimate of its likelihood.
    """

    blocks: np.ndarray  # (n, repeats, trials, blocks), with the trials of all paths in turn
    rest: np.ndarray  # the log density that belongs to no trial
    surrogate: np.ndarray  # a smooth approximation to the whole log density
    paths: dict[str, np.ndarray]  # (n, B, T, D): a draw, on the unconstrained scale
    effects: np.ndarray  # (n, B, k): that draw's random effects

    @property
    def totals(self) -> np.ndarray:
        """The logs of unbiased estimates; minus infinity where the model is not finite."""
        totals = self.rest + _log_mean(self.blocks.sum(3), 1).sum(1)
        return np.where(np.isfinite(totals), totals, -np.inf)

    @property
    def log_densities(self) -> np.ndarray:
        """Estimates that are unbiased on the log scale, from an even number of repeats.

        The log of a mean is too low by half its variance, and that of half as many by twice that.
        """
        whole = _log_mean(self.blocks, 1)
        halves = np.mean([_log_mean(half, 1) for half in np.split(self.blocks, 2, 1)], 0)
        with np.errstate(invalid="ignore"):
            return self.rest + (whole + np.minimum(whole - halves, _MOST_BIAS)).sum((1, 2))


def _log_mean(logs: np.ndarray, axis: int) -> np.ndarray:
    return np.logaddexp.reduce(logs, axis) - math.log(logs.shape[axis])


def one_lane(values: Values) -> Values:
    """With a leading axis of length one."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], values)


def join_runs(each: Sequence[Runs], count: int | None = None) -> Runs:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *each)


class Spread(NamedTuple):
    """The noise of single filters."""

    variance: float  # of the log estimate
    local: float  # the largest variance that one block of one trial adds
    trial: int  # that trial
    point: int  # the first grid point of that block


def spread_of(blocks: np.ndarray) -> Spread:
    """From ``Runs.blocks``, whose repeats are alike."""
    with np.errstate(invalid="ignore"):
        by_block = np.nan_to_num(blocks.var(1, ddof=1).mean(0), nan=np.inf, posinf=np.inf)
        by_trial = np.nan_to_num(blocks.sum(3).var(1, ddof=1).mean(0), nan=np.inf, posinf=np.inf)
    worst = np.minimum(by_trial, by_block.max(1))
    trial = int(worst.argmax())
    return Spread(
        float(by_trial.sum()), float(worst[trial]), trial, BLOCK * int(by_block[trial].argmax())
    )


def as_repeats(runs: Runs) -> np.ndarray:
    """The blocks of runs that were all at one value, as repeats of a single run."""
    return runs.blocks.reshape(1, -1, *runs.blocks.shape[2:])


def pooled(runs: Runs) -> tuple[float, float]:
    """The log density at the one value of all these runs, and its standard error."""
    (blocks,), count = as_repeats(runs), runs.blocks[..., 0, 0].size
    logs = blocks.sum(2)
    if not np.isfinite(logs).any(0).all():
        return math.nan, math.inf

    def averaged(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = logsumexp(logs, 0) - math.log(count)
        variance = np.exp(logs - mean).var(0, ddof=1) / count
        return mean + variance / 2, variance

    # Trials are independent, so each is averaged alone. So, nearly, are a long trial's blocks.
    with np.errstate(invalid="ignore"):
        noisy = (logs.var(0) > _AVERAGED) & np.isfinite(blocks).all((0, 2))
        mean, variance = np.where(noisy, np.sum(averaged(blocks), -1), averaged(logs)).sum(1)
    return float(runs.rest[0] + mean), math.sqrt(variance)
