"""From the optimum of the bound to the exact estimates, or to the reason why they are not."""

from __future__ import annotations

import numpy as np

from .._hyper import MARGINAL_LIMIT
from .._jax import generator
from .._model import support_hint
from .._particles import REPEATED_WORK, Wishes, obstacle
from .density import Density
from .findings import Findings, at_the_fit, at_the_peak, from_the_bound, with_posterior
from .gaps import measure_gap, whole_path_pilot
from .modes import several_modes
from .obstacles import why_not_measured, why_not_moved
from .peak import is_affordable, locate
from .pilot import Pilot, choose_share, collapse, quieten
from .posterior import IMPORTANCE_LIMIT
from .records import Corrected, Correction, Gap, GaussianFit, Request
from .start import Start, first_estimator, fitted_lane, start_of
from .verdict import Checks, complaints, judge

_MOST_VARIANCE = 1.5  # of a log estimate; past it importance sampling needs five times the draws


def _filter_pilot(
    fit: GaussianFit,
    start: Start | None,
    request: Request,
    wishes: Wishes,
    random: np.random.Generator,
) -> Pilot:
    estimator, centre = first_estimator(fit, wishes), fitted_lane(fit)
    if start is None:
        estimator = estimator.moved(centre, {}, random)
    else:
        density = Density(estimator, fit.state.centred, request.tick)
        density = density.moved(start.frame, random)
        estimator, centre = density.estimator, density.values(start.frame.centre[None])[0]
    pilot = choose_share(estimator, centre, wishes, random)
    return pilot if why_not_moved(fit) else quieten(pilot, centre, wishes, random)


def _needs_a_surface(pilot: Pilot, sampled: np.ndarray) -> bool:
    """Whether a run for each draw of the sampled sites would be too noisy or too costly."""
    cost, surrogate = pilot.estimator.cost, pilot.estimator.tuned(repeats=0, smooth=True).cost
    # Each draw from a surface takes a surrogate, so one that costs more than a run saves nothing.
    futile = surrogate > cost and is_affordable(cost, sampled)
    return pilot.variance > _MOST_VARIANCE or (cost > 2 * REPEATED_WORK and not futile)


def _by_monte_carlo(fit: GaussianFit, request: Request) -> Findings:
    structure, random, fixed = (
        fit.problem.structure,
        generator(fit.state.rng_key, 5),
        why_not_moved(fit),
    )
    wishes = Wishes(request.particles, bool(structure.sampled), fit.has_ties, request.errors)
    if reason := why_not_measured(fit, wishes):
        return from_the_bound(fit, request, Checks(obstacle=reason))
    start = start_of(fit) if structure.hypers and not fixed else None
    fit = fit if start is None else start.fit

    def approximate(reason: str, pilot: Pilot | None = None) -> Findings:
        gap, is_tight = (None, False) if pilot is None else measure_gap(fit, pilot, random)
        checks = Checks(obstacle=reason, excused=is_tight)
        return from_the_bound(fit, request, checks, start)._replace(gap=gap)

    if reason := obstacle(structure):
        if (pilot := whole_path_pilot(fit, wishes, random)) is None:
            return approximate(f"{reason}, and weights on whole paths collapse")
    else:
        pilot = _filter_pilot(fit, start, request, wishes, random)
        if reason := collapse(pilot.estimator, pilot.spread):
            return approximate(fixed or reason)
    if fixed:
        return approximate(fixed, pilot)
    if start is None:
        return at_the_fit(fit, pilot, random)

    sampled, peak = start.sampled, None
    by_weights = sampled.sum() > IMPORTANCE_LIMIT or not _needs_a_surface(pilot, sampled)
    wishes = wishes._replace(weighted=wishes.weighted and by_weights)
    if not (wishes.weighted and sampled.all()):
        if not is_affordable(pilot.estimator.cost, sampled):
            reason = f"correcting {len(sampled)} hyperparameters would cost too much"
            return approximate(reason, pilot)
        density = Density(pilot.estimator, fit.state.centred, request.tick)
        reach = start.collapsed.reach(start.frame.centre)
        if (peak := locate(density, pilot, start.frame, sampled, reach, wishes, random)) is None:
            return approximate("the weights collapse near the optimum")
        if not sampled.any():
            return at_the_peak(start, peak, random)
    return with_posterior(start, request, pilot, peak, wishes, random)


def _findings(fit: GaussianFit, request: Request) -> Findings:
    if not (fit.converged or fit.stalled):
        checks = Checks(obstacle="the fit did not converge", excused=True)
        return from_the_bound(fit, request._replace(method="gaussian"), checks)
    if fit.problem.structure.exact:
        reason = None if fit.learner.guide is None else "a guide holds the sampled sites"
        return from_the_bound(fit, request, Checks(True, reason, excused=True))._replace(
            gap=Gap(0.0, 0.0)
        )
    if request.particles == 0:
        return from_the_bound(fit, request, Checks(obstacle="num_particles is 0", excused=True))
    return _by_monte_carlo(fit, request)


def _with_general_checks(fit: GaussianFit, checks: Checks) -> Checks:
    structure = fit.problem.structure
    count, params = (
        sum(h.size for h in structure.sampled),
        [h for h in structure.hypers if not h.sampled],
    )
    if count > MARGINAL_LIMIT and params and fit.learner.guide is None:
        checks = checks.failing(
            f"Site '{params[0].name}' is at the joint mode with {count} sampled values, which are "
            "too many to integrate out, and may be biased. Give it a prior. Put sites that belong "
            "to one trial in the trials' plate, or check against MCMC."
        )
    if fit.converged and fit.has_ties and checks.obstacle:
        checks = checks.failing(several_modes(fit.tied))
    return checks


def correct(fit: GaussianFit, request: Request) -> Corrected:
    found, structure = _findings(fit, request), fit.problem.structure
    checks, estimator = _with_general_checks(fit, found.checks), found.estimator
    verdict, gap = judge(checks), found.gap if found.gap and np.isfinite(found.gap.size) else None
    correction = Correction(
        verdict,
        found.evidence,
        None if verdict.status == "approximate" else found.error,
        None if gap is None else gap.size,
        found.information,
        None if estimator is None else estimator.tuning,
        None if estimator is None else estimator.reference,
        found.pool,
    )
    loss = fit.loss if found.moved is None else -found.moved.value
    loss = loss if found.posterior is None else -float(found.posterior.elbo)
    sites = ", ".join(repr(path.name) for path in structure.paths)
    if warnings := complaints(checks, sites, gap, ""):
        hint = support_hint(fit.problem, fit.values, fit.solution.chains)
        warnings = complaints(checks, sites, gap, hint)
    return Corrected(correction, found.moved, found.posterior, loss, warnings)
