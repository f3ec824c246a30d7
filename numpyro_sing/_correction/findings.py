"""The estimates, from the bound or from a tuned estimator, with the checks that go with them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._bound import Chains
from .._hyper import TIGHT, Point, Tilt
from .._jax import generator
from .._model import Values
from .._particles import Spread, Wishes, as_repeats, join_runs, obstacle, pooled, spread_of
from .density import Density
from .estimators import Estimator
from .gaps import gap_from
from .modes import several_modes, visits_rivals
from .peak import Peak
from .pilot import Pilot, collapse, more_runs, repeats_for_draws, replicate
from .pool import Pool, Trail, run_round
from .posterior import Posterior, Target, posterior_of, sample, sampling_frame
from .records import Gap, GaussianFit, Request
from .start import Start, bound_of, first_estimator, fitted_lane, start_of
from .verdict import Checks

_EVIDENCE_ERROR = 0.04  # nats
_GAUSSIAN_ESS = 128  # of 256 draws, from which a Gaussian is as good as the posterior
_MOST_BEYOND = 0.01  # of the posterior, out past a surface; it could move a mean by 0.05 sd
_FLAT = 0.01, 2.0  # curvatures over a reach: the bound's that is none, and what noise can make
_MORE_PARTICLES = "Raise num_particles, or check the estimates against MCMC."


class Findings(NamedTuple):
    checks: Checks
    evidence: float
    error: float | None = None
    gap: Gap | None = None
    information: np.ndarray | None = None  # of the ``param`` sites, if not the bound's own
    moved: Point | None = None  # the new estimate, if the ``param`` sites have one
    posterior: Posterior | None = None
    estimator: Estimator | None = None  # that draws exact paths, where the chains do not
    pool: Pool | None = None


def _sampled(
    start: Start, target: Target, method: str | None, checks: Checks, random: np.random.Generator
) -> tuple[Findings, Point]:
    """Also the bound's optimum at the posterior mean."""
    sampling = sample(target, method, random)
    posterior, centre, evidence = posterior_of(target, sampling)
    if sampling.failure is not None:
        checks = checks.failing(sampling.failure)
    elif sampling.method == "gaussian" and checks.obstacle is None:
        if sampling.ess * math.exp(target.noise**2) < _GAUSSIAN_ESS:
            checks = checks._replace(
                obstacle="a Gaussian stands for the sampled sites", excused=True
            )
    error = float(sampling.found.error)
    found = Findings(checks, evidence, error if np.isfinite(error) else None, posterior=posterior)
    if start.is_marginal:
        covariance = np.linalg.inv(start.curvature)[np.ix_(~start.sampled, ~start.sampled)]
        found = found._replace(information=np.linalg.inv(covariance), moved=start.mode)
    return found, centre


def from_the_bound(
    fit: GaussianFit, request: Request, checks: Checks, start: Start | None = None
) -> Findings:
    """The bound stands for the likelihood, which it is for a linear Gaussian model."""
    structure, random, filters = fit.problem.structure, generator(fit.state.rng_key, 4), None
    if checks.obstacle is None and structure.effects and obstacle(structure) is None:
        filters = first_estimator(
            fit, Wishes()
        )  # no chain holds the effects, and this is exact too
    if not structure.sampled or fit.learner.guide is not None:
        filters = filters and filters.moved(fitted_lane(fit), {}, random)
        return Findings(checks, -fit.loss, 0.0, estimator=filters)
    start = start or start_of(fit)
    frame = sampling_frame(
        start.collapsed, start.mode, start.curvature[np.ix_(start.sampled, start.sampled)]
    )
    density = Density(filters or bound_of(start.fit), fit.state.centred, request.tick)
    density = density.moved(frame, random)
    target = Target(density.surrogate, 0.0, None, start.collapsed, start.mode, frame)
    found = _sampled(start, target, request.method, checks, random)[0]
    return found._replace(estimator=filters and density.estimator)


def _checked(
    found: Findings,
    fit: GaussianFit,
    estimator: Estimator,
    spread: Spread,
    centre: Values,
    chains: Chains,
    random: np.random.Generator,
) -> Findings:
    """With the checks of the estimator at the final estimate, whose lane is ``centre``."""
    checks, estimator = (
        found.checks,
        estimator.tuned(repeats=repeats_for_draws(spread, fit.has_ties)),
    )
    if where := collapse(estimator, spread):
        checks = checks.failing(f"At the fitted hyperparameters, {where}. {_MORE_PARTICLES}")
    if fit.has_ties and (where or not visits_rivals(estimator, centre, chains, fit.tied, random)):
        checks = checks.failing(several_modes(fit.tied))
    return found._replace(checks=checks, estimator=estimator)


def at_the_fit(fit: GaussianFit, pilot: Pilot, random: np.random.Generator) -> Findings:
    """For a model without hyperparameters."""
    density = Density(pilot.estimator.tuned(repeats=1), fit.state.centred)
    count = max(more_runs(pilot, _EVIDENCE_ERROR), len(pilot.runs.rest))
    own, runs = run_round(density, np.zeros((count, 0)), random)
    both = join_runs([runs, pilot.runs])
    gap = gap_from(fit, both, fit.values, -fit.loss)
    found = Findings(Checks(), *pooled(both), gap, pool=Pool.of([(own, runs)]))
    return _checked(
        found, fit, pilot.estimator, spread_of(as_repeats(both)), {}, fit.solution.chains, random
    )


def _checks_of(peak: Peak | None) -> Checks:
    return (
        Checks().failing(f"{peak.failure} {_MORE_PARTICLES}") if peak and peak.failure else Checks()
    )


def _information(start: Start, peak: Peak) -> np.ndarray:
    """Along a coordinate that nothing depends on, as that of a variance which has vanished, the
    regression finds its own noise, which would spoil the others' errors. The bound has none."""
    reach = start.collapsed.reach(peak.frame.centre)
    bound, found = (np.abs(np.diag(own)) * reach**2 for own in (start.curvature, peak.information))
    flat = (bound < _FLAT[0]) & (found < _FLAT[1])
    return np.where(flat | flat[:, None], start.curvature, peak.information)


def at_the_peak(start: Start, peak: Peak, random: np.random.Generator) -> Findings:
    """For a model whose hyperparameters are all ``param`` sites."""
    position, fit = peak.frame.centre, start.fit
    point = start.collapsed.at(position, start.mode.solution.chains, TIGHT)
    evidence = float(peak.smooth(position[None])[0])
    gap = Gap(
        evidence - point.value if fit.slack else max(evidence - point.value, 0.0), peak.level_error
    )
    information = _information(start, peak)
    found = Findings(_checks_of(peak), evidence, peak.level_error, gap, information, point)
    centre = peak.density.values(position[None])[0]
    return _checked(
        found, fit, peak.density.estimator, peak.spread, centre, point.solution.chains, random
    )


def _share_beyond(tilt: Tilt, posterior: Posterior | None, sampled: np.ndarray) -> float:
    """Of the posterior, that lies where the regression had no points."""
    assert posterior is not None
    offsets = np.asarray(posterior.draws) - tilt.centre[sampled]
    far = np.linalg.norm(offsets @ tilt.whiten[:, sampled].T, axis=1) > tilt.radius
    return float(np.asarray(posterior.weights) @ far)


def with_posterior(
    start: Start,
    request: Request,
    pilot: Pilot,
    peak: Peak | None,
    wishes: Wishes,
    random: np.random.Generator,
) -> Findings:
    """The filter weighs the draws if the wish is ``weighted``, and else the peak's surface."""
    fit, frame = start.fit, start.frame if peak is None else peak.frame
    density = (
        Density(pilot.estimator, fit.state.centred, request.tick) if peak is None else peak.density
    )
    frame = frame._replace(root=frame.root[:, start.sampled])
    trail, bound = Trail(density, frame, wishes, random), density._replace(estimator=bound_of(fit))
    on_surface = peak is not None and not wishes.weighted
    target = Target(
        trail, math.sqrt(pilot.variance), bound.surrogate, start.collapsed, start.mode, frame
    )
    if peak is not None and on_surface:
        target = target._replace(log_density=peak.smooth, noise=0.0)
    found, centre = _sampled(start, target, request.method, _checks_of(peak), random)
    if found.posterior is not None:
        found = found._replace(
            pool=trail.pool_of(found.posterior.method, len(found.posterior.weights))
        )
    if peak is not None and not start.sampled.all():
        found = found._replace(information=peak.information)
    if peak is not None and on_surface:
        found = found._replace(error=found.error and math.hypot(found.error, peak.level_error))
        if _share_beyond(peak.tilt, found.posterior, start.sampled) > _MOST_BEYOND:
            failure = "The posterior reaches past the surface that stands in for the likelihood."
            found = found._replace(checks=found.checks.failing(f"{failure} {_MORE_PARTICLES}"))

    values = trail.density.values(np.asarray(centre.position)[None])[0]
    last = replicate(trail.density.estimator, values, random)
    found = found._replace(gap=gap_from(fit, last.runs, centre.values, float(centre.elbo)))
    return _checked(found, fit, last.estimator, last.spread, values, centre.solution.chains, random)
