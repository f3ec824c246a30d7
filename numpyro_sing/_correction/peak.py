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
from .surface import Surface, design, least_points, regress

_ROUNDS = 32
_WORK, _MOST_POINTS = 2e9, 4096  # for the points about one centre
_ALL_WORK = 3 * _WORK  # for all centres; a search that has not ended by then is wandering
_FINITE = 0.75  # the share of the points that must be, or the surface would lean to one side
# The spread of the points, in standard deviations. That of sampled sites spans their posterior.
_NARROWEST, _NARROW, _WIDE = 0.25, 0.5, 1.3
_FEW_AXES = 3  # up to which that spread biases a peak by less than its noise
_STAYS, _STRETCH = 0.7, 1.9  # of that spread and of the frame, by which a centre may change
_SHIFT_AIM, _MOST_SHIFT = 0.045, 0.12  # the error of the peak, in its standard errors
_BEND_AIM, _MOST_BEND = 0.07, 0.2  # of the curvature; a standard error's is half as much
_FALL = 3.0  # nats for each unit of that spread; slower than any normal tail out there
_WALL = 2.0  # nats of misfit; some points then lie past a cliff, and more would not help
_ALIKE = 1.5  # a ratio of residuals up to which two surfaces fit about as well
_NOISIER = 1.25  # the log of a mean of filters may be, than their variance over their number
_MOST_MISFIT = 0.3  # nats, of a surface that stands in for the density


class Peak(NamedTuple):
    density: Density
    tilt: Tilt  # with the surrogate, the surface
    has_surrogate: bool  # if not, the surface is the tilt alone
    frame: Frame
    spread: Spread
    information: np.ndarray = np.zeros((0, 0))  # of the ``param`` coordinates
    level_error: float = math.inf  # of the surface at the centre, in nats
    failure: str | None = "The peak did not stay put from one regression to the next."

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
    bias: float  # of the peak, from that; it grows as the square of the points' spread

    @classmethod
    def of(cls, surface: Surface, variance: float, width: float, dim: int, off: float) -> _Errors:
        """``variance`` is that of one point, and the summit is ``off`` the centre, in widths."""
        margin = _NOISIER + 3 * math.sqrt(2 / surface.freedom)  # for the noise of both variances
        misfit = math.sqrt(max(surface.residual**2 - margin * variance, surface.skew**2))
        bend = math.sqrt(2) * surface.error / width**2
        return cls(
            surface.error * math.hypot(1, off) / width,
            bend * (1 + dim * bend),
            math.hypot(surface.error * math.sqrt((1 + off**2) ** 2 + dim / 2), misfit / 2),
            misfit,
            misfit / width / math.sqrt(dim),
        )


def _failure(errors: _Errors, sampled: np.ndarray) -> str | None:
    shift = math.hypot(errors.shift, errors.bias)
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
    # The error of one bend at which that of the whole curvature, as in ``_Errors``, meets its aim.
    bend = 2 * _BEND_AIM / (1 + math.sqrt(1 + 4 * len(sampled) * _BEND_AIM))
    affordable = math.sqrt(2 * noise / bend / math.sqrt(_most_points(cost) / 2))
    return min(usual, max(wanted, affordable))


class _Points(NamedTuple):
    """The finite estimates about one centre, at ``site.at(z)``."""

    site: Frame  # a frame, stretched by the ``width``
    width: float
    z: np.ndarray
    logs: np.ndarray
    surrogates: np.ndarray
    passes: np.ndarray
    blocks: tuple[np.ndarray, ...] = ()

    @classmethod
    def about(cls, frame: Frame, width: float) -> _Points:
        site, none = Frame(frame.centre, width * frame.root), np.zeros(0)
        return cls(site, width, np.zeros((0, len(frame.centre))), none, none, none)

    def with_more(
        self, density: Density, count: int, has_surrogate: bool, random: np.random.Generator
    ) -> _Points | None:
        """``None`` if the model is not finite that far out."""
        z = design(count, self.z.shape[1], random)
        runs = density.run(self.site.at(z), new_seed(random))
        logs = runs.log_densities
        finite = np.isfinite(logs) & (np.isfinite(runs.surrogate) | (not has_surrogate))
        if finite.mean() < _FINITE:
            return None
        return self._replace(
            z=np.concatenate([self.z, z[finite]]),
            logs=np.append(self.logs, logs[finite]),
            surrogates=np.append(self.surrogates, runs.surrogate[finite]),
            passes=np.append(self.passes, runs.passes[finite]),
            blocks=(*self.blocks, runs.blocks[finite]),
        )

    def levelled(self, density: Density) -> tuple[_Points, Density]:
        """With one number of passes for every surrogate, now and later.

        A tilt that was fitted to one surrogate would give another the wrong curvature.
        """
        most, surrogates = int(self.passes.max()), self.surrogates.copy()
        density = density._replace(estimator=density.estimator.tuned(passes=most))
        if (short := self.passes < most).any():
            again = density.surrogate(self.site.at(self.z[short]))
            surrogates[short] = np.where(np.isfinite(again), again, surrogates[short])
        return self._replace(surrogates=surrogates, passes=np.full(len(self.z), most)), density


def _peak_of(
    points: _Points,
    density: Density,
    surface: Surface,
    alone: Surface,
    sampled: np.ndarray,
    reach: np.ndarray,
    random: np.random.Generator,
    products: bool,
) -> tuple[Peak, _Errors]:
    """The summit of a ``surface``, which may be the quadratic that fits the points ``alone``."""
    (site, width, *_), spread = points, spread_of(np.concatenate(points.blocks))
    frame, dim = Frame(site.centre, site.root / width), len(sampled)
    guiding = density._replace(estimator=density.estimator.tuned(smooth=False))
    peak = guide = Peak(guiding, surface.tilt, surface is not alone, frame, spread)
    # Sampled sites need only a place for the next points, which a quadratic gives for nothing.
    if sampled.all() and alone.residual < _ALIKE * surface.residual:
        guide = peak._replace(tilt=alone.tilt, has_surrogate=False)
    smooth = functools.partial(guide.smooth, differenced=True)
    trust = width * (math.sqrt(dim) + 1)
    frame, information = find_summit(smooth, frame, sampled, trust, reach, random, products)
    if not np.all(np.diag(covariance := frame.root @ frame.root.T) < reach**2):
        frame = frame_from(frame.centre, np.linalg.inv(covariance), sampled, reach)
    variance = spread.variance / density.estimator.tuning.repeats
    errors = _Errors.of(surface, variance, width, dim, site.distance(frame.centre))
    errors = errors if products else errors._replace(bend=0.0)
    return peak._replace(frame=frame, information=information, level_error=errors.level), errors


def _stays(points: _Points, frame: Frame, errors: _Errors) -> bool:
    """Whether the new ``frame`` is that of the points, within what their noise allows."""
    doubt = len(frame.centre) * (errors.shift / points.width) ** 2
    stretches = points.width * np.linalg.svd(points.site.whiten @ frame.root)[1]
    near = points.site.distance(frame.centre) ** 2 <= _STAYS**2 + doubt
    return near and bool(np.all(np.abs(np.log(stretches)) < np.log(_STRETCH)))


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
    bends = wishes.errors or bool(sampled.any())  # otherwise only the place of the peak matters
    points, peak, narrowing, has_surrogate, spent = None, None, 1.0, True, 0.0
    for _ in range(_ROUNDS):
        if spent > _ALL_WORK:
            break
        if points is None:
            repeats = 2 * math.ceil(pilot.estimator.tuning.repeats / 2)
            density = density._replace(
                estimator=pilot.estimator.tuned(repeats=repeats, smooth=True, passes=1)
            )
            noise = math.sqrt(min(pilot.spread.variance, 1e6) / repeats)
            width = narrowing * _width(noise, sampled, density.estimator.cost, has_surrogate)
            least = least_points(len(sampled), products := bends or not has_surrogate)
            points, count = _Points.about(frame, width), least
        spent += count * density.estimator.cost
        if (points := points.with_more(density, count, has_surrogate, random)) is None:
            narrowing /= 2
            continue
        surface = alone = regress(points.site, points.z, points.logs, products)
        if has_surrogate:
            points, density = (points, density) if sampled.all() else points.levelled(density)
            surface = regress(points.site, points.z, points.logs - points.surrogates, products)
            if alone.is_clearly_better_than(surface):
                points, has_surrogate = None, False
                continue
        peak, errors = _peak_of(points, density, surface, alone, sampled, reach, random, products)
        frame, done, stays = peak.frame, len(points.z), _stays(points, peak.frame, errors)
        room = _most_points(density.estimator.cost) - done
        rough = errors.bias > max(_SHIFT_AIM, errors.shift) and not sampled.any()
        if not stays and errors.bend > _MOST_BEND and errors.misfit < _WALL and room >= 2 * done:
            count = done  # a move on so noisy a curvature would only wander
        elif not stays:
            centre = density.values(frame.centre[None])[0]
            pilot = replicate(density.moved(frame, random).estimator, centre, random)
            pilot = quieten(pilot, centre, wishes._replace(weighted=True), random)
            points, narrowing = None, min(2 * narrowing, 1.0)
        elif rough and width > 1.5 * max(_NARROWEST, noise):
            points, narrowing = None, narrowing * max(math.sqrt(_SHIFT_AIM / errors.bias), 0.5)
        else:
            peak = peak._replace(failure=_failure(errors, sampled))
            excess = max(errors.shift / _SHIFT_AIM, errors.bend / _BEND_AIM)
            if excess <= 1 or room < least:
                break
            wanted = min(1.2 * surface.freedom * (excess**2 - 1), 4 * done, room)
            count = least * math.ceil(wanted / least)
    return peak
