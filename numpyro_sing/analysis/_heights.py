"""The greatest log-likelihood on a slice: by the bound, or by the estimator that corrected it."""

from __future__ import annotations

import dataclasses
import math
from typing import Protocol

import numpy as np
from scipy.special import logsumexp, softmax

from .._correction import Density, Frame, Height, Nodes, estimated_height, estimator_for, integrated
from .._fit import Fit
from .._hyper import MARGINAL_LIMIT, Collapsed, Point
from .._jax import generator
from .._model import per_coordinate
from ._ascent import ascend, by_strides, off_plateaus
from ._slices import Slice
from ._standard_errors import Curvature

_TOLERANCE = 1e-8  # nats, for chains whose gradient is followed but not differenced
_WIDE = 0.25  # a standard error, or a move, of a bounded coordinate that may end on a plateau
_ROUNDS = 6  # of ascents, between which nodes move and plateaus are left
_SETTLED = 1e-3  # nats, of a round that need not be followed by another
# In reaches: how far a linearisation serves, and how far its passes can carry it at once.
_NEAR, _LEG, _MOST_LEGS = 0.25, 1.0, 16
_STREAM = 7  # of the fit's key; every slice gets the same numbers, so that their noise cancels


@dataclasses.dataclass(frozen=True)
class Peak:
    """The fit's position, and a Gaussian about it in all coordinates."""

    fit: Fit
    position: np.ndarray
    curvature: np.ndarray  # bounded away from zero
    sampled: np.ndarray

    @classmethod
    def of(cls, fit: Fit, own: Curvature) -> Peak:
        sampled, posterior = per_coordinate(fit.state.structure, "sampled"), fit.state.posterior
        if sampled.sum() > MARGINAL_LIMIT:
            raise ValueError(
                f"There is no profile, because {sampled.sum()} sampled values are too many to "
                "integrate out. Give the site a prior."
            )
        reach = Collapsed(fit.problem, fit.state.centred).reach(own.position)[~sampled]
        information = own.information
        if len(information) > len(reach):
            information = information[np.ix_(~sampled, ~sampled)]
        # In units of the reach, where a direction without curvature gets that of a short step.
        sizes, turn = np.linalg.eigh(information * np.outer(reach, reach))
        curvature = np.zeros((len(sampled),) * 2)
        curvature[np.ix_(~sampled, ~sampled)] = (
            (turn * np.maximum(sizes, 1.0)) @ turn.T / np.outer(reach, reach)
        )
        if sampled.any():
            if posterior is None:
                raise ValueError(
                    "There is no profile, because the sampled sites have no posterior yet. Go on "
                    "from init_state=result.state."
                )
            whiten = np.linalg.inv(np.asarray(posterior.scale_tril))
            curvature[np.ix_(sampled, sampled)] = whiten.T @ whiten
        return cls(fit, own.position, curvature, sampled)

    def reach(self, position: np.ndarray) -> np.ndarray:
        return Collapsed(self.fit.problem, self.fit.state.centred).reach(position)

    def curvature_on(self, own: Slice) -> np.ndarray:
        moves = own.place(own.own(own.base))[1]
        return moves.T @ self.curvature @ moves

    def doubtful(self, own: Slice, coordinates: np.ndarray) -> np.ndarray:
        """Flags for the coordinates of a slice that may lie on a plateau."""
        errors = np.sqrt(np.diag(np.linalg.inv(self.curvature)))
        far = np.maximum(own.own(errors), np.abs(coordinates - own.own(self.position))) > _WIDE
        return far & own.own(per_coordinate(self.fit.state.structure, "bounded") & ~self.sampled)


class Heights(Protocol):
    def rough(self, position: np.ndarray) -> float:
        """A cheap log density, by which to choose between starts."""

    def on(self, own: Slice) -> Height:
        """From the slice's base."""


class _Walk:
    """The bound on one slice. Each ascent's chains start from those of the best point so far."""

    def __init__(self, fit: Fit, own: Slice) -> None:
        self.collapsed = Collapsed(fit.problem, fit.state.centred, effects=fit.effects)
        self.chains, self.own, self.best = fit.chains, own, -math.inf

    def _at(self, position: np.ndarray, gradient: bool) -> Point:
        point = self.collapsed.at(position, self.chains, _TOLERANCE, gradient=gradient)
        if math.inf > point.value > self.best:
            self.collapsed, self.best = self.collapsed.from_point(point), point.value
            self.chains = point.solution.chains
        return point

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        found = np.array([self._at(own, False).value for own in self.own.chart(coordinates)])
        return np.where(np.isfinite(found), found, -np.inf)

    def marginal(self, nodes: Nodes, centre: np.ndarray) -> tuple[float, np.ndarray]:
        """The log of the integral over the ``nodes``, up to a constant, and its gradient."""
        values, slopes = np.zeros(len(nodes.z)), np.zeros((len(nodes.z), len(centre)))
        for i, (position, moves) in enumerate(map(self.own.place, nodes.about(centre))):
            point = self._at(position, True)
            values[i], slopes[i] = point.value, np.asarray(point.gradient) @ moves
        logs = nodes.log_weights(np.where(np.isfinite(slopes).all(1), values, np.nan))
        if not (finite := np.isfinite(logs)).any():
            return -math.inf, np.zeros(len(centre))
        return float(logsumexp(logs)), softmax(logs[finite]) @ slopes[finite]


@dataclasses.dataclass(frozen=True)
class ByBound:
    """The collapsed bound, which is the log-likelihood of a linear Gaussian model."""

    peak: Peak

    def rough(self, position: np.ndarray) -> float:
        fit = self.peak.fit
        collapsed = Collapsed(fit.problem, fit.state.centred, effects=fit.effects)
        return collapsed.at(position, fit.chains, _SETTLED, gradient=False).value

    def on(self, own: Slice) -> Height:
        peak, point, walk = self.peak, own.own(own.base), _Walk(self.peak.fit, own)
        sampled, curvature = own.own(peak.sampled), peak.curvature_on(own)
        free, random = np.eye(len(point))[:, ~sampled], generator(peak.fit.state.rng_key, _STREAM)
        root = np.linalg.cholesky(np.linalg.inv(curvature[np.ix_(sampled, sampled)]))
        nodes, reach = Nodes.of(np.eye(len(point))[:, sampled] @ root, random), peak.reach(own.base)

        def marginal(shift: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = walk.marginal(nodes, point + free @ shift)
            return value, slope @ free

        def level(coordinates: np.ndarray) -> float:
            return float(logsumexp(nodes.log_weights(walk.values(nodes.about(coordinates)))))

        for _ in range(_ROUNDS):
            nodes, point = nodes.centred(walk.values, point)
            before, guess = level(point), free.T @ curvature @ free
            shift, value, is_peak = ascend(marginal, 0 * point @ free, guess, own.own(reach) @ free)
            if not np.isfinite(value):
                return Height(point, -math.inf)
            top = point + free @ shift
            doubtful = peak.doubtful(own, top)
            point = off_plateaus(level, by_strides(level, top, doubtful), doubtful)
            gain = 0.0 if point is top else level(point) - value
            # Nodes that were centred for other values of the ``param`` sites have to follow them.
            if gain < _SETTLED and not (sampled.any() and value - before > math.sqrt(_SETTLED)):
                break
        else:
            is_peak = False
        found = Height(point, value + gain)
        if sampled.any():
            found = integrated(walk.values, Frame(point, nodes.root), random)
        return found if is_peak else found._replace(doubt="the other sites did not converge")


class _Follower:
    """An estimator whose linearisation is carried along, as it misleads far from where it began."""

    def __init__(self, peak: Peak, density: Density) -> None:
        self.peak, self.density, self.position = peak, density, peak.position
        self.random = generator(peak.fit.state.rng_key, _STREAM)

    def near(self, position: np.ndarray) -> Density:
        distance = np.max(np.abs(position - self.position) / self.peak.reach(position))
        if distance > _NEAR:
            count = min(math.ceil(distance / _LEG), _MOST_LEGS)
            for centre in np.linspace(self.position, position, count + 1)[1:]:
                frame = Frame(centre, np.zeros((len(centre), 0)))
                self.density, self.position = self.density.moved(frame, self.random), centre
        return self.density

    def surrogate(self, position: np.ndarray) -> float:
        return float(self.near(position).surrogate(position[None])[0])


@dataclasses.dataclass(frozen=True)
class ByEstimator:
    """The unbiased estimates of the likelihood with which the fit was corrected."""

    peak: Peak
    density: Density

    def rough(self, position: np.ndarray) -> float:
        return _Follower(self.peak, self.density).surrogate(position)

    def on(self, own: Slice) -> Height:
        peak, start, follower = self.peak, own.own(own.base), _Follower(self.peak, self.density)
        start = off_plateaus(
            lambda at: follower.surrogate(own.place(at)[0]), start, peak.doubtful(own, start)
        )
        return estimated_height(
            follower.near(own.place(start)[0]),
            own.chart,
            start,
            peak.curvature_on(own),
            own.own(peak.sampled),
            own.own(peak.reach(own.base)),
            generator(peak.fit.state.rng_key, _STREAM),
        )


def heights_of(peak: Peak) -> Heights:
    """By whatever placed the fit's ``param`` sites."""
    fit, own = peak.fit, peak.fit.correction
    if fit.state.structure.exact or own.tuning is None or own.information is None:
        return ByBound(peak)
    estimator = estimator_for(fit.problem, own.tuning, own.reference, fit.state.chains)
    return ByEstimator(peak, Density(estimator, fit.state.centred))
