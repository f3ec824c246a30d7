"""From the optimum of the bound to the exact estimates, or to a warning that they are not."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._hyper import (
    MARGINAL_LIMIT,
    NEWTON_LIMIT,
    TIGHT,
    Collapsed,
    Exact,
    Peak,
    Point,
    Progress,
    Summit,
    can_search_over,
    find_peak,
    infer_posterior,
    maximise_marginal,
    round_size,
)
from .._jax import generator, small_algebra
from .._model import per_coordinate, support_hint
from .._particles import LARGE_WORK, Pilot, Setting, bound_of, obstacle, visits_rivals, work
from .._warnings import ApproximationWarning, warn
from .state import Correction

# A bound within g nats of the likelihood has moved estimates by about √g / 2 standard deviations.
# A gap cannot be negative, so where it is negligible it is level too, and the peak stays.
_TIGHT, _NEGLIGIBLE = 0.25, 0.04
_NEAR = 0.5  # a gap under which the bound proposes as well as a surface would
_MAX_ERROR = 0.2  # standard deviations, of a peak that is located by regression
_MAX_NOISE = 1.2  # of a log estimate; past it importance sampling needs over four times the draws
_MAX_MISFIT = 0.15  # nats, of a quadratic gap that stands in for the estimates
_CHEAP_RUN = 3e5  # work at which a thousand runs take some fifteen seconds
_ROUND_WORK = 5e8  # the most that one round of the regression may cost
_EFFECT_RUNS = 128  # in a round with random effects, each of which is a mean of several already
_GP_POINTS = 2000  # with more, weights on whole paths under a GP drift always collapse
# In standard deviations: a surface that stands in for the estimates must span the posterior.
_SURFACE_WIDTH, _PEAK_WIDTH = 1.5, 0.5
_MUCH_DATA = 5000  # readings, with which the gap is quadratic over so wide a span too


class Corrector:
    """Works on a run that has converged. ``method`` is that of ``SING(posterior=...)``."""

    def __init__(
        self, run: Progress, method: str | None, particles: int | None, tied: dict[str, np.ndarray]
    ) -> None:
        self.run, self.method, self.particles, self.tied = run, method, particles, tied
        self.structure, self.random = run.state.structure, generator(run.state.rng_key, 5)
        self.collapsed = Collapsed(run.problem, run.state.centred, effects=run.state.effects)
        self.modes_answered = False
        self.summit: Summit | None = None  # of the bound, for ``param`` sites beside sampled ones

    @small_algebra()
    def __call__(self) -> Correction:
        structure, learner = self.structure, self.run.learner
        if structure.exact:
            found = self.uncorrected()
            error = found.error if structure.sampled else 0.0
            return found._replace(error=error, gap=0.0, corrected=True)
        if self.particles == 0:
            return self.uncorrected()._replace(error=None)
        if any(path.gp for path in structure.paths) and structure.points > _GP_POINTS:
            return self._approximate(obstacle(structure), None)

        self.run.bar.set_description("Correcting")
        fixed = obstacle(structure) if any(path.gp for path in structure.paths) else None
        if (self.run.slack or structure.effects) and obstacle(
            structure
        ):  # whole paths cannot serve
            return self._approximate(obstacle(structure), None)
        if structure.minibatch is not None:
            fixed = "the trials come in minibatches"
        elif learner.guide is not None:
            fixed = "a guide holds the sampled sites"
        elif structure.num_coordinates > NEWTON_LIMIT and not learner.has_curvature:
            fixed = f"its {structure.num_coordinates} hyperparameters are learned by EM"
        repeated, modes = bool(structure.hypers) and not fixed, any(map(np.any, self.tied.values()))
        setting = self._setting()
        pilot = Pilot(
            self.run.problem, setting, self.particles, self.random, repeated=repeated, modes=modes
        )
        if pilot.trouble is not None:
            return self._approximate(pilot.trouble, None)
        if repeated and round_size(structure.num_coordinates) * pilot.cost > _ROUND_WORK:
            fixed = f"correcting {structure.num_coordinates} hyperparameters would cost too much"
        if fixed:
            return self._approximate(fixed, pilot)
        found = self._corrected(pilot)
        self.modes_answered = modes and found.corrected and visits_rivals(pilot, self.tied)
        return found

    @property
    def can_wait(self) -> bool:
        """Whether it is costly, and changes nothing that a run returns until that is asked for."""
        structure = self.structure
        alone = structure.mesh is None or not structure.mesh.is_multi_process
        plain = not (
            structure.valued or structure.minibatch or structure.gaussian or obstacle(structure)
        )
        return plain and alone and self.particles is None and work(structure) > LARGE_WORK

    def _tick(self) -> None:
        self.run.bar.update(0)

    def _gap(self, pilot: Pilot) -> tuple[float, float]:
        """With its error; for a minibatch, scaled up from its trials to all."""
        gap = pilot.spread.estimate - bound_of(self.run.problem, *pilot.setting)
        gap = gap if self.run.slack else max(gap, 0.0)  # with slack, the ELBO is no bound
        return self.structure.weight * gap, self.structure.weight * pilot.spread.error

    def _peak_of_bound(self, free: np.ndarray) -> tuple[Point, np.ndarray]:
        learner, state = self.run.learner, self.run.state
        if self.summit is None:
            mode = self.collapsed.at(learner.position(state), state.chains, TIGHT)
            if not self._is_mixed():
                return mode, learner.curvature(self.collapsed, mode, state, free)
            whole = learner.curvature(self.collapsed, mode, state, np.ones(len(free), bool))
            self.summit = maximise_marginal(self.collapsed, mode, whole)
            self.collapsed = self.collapsed.from_point(self.summit.point)
            self.run.state = learner.placed(self.run.problem, state, self.summit.point)
        return self.summit.point, self.summit.curvature[np.ix_(free, free)]

    def _is_mixed(self) -> bool:
        """Whether ``param`` sites stand beside sampled ones that can be integrated out."""
        count = sum(hyper.size for hyper in self.structure.sampled)
        mixed = 0 < count < self.structure.num_coordinates and self.run.learner.guide is None
        return mixed and count <= MARGINAL_LIMIT and can_search_over(self.structure)

    def _information(self, curvature: np.ndarray) -> list[list[float]] | None:
        """That of the ``param`` sites, from the curvature in all coordinates."""
        own = ~per_coordinate(self.structure, "sampled")
        if not 0 < own.sum() <= NEWTON_LIMIT:
            return None
        return np.linalg.inv(np.linalg.inv(curvature)[np.ix_(own, own)]).tolist()

    def _setting(self) -> Setting:
        """The bound's optimum, with any random effects integrated out."""
        if self._is_mixed():
            point = self._peak_of_bound(np.ones(self.structure.num_coordinates, bool))[0]
        elif self.structure.effects:
            point = self.collapsed.at(
                self.run.learner.position(self.run.state),
                self.run.state.chains,
                TIGHT,
                gradient=False,
            )
        else:
            return self.run.here()
        return point.values, point.solution

    def _sample(
        self, collapsed: Collapsed, mode: Point, curvature: np.ndarray, **exact: Any
    ) -> tuple[float, float | None]:
        self.run.bar.set_description("Sampling hyperparameters")
        random = generator(self.run.state.rng_key, 4)
        posterior, evidence, error = infer_posterior(
            collapsed, mode, curvature, self.method, random, self._tick, **exact
        )
        self.run.state = self.run.state.replace(posterior=posterior)
        self.run.rebase(-float(posterior.elbo))
        if not np.isfinite(error):
            return float(posterior.elbo if not np.isfinite(evidence) else evidence), None
        return float(evidence), float(error)

    def uncorrected(self) -> Correction:
        """With the bound for the likelihood."""
        if not self.structure.sampled or self.run.learner.guide is not None:
            return Correction(-self.run.losses[-1])
        free = per_coordinate(self.structure, "sampled")
        mode, curvature = self._peak_of_bound(free)
        information = None if self.summit is None else self._information(self.summit.curvature)
        return Correction(*self._sample(self.collapsed, mode, curvature), information=information)

    def _approximate(self, reason: str | None, pilot: Pilot | None) -> Correction:
        gap, error = None, 0.0
        if pilot is not None:
            if self._gap(pilot)[0] < 2 * _TIGHT:
                pilot.refine(0.1 * _TIGHT / self.structure.weight)
            gap, error = self._gap(pilot)
        if gap is None or self.run.slack or not gap + 2 * error <= _TIGHT:
            size = "could not be measured" if gap is None else f"is {gap:.3g} ± {error:.2g} nats"
            check = "Raise num_particles, or check" if "collapse" in str(reason) else "Check"
            names = ", ".join(repr(path.name) for path in self.structure.paths)
            warn(
                f"Site {names}: the fit is approximate, because {reason}. The gap between the "
                f"Gaussian bound and the likelihood {size}, so estimates may be biased and too "
                f"certain. {check} them against MCMC; num_particles=0 accepts the bound."
                + support_hint(self.structure),
                ApproximationWarning,
            )
        return self.uncorrected()._replace(error=None, gap=gap)

    def _corrected(self, pilot: Pilot) -> Correction:
        if not self.structure.hypers:
            spread = pilot.refine()
            return self._verdict(pilot, spread.estimate, spread.error, pilot.collapse())
        sampled, noise = per_coordinate(self.structure, "sampled"), math.sqrt(pilot.spread.variance)
        regressed = bool(sampled.any()) and (noise > _MAX_NOISE or pilot.cost > _CHEAP_RUN)
        exact = Exact(self.collapsed, pilot.estimator, self._tick)
        peak = self._exact_peak(pilot, exact, sampled, regressed)
        regressed = regressed and (peak.misfit <= _MAX_MISFIT or noise > _MAX_NOISE)
        trouble = None
        if (regressed or not sampled.all()) and not peak.error <= _MAX_ERROR:
            trouble = "the estimates are too noisy to locate the optimum"
            if peak.collapsed.tilt is None:
                return self._approximate("the weights collapse near the optimum", pilot)
        elif regressed and peak.misfit > _MAX_MISFIT:
            trouble = "the gap is noisy and far from quadratic"
        if sampled.any():
            found = self._sample_around(peak, pilot, None if regressed else exact, sampled, noise)
        else:
            found = self._move_to(peak, pilot)
        own = peak.collapsed.tilt is not None or self.summit is not None
        verdict = self._verdict(pilot, *found, trouble or pilot.collapse())
        return verdict._replace(information=self._information(peak.curvature) if own else None)

    def _exact_peak(self, pilot: Pilot, exact: Exact, sampled: np.ndarray, regressed: bool) -> Peak:
        noise = math.sqrt(pilot.spread.variance)
        mode, curvature = self._peak_of_bound(np.ones(len(sampled), bool))
        if self._gap(pilot)[0] < _NEGLIGIBLE and not sampled.all():
            pilot.refine(_NEGLIGIBLE / 4)
        gap, error = self._gap(pilot)
        error += 0.5 * abs(self.run.quadrature_error)  # which can hide a gap
        rough = sampled.all() and not regressed  # importance weights will do the rest
        if gap + 2 * error <= (_NEAR if rough else _NEGLIGIBLE) and not (
            regressed or self.run.slack
        ):
            return Peak(self.collapsed, mode, curvature, 0.0, math.inf)
        runs = int(_ROUND_WORK / 3 / pilot.cost) + 1
        runs = min(runs, _EFFECT_RUNS) if self.structure.effects else runs
        readings = sum(term.size for term in self.structure.terms if term.paths)
        wide = regressed or readings > _MUCH_DATA
        return find_peak(
            exact,
            mode,
            curvature,
            noise,
            self.random,
            last_runs=0 if rough else runs,
            least_width=_SURFACE_WIDTH if wide else _PEAK_WIDTH,
            marginal=self.summit is not None,
        )

    def _move_to(self, peak: Peak, pilot: Pilot) -> tuple[float, float]:
        """Make the peak the estimate. Returns the log-likelihood there, and its error."""
        run = self.run
        point = self.collapsed.from_point(peak.point).at(
            peak.point.position, peak.point.solution.chains, TIGHT
        )
        run.state = run.learner.placed(run.problem, run.state, point)
        run.rebase(-point.value)
        pilot.moved_to((point.values, point.solution))
        spread = pilot.refine()
        return spread.estimate, spread.error

    def _sample_around(
        self, peak: Peak, pilot: Pilot, exact: Exact | None, sampled: np.ndarray, noise: float
    ) -> tuple[float, float | None]:
        """Without ``exact``, the surface of the peak stands in for the estimates."""
        target = peak.collapsed, peak.point, peak.curvature[np.ix_(sampled, sampled)]
        evidence, error = self._sample(*target, exact=exact, noise=noise if exact else 0.0)
        posterior = self.run.state.posterior
        point = peak.collapsed.at(posterior.centre, posterior.chains, TIGHT, gradient=False)
        pilot.moved_to((point.values, point.solution))
        if exact is not None:
            return evidence, error
        spread = pilot.refine()  # the surface has the level of log estimates, which are too low
        plain = self.collapsed.at(point.position, point.solution.chains, TIGHT, gradient=False)
        evidence += self._gap(pilot)[0] - (point.value - plain.value)
        return evidence, None if error is None else math.hypot(error, spread.error)

    def _verdict(
        self, pilot: Pilot, evidence: float, error: float | None, trouble: str | None
    ) -> Correction:
        if trouble:
            warn(
                f"The correction is unreliable at the fitted hyperparameters: {trouble}. Raise "
                "num_particles, or check the estimates against MCMC."
                + support_hint(self.structure),
                ApproximationWarning,
            )
        gap = self._gap(pilot)[0]
        return Correction(
            float(evidence), error, gap if np.isfinite(gap) else None, True, pilot.for_draws()
        )
