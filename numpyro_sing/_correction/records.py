"""What the correction is given, and what it gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._hyper import Iterate, Learner, Point
from .._model import Problem, Values
from .._particles import Reference, Tuning
from .._paths import Solution
from .pool import Pool
from .posterior import Posterior
from .verdict import Verdict


class GaussianFit(NamedTuple):
    """Where the climb on the bound has ended."""

    problem: Problem
    learner: Learner
    state: Iterate
    values: Values  # with minibatches, these name one, and ``solution`` is of that
    solution: Solution
    loss: float
    converged: bool
    stalled: bool  # short of their optimum, but finite, so that the chains can guide a filter
    slack: bool  # the chains have noise that the model lacks, so that the ELBO is no bound
    tied: dict[str, np.ndarray]  # flags for the grid points where a distant path fits as well

    @property
    def has_ties(self) -> bool:
        return any(flags.any() for flags in self.tied.values())


class Request(NamedTuple):
    method: str | None  # SING's ``posterior``
    particles: int | None  # its ``num_particles``
    tick: Callable[[], object]  # shows that work goes on
    errors: bool = True  # whether standard errors are wanted


class Gap(NamedTuple):
    """The log-likelihood less the bound, in nats."""

    size: float
    error: float


class Correction(NamedTuple):
    """How the bound stands to the likelihood. ``None`` is for what is not known."""

    verdict: Verdict = Verdict("approximate", "the run did not finish")
    log_evidence: float | None = None
    error: float | None = None
    gap: float | None = None
    information: np.ndarray | None = None  # of the ``param`` sites, if not the bound's own
    tuning: Tuning | None = None  # of what draws exact paths, where the chains do not
    reference: Reference | None = None  # likewise; ``None`` for weights on whole paths
    pool: Pool | None = None  # one run for each draw of the posterior, or else all at the fit


class Corrected(NamedTuple):
    correction: Correction
    moved: Point | None  # the new estimate, if the ``param`` sites have one
    posterior: Posterior | None
    loss: float
    warnings: list[str]
