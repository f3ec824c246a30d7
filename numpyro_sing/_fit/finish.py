"""What follows the climb: the correction, the checks of the model, and the posterior of a drift."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from .._bound import check_quadrature
from .._correction import Correction, GaussianFit, Request, correct, drift_posteriors, several_modes
from .._hyper import Progress
from .._jax import generator
from .._model import support_hint
from .._particles import Reference
from .._warnings import ApproximationWarning, ConvergenceWarning, warn
from .checks import check_independence, check_noise, check_sampled, check_slack
from .climb import fitted
from .engine import Engine
from .facts import describe
from .inducing_points import check_inducing
from .step_errors import check_grid
from .widths import check_readings

_DRIFT_PASSES = 2  # of the linearisation, for each draw of a GP drift


class Finished(NamedTuple):
    run: Progress
    correction: Correction = Correction()


def _warn_unconverged(run: Progress) -> None:
    reason = run.stuck or (
        f"It took all {run.num_steps} steps. Raise num_steps, or go on from "
        "init_state=result.state."
    )
    if not run.stuck and not np.isfinite(check_quadrature(run.problem, *run.here()).error):
        reason += " The model is not finite at states close to the path."
    reason += support_hint(run.problem, *fitted(run))
    warn(f"SING did not converge. {reason}", ConvergenceWarning)


def _corrected(run: Progress, method: str | None, particles: int | None, errors: bool) -> Finished:
    run.monitor.bar.set_description("Correcting")
    values, solution = run.here()
    figures = run.losses[-1], run.converged, run.stalled, bool(run.slack), run.tied
    fit = GaussianFit(run.problem, run.learner, run.state, values, solution, *figures)
    found = correct(fit, Request(method, particles, lambda: run.monitor.bar.update(0), errors))
    state = run.state
    if found.moved is not None:
        state = run.learner.placed(run.problem, state, found.moved)
    for message in found.warnings:
        warn(message, ApproximationWarning)
    run = run._replace(state=state.replace(posterior=found.posterior)).rebased(found.loss)
    return Finished(run if found.posterior else run.evaluated(), found.correction)


def _with_drifts(found: Finished, with_particles: bool) -> Finished:
    run, correction = found
    paths = [path for path in run.state.structure.paths if path.gp]
    if not (names := {path.gp for path in paths if not path.factorised}):
        return found
    run.monitor.bar.set_description("Inferring the drift")
    values, chains = fitted(run)
    roots = {n: np.asarray(gp.root) for n, gp in describe(run.problem, values)["drifts"].items()}
    alone = not any(path.factorised for path in paths)
    random = generator(run.state.rng_key, 6) if with_particles and alone else None
    drifts, tuning = drift_posteriors(run.problem, values, chains, roots, random)
    state = run.state.replace(drifts=jax.device_put({name: drifts[name] for name in names}))
    if tuning is not None:
        reference = Reference.of(chains)._replace(passes=_DRIFT_PASSES)
        correction = correction._replace(tuning=tuning, reference=reference)
    return Finished(run._replace(state=state), correction)


def _check_model(engine: Engine, found: Finished) -> None:
    run, (values, chains) = found.run, fitted(found.run)
    check_grid(run.problem, values, chains)
    check_inducing(run.problem, values, chains)
    check_sampled(run.state.structure, engine.guide is not None)
    if found.correction.verdict.status == "approximate":
        check_slack(run.slack)
        check_noise(run.problem, values, chains)
        check_independence(run.state.structure)


def finish(engine: Engine, method: str | None, errors: bool, run: Progress) -> Finished:
    """``method`` is that of ``SING(posterior=...)``. Without ``errors``, the curvature is rough."""
    run, particles = run._replace(problem=run.problem.as_stated()), engine.options.num_particles
    if run.converged:
        check_readings(run.problem, *fitted(run))
    else:
        _warn_unconverged(run)
    found = _corrected(run, method, particles, errors)
    if run.converged:
        _check_model(engine, found)
    found = _with_drifts(found, run.converged and particles != 0)
    run.monitor.bar.set_description("")
    return found


def finish_with_the_bound(engine: Engine, run: Progress) -> Finished:
    """In place of ``finish``: only the warnings of what the bound leaves out."""
    _check_model(engine, found := Finished(run))
    if any(map(np.any, run.tied.values())):
        warn(several_modes(run.tied), ApproximationWarning)
    return found
