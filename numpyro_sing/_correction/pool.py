"""The runs that weighed the hyperparameters, which are kept for the paths that they left."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._particles import Reference, Runs, Tuning, Wishes, join_runs
from .density import Density, Frame, new_seed
from .pilot import quieten, replicate

_FAR = 1.0  # standard deviations, by which a batch's centre may be off the estimator's


class Round(NamedTuple):
    """All that it takes to make some runs again."""

    tuning: Tuning
    reference: Reference | None
    positions: np.ndarray
    seed: int


class Pool(NamedTuple):
    rounds: tuple[Round, ...]
    runs: Runs  # of all the rounds, in order

    @classmethod
    def of(cls, each: Sequence[tuple[Round, Runs]]) -> Pool:
        """Only the sum of each run's estimates is kept, as rounds may differ in their repeats."""
        runs = [r._replace(blocks=np.zeros((len(r.rest), 1, 1, 1)), rest=r.totals) for _, r in each]
        return cls(tuple(own for own, _ in each), join_runs(runs))


def run_round(
    density: Density, positions: np.ndarray, random: np.random.Generator
) -> tuple[Round, Runs]:
    estimator, seed = density.estimator, new_seed(random)
    return Round(estimator.tuning, estimator.reference, positions, seed), density.run(
        positions, seed
    )


class Trail:
    """The exact log density for one sampler. It follows that sampler's batches, and keeps them."""

    def __init__(
        self, density: Density, frame: Frame, wishes: Wishes, random: np.random.Generator
    ) -> None:
        self.density, self._frame, self._wishes, self._random = density, frame, wishes, random
        self.done: list[tuple[Round, Runs]] = []

    def _move_to(self, centre: np.ndarray) -> None:
        self._frame = self._frame._replace(centre=centre)
        moved, values = (
            self.density.moved(self._frame, self._random),
            self.density.values(centre[None])[0],
        )
        pilot = quieten(
            replicate(moved.estimator, values, self._random), values, self._wishes, self._random
        )
        self.density = moved._replace(estimator=pilot.estimator)

    def pool_of(self, method: str, count: int) -> Pool | None:
        """The runs behind ``count`` draws: the first of importance sampling, or MCMC's last."""
        if not (count and self.done):
            return None
        first = np.cumsum([len(runs.rest) for _, runs in self.done]).searchsorted(count) + 1
        return Pool.of(self.done[-1:] if method == "mcmc" else self.done[:first])

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        centre, dim = np.median(positions, 0), self._frame.root.shape[1]
        if self._frame.distance(centre) > _FAR + math.sqrt(dim / len(positions)):
            self._move_to(centre)
        self.done.append(run_round(self.density, positions, self._random))
        return self.done[-1][1].totals
