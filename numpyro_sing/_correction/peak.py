"""Moving from the peak of the bound to that of the exact density, by regression.

The density is estimated at points spread about a centre, and the summit of a surface through them
is the next centre. Once that stays put, points are added until the surface is precise enough. The
more noise, the wider they are spread: a long series has a noisy filter, but also a narrow
posterior, over which the surrogate's error hardly bends.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from .._hyper import Tilt
from .._particles import Spread, Wishes, num_terms, spread_of
from .density import Density, Frame, new_seed
from .pilot import Pilot, quieten, replicate
from .summit import find_summit, frame_from, num_nodes
from .surface import Surface, design, least_points, misleads, regress

_ROUNDS = 32
_WORK, _MOST_POINTS = 2e9, 4096  # for the points about one centre
_ALL_WORK = 3 * _WORK  # for all centres; a search that has not ended by then is wandering
_FINITE = 0.75  # the share of the points that must be, or the surface would lean to one side
# The spread of the points, in standard deviations. That of sampled sites spans their posterior.
_NARROWEST, _NARROW, _WIDE = 0.25, 0.5, 1.3
_FEW_AXES = 3  # up to which that spread biases a peak by less than its noise
_STAYS, _STRETCH = 0.7, 2.0  # of that spread and of the frame, by which a centre may change
_SHIFT_AIM, _MOST_SHIFT = 0.045, 0.12  # the error of the peak, in its standard errors
_BEND_AIM, _MOST_BEND = 0.07, 0.2  # of the curvature; a standard error's is half as much
_FALL = 3.0  # nats for each unit of that spread; slower than any normal tail out there
_WALL = 2.0  # nats of misfit; some points then lie past a cliff, and more would not help
_ALIKE = 1.5  # a ratio of residuals up to which two surfaces fit about as well
_MOST_MISFIT = 0.3  # nats, of a surface that stands in for the density


class Peak(NamedTuple):
    density: Density
    tilt: Tilt  # with the surrogate, the surface
    frame: Frame
    information: np.ndarray  # of the ``param`` coordinates
    level_error: float  # of the surface at the centre, in nats
    spread: Spread
    failure: str | None
    has_surrogate: bool  # if not, the surface is the tilt alone

    def smooth(self, positions: np.ndarray, differenced: bool = False) -> np.ndarray:
        """The surface. Where the regression had no points, it only falls."""
        tilt, offsets = self.tilt, positions - self.tilt.centre
        length = np.maximum(np.linalg.norm(offsets @ tilt.whiten.T, axis=1), tilt.radius)
        inside = tilt.centre + offsets * (tilt.radius / length)[:, None]
        base = self.density.surrogate(inside, differenced) if self.has_surrogate else 0.0
        return base + np.asarray(tilt(inside)[0]) - _FALL * (length - tilt.radius)


def is_affordable(cost: float, sampled: np.ndarray) -> bool:
    differences = min(2 * num_terms(int(np.sum(~sampled))), 4 * len(sampled) + 1) * num_nodes(
        sampled
    )
    return cost * (2 * least_points(len(sampled)) + differences / 4) <= _WORK


class _Errors(NamedTuple):
    shift: float
    bend: float
    level: float
    misfit: float  # what the surface leaves unexplained beyond the noise

    @classmethod
    def of(cls, surface: Surface, variance: float, width: float, dim: int, off: float) -> _Errors:
        """``variance`` is that of one point, and the summit is ``off`` the centre, in widths."""
        margin = 1 + 3 * math.sqrt(2 / surface.freedom)  # for the noise of both variances
        misfit = math.sqrt(max(surface.residual**2 - margin * variance, 0.0))
        bend = math.sqrt(2) * surface.error / width**2
        return cls(
            surface.error * math.hypot(1, off) / width,
            bend * (1 + dim * bend),
            math.hypot(surface.error * math.sqrt((1 + off**2) ** 2 + dim / 2), misfit / 2),
            misfit,
        )


def _failure(errors: _Errors, sampled: np.ndarray, width: float) -> str | None:
    shift = math.hypot(errors.shift, errors.misfit / width / math.sqrt(len(sampled)))
    if sampled.any() and errors.misfit > _MOST_MISFIT:
        return "The estimates of the likelihood are noisy, and no smooth surface fits them."
    if shift > _MOST_SHIFT or errors.bend > _MOST_BEND:
        return (
            f"The noise of the likelihood leaves its peak in doubt by {shift:.2f} standard errors, "
            f"and those by {errors.bend / 2:.0%}."
        )
    return None


def _most_points(cost: float) -> float:
    return min(_WORK / cost, _MOST_POINTS)


def _width(noise: float, sampled: np.ndarray, cost: float, has_surrogate: bool) -> float:
    """Cubic terms tilt a regression by the points' squared distance, which grows with each axis.

    So more axes get closer points, and so does a regression in which no surrogate takes up those
    terms; as long as half the budget can still tell the curvature.
    """
    if sampled.any():
        return max(_WIDE, noise)
    usual = max(min(_NARROW + noise, _WIDE), noise)
    wanted = usual * math.sqrt(_FEW_AXES / len(sampled)) if has_surrogate else _NARROWEST
    affordable = math.sqrt(2 * noise / _BEND_AIM / math.sqrt(_most_points(cost) / 2))
    return min(usual, max(wanted, affordable))


def locate(
    density: Density,
    pilot: Pilot,
    frame: Frame,
    sampled: np.ndarray,
    reach: np.ndarray,
    wishes: Wishes,
    random: np.random.Generator,
) -> Peak | None:
    """From a ``pilot`` at the centre of ``frame``. ``None`` if the estimates are not finite."""
    dim, narrowing, peak, has_surrogate = len(sampled), 1.0, None, True
    site: Frame | None = None
    spent = 0.0
    for _ in range(_ROUNDS):
        if spent > _ALL_WORK:
            break
        if site is None:
            repeats = 2 * math.ceil(pilot.estimator.tuning.repeats / 2)
            density = density._replace(estimator=pilot.estimator.tuned(repeats=repeats))
            noise = math.sqrt(min(pilot.spread.variance, 1e6) / repeats)
            width = narrowing * _width(noise, sampled, density.estimator.cost, has_surrogate)
            site, count = Frame(frame.centre, width * frame.root), least_points(dim)
            z, logs, surrogates, blocks = np.zeros((0, dim)), np.zeros(0), np.zeros(0), []
        runs = density.run(site.at(more := design(count, dim, random)), new_seed(random))
        spent += count * density.estimator.cost
        estimates = runs.log_densities
        finite = np.isfinite(estimates) & (np.isfinite(runs.surrogate) | (not has_surrogate))
        if finite.mean() < _FINITE:  # the model is not finite that far out
            site, narrowing = None, narrowing / 2
            continue
        z, logs = np.concatenate([z, more[finite]]), np.append(logs, estimates[finite])
        surrogates = np.append(surrogates, runs.surrogate[finite])
        blocks.append(runs.blocks[finite])
        if has_surrogate and misleads(site, z, logs, surrogates):
            site, has_surrogate = None, False
            continue
        surface = regress(site, z, logs - surrogates if has_surrogate else logs)
        spread = spread_of(np.concatenate(blocks))

        peak = Peak(
            density, surface.tilt, frame, np.zeros((0, 0)), math.inf, spread, None, has_surrogate
        )
        trust = width * (math.sqrt(dim) + 1)
        guide = peak
        # Sampled sites need only a place for the next points, which a quadratic gives for nothing.
        if sampled.all() and (alone := regress(site, z, logs)).residual < _ALIKE * surface.residual:
            guide = peak._replace(tilt=alone.tilt, has_surrogate=False)
        smooth = functools.partial(guide.smooth, differenced=True)
        found_frame, information = find_summit(
            smooth, Frame(site.centre, site.root / width), sampled, trust, random
        )
        covariance = found_frame.root @ found_frame.root.T
        frame = (
            found_frame
            if np.all(np.diag(covariance) < reach**2)
            else frame_from(found_frame.centre, np.linalg.inv(covariance), sampled, reach)
        )
        off, stretches = (
            site.distance(frame.centre),
            width * np.linalg.svd(site.whiten @ frame.root)[1],
        )
        errors = _Errors.of(surface, spread.variance / repeats, width, dim, off)
        peak = peak._replace(frame=frame, information=information, level_error=errors.level)
        peak = peak._replace(failure="The peak did not stay put from one regression to the next.")

        rough = errors.misfit > _SHIFT_AIM * width * math.sqrt(dim) and not sampled.any()
        doubt = dim * errors.shift**2 / width**2
        stays = off**2 <= _STAYS**2 + doubt and np.all(np.abs(np.log(stretches)) < np.log(_STRETCH))
        room = _most_points(density.estimator.cost) - len(z)
        if not stays and errors.bend > _MOST_BEND and errors.misfit < _WALL and room >= 2 * len(z):
            count = len(z)  # a move on so noisy a curvature would only wander
        elif not stays:
            centre = density.values(frame.centre[None])[0]
            pilot = replicate(density.moved(frame, random, smooth=True).estimator, centre, random)
            site, pilot = None, quieten(pilot, centre, wishes._replace(weighted=True), random)
        elif rough and width > 1.5 * max(_NARROWEST, noise):
            site, narrowing = None, narrowing / 2
        else:
            peak = peak._replace(failure=_failure(errors, sampled, width))
            excess = max(errors.shift / _SHIFT_AIM, errors.bend / _BEND_AIM)
            if excess <= 1 or room < least_points(dim):
                break
            wanted = min(1.2 * surface.freedom * (excess**2 - 1), 4 * len(z), room)
            count = least_points(dim) * math.ceil(wanted / least_points(dim))
    return peak
