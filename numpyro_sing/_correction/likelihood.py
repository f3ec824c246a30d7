"""The likelihood's peak over a slice of the hyperparameters, with sampled sites integrated out.

A slice has coordinates of its own, and a *chart* that turns ``(n, k)`` of them into positions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model import Values
from .._particles import Wishes, join_runs, pooled
from .density import Density, Frame, new_seed
from .importance import importance_sample, tempered
from .mixture import weighted_moments
from .peak import locate
from .pilot import Pilot, collapse, more_runs, quieten, replicate
from .summit import Smooth, frame_from, num_nodes
from .surface import design

Chart = Callable[[np.ndarray], np.ndarray]

_AIM = 0.02  # nats, which move the end of a 95% interval by a hundredth of a standard error
_MOST_VARIANCE = 1.5  # of a log estimate; past it, a surface is integrated in place of the runs
_WIDER = 1.2  # the spread of nodes than that of their posterior, to reach a skewed tail
_RECENTRINGS = 8  # each can move the nodes by a standard deviation or two
_CENTRED = 0.15  # standard deviations; nodes that move by less give the same integral


class Height(NamedTuple):
    """The log-likelihood at the best ``coordinates``, of which sampled ones are at their mean."""

    coordinates: np.ndarray
    value: float
    error: float = 0.0  # by Monte Carlo
    doubt: str | None = None  # why it may be wrong by more than that


class Nodes(NamedTuple):
    """Points for an integral over the sampled coordinates, along the columns of ``root``."""

    root: np.ndarray
    z: np.ndarray

    @classmethod
    def of(cls, root: np.ndarray, random: np.random.Generator) -> Nodes:
        if not (dim := root.shape[1]):
            return cls(root, np.zeros((1, 0)))
        return cls(root, _WIDER * design(num_nodes(np.ones(dim, bool)), dim, random))

    def about(self, centre: np.ndarray) -> np.ndarray:
        return Frame(centre, self.root).at(self.z)

    def log_weights(self, values: np.ndarray) -> np.ndarray:
        """From the log density at the nodes. They sum to its integral, up to a constant factor."""
        heights = 0.5 * np.sum((self.z / _WIDER) ** 2, 1)
        return np.where(np.isfinite(values), values + heights, -np.inf)

    def centred(self, smooth: Smooth, centre: np.ndarray) -> tuple[Nodes, np.ndarray]:
        """With the posterior's spread, and its mean."""
        own = self
        for _ in range(_RECENTRINGS if self.root.size else 0):
            weights, far = tempered(own.log_weights(smooth(own.about(centre))), len(own.z) / 4)
            mean, covariance = weighted_moments(own.z, weights)
            doubt = min(1.0, len(mean) * np.sum(weights**2))
            turn = np.linalg.cholesky(covariance + doubt * (np.eye(len(mean)) - covariance))
            centre, own = centre + own.root @ mean, own._replace(root=own.root @ turn)
            if not far and np.abs([mean, np.diag(turn) - 1]).max() < _CENTRED:
                break
        return own, centre


def integrated(
    log_density: Smooth, frame: Frame, random: np.random.Generator, noise: float = 0.0
) -> Height:
    """Over the columns of the ``frame``, which move only sampled coordinates."""
    found = importance_sample(
        lambda z: log_density(frame.at(z)), frame.root.shape[1], random, noise
    )
    if not np.isfinite(found.evidence):
        return Height(frame.centre, -math.inf)
    volume = np.linalg.slogdet(frame.root[frame.root.any(1)])[1]
    doubt = None if found.reliable else "the weights of the sampled sites are too uneven"
    return Height(frame.at(found.moments()[0]), found.evidence + volume, found.error, doubt)


def _on_chart(density: Density, chart: Chart) -> Density:
    class Charted(Density):
        def values(self, positions: np.ndarray) -> tuple[Values, np.ndarray]:
            return super().values(chart(positions))

    return Charted(*density)


def _pilot_at(density: Density, frame: Frame, wishes: Wishes, random: np.random.Generator) -> Pilot:
    centre = density.values(frame.centre[None])[0]
    pilot = replicate(density.moved(frame, random).estimator, centre, random)
    return quieten(pilot, centre, wishes, random)


def estimated_height(
    density: Density,
    chart: Chart,
    start: np.ndarray,
    curvature: np.ndarray,
    sampled: np.ndarray,
    reach: np.ndarray,
    random: np.random.Generator,
) -> Height:
    """Locates the peak as the correction does, and runs the estimator there.

    The last arrays are in the coordinates of the ``chart``, and the ``curvature`` is a guess.
    """
    density, frame = _on_chart(density, chart), frame_from(start, curvature, sampled, reach)
    wishes = Wishes(density.estimator.tuning.particles, bool(sampled.any()))
    pilot, peak = _pilot_at(density, frame, wishes, random), None
    if not np.isfinite(pilot.runs.totals).any():
        return Height(start, -math.inf)
    if len(start):
        if (peak := locate(density, pilot, frame, sampled, reach, wishes, random)) is None:
            return Height(start, -math.inf)
        frame = peak.frame
        pilot = _pilot_at(peak.density, frame, wishes, random)
    density = density._replace(estimator=pilot.estimator)
    doubt = collapse(pilot.estimator, pilot.spread)
    if peak is not None and peak.failure and not sampled.all():
        doubt = doubt or "the noise of the filter hides the best values of the other sites"

    if peak is None or not sampled.any():
        runs = pilot.runs
        if count := more_runs(pilot, _AIM):
            centre, single = density.values(frame.centre[None])[0], pilot.estimator.tuned(repeats=1)
            runs = join_runs([runs, single.run(centre, count, new_seed(random))])
        value, error = pooled(runs)
        return Height(frame.centre, value if np.isfinite(value) else -math.inf, error, doubt)
    frame = frame._replace(root=frame.root[:, sampled])
    if pilot.variance > _MOST_VARIANCE:
        found = integrated(peak.smooth, frame, random)
        found = found._replace(error=math.hypot(found.error, peak.level_error))
    else:
        noise = math.sqrt(pilot.variance)
        found = integrated(
            lambda at: density.run(at, new_seed(random)).totals, frame, random, noise
        )
    return found._replace(doubt=doubt or found.doubt)
