"""The climb: updating until convergence, with reviews of the scaffolds, starts and rules."""

from __future__ import annotations

import numpy as np

from .._bound import Chains, Options, check_quadrature, with_light_nodes
from .._hyper import SLOW_TOLERANCE, Monitor, Progress, can_measure, in_priors
from .._jax import generator
from .._model import Problem, Values, outlines, support_hint
from .._paths import challenge
from .._warnings import ApproximationWarning, warn
from .engine import Engine
from .scaffolding import can_correct, review_scaffolds
from .state import SINGState, fitted_values

_MAX_RESTARTS = 3
_PENALTIES, _WEAK_STEPS = (0.01, 0.1), 40  # shares of a penalty at first, and the steps at each
_SCAFFOLD_ROUNDS = 8  # each can lower the slack tenfold
_KINK_RESIDUE = 2e-3  # nats a point that the chains have yet to gain, when they stall on a kink


def begin_climb(
    engine: Engine, problem: Problem, state: SINGState, num_steps: int, monitor: Monitor
) -> Progress:
    learner, state = engine.learner(state.structure), state.replace(posterior=None, drifts={})
    if learner.searches and can_measure(state.structure) and in_priors(state.structure).any():
        problem = problem.replace(holding=np.True_)
    may_refine = learner.step_size is None and engine.options.num_nodes is None
    return monitor.show(Progress(learner, problem, state, num_steps, monitor, may_refine))


def fitted(run: Progress) -> tuple[Values, Chains]:
    """The estimates, and the chains at them; of one minibatch, if there are several."""
    if run.state.posterior is not None:
        return fitted_values(run.learner, run.problem, run.state), run.state.posterior.chains
    values, solution = run.here()
    return values, solution.chains


def _with_weak_penalties(run: Progress) -> Progress:
    """A network's zero weights are an optimum of their own, so it learns before it is held."""
    problem, budget, terms = run.problem, run.num_steps, run.state.structure.terms
    steps = min(_WEAK_STEPS, budget // (3 * len(_PENALTIES)))
    is_new = not int(run.state.step) and run.learner.step_size is None
    if not (steps and is_new and any(term.penalty for term in terms)):
        return run
    for weight in _PENALTIES:
        weak = run.problem.replace(penalty=np.float64(weight))
        run = run._replace(problem=weak, num_steps=len(run.losses) + steps, latest=None).climbed()
    problem = run.problem.replace(penalty=problem.penalty)
    return run._replace(problem=problem, num_steps=budget, latest=None)


def _rescaffolded(run: Progress, options: Options, allowed: bool) -> tuple[Progress, bool]:
    """Also whether the scaffolds have changed."""
    (values, solution), corrected = run.here(), can_correct(run.state.structure, options)
    given = run.problem, values, solution.chains, corrected, run.converged
    problem, changed, slack = review_scaffolds(*given)
    run, changed = run._replace(slack=slack), bool(changed and run.left and allowed)
    return run.under(problem.structure, problem.layout) if changed else run, changed


def _past_kinks(run: Progress, options: Options) -> Progress | None:
    """Where the steps stall on a kink of the likelihood, change to many lighter nodes."""
    structure = with_light_nodes(run.state.structure)
    if not (run.left and run.may_refine and options[:2] == (None, None)):
        return None
    allowed = _KINK_RESIDUE * structure.points / structure.groups + 2 * SLOW_TOLERANCE
    if structure == run.state.structure or np.asarray(run.here()[1].decrement).max() < allowed:
        return None
    return run.under(structure)


def _challenged(run: Progress, restarts: int) -> tuple[Progress, bool, int]:
    """After other starts. Also whether one did better, and how many more rounds are worth it."""
    structure = run.state.structure
    doubtful = structure.separable and not (structure.unimodal or run.slack)
    if not (restarts and doubtful and run.learner.step_size is None):
        return run, False, restarts
    run.monitor.bar.set_description("Trying other starts")
    (values, solution), random = run.here(), generator(run.state.rng_key, 3, restarts)
    found = challenge(run.problem, values, solution, outlines(run.problem, values), random)
    run.monitor.bar.set_description("")
    run = run._replace(tied={structure.paths[0].name: found.tied})
    if better := found.chains is not None and run.left > 0:
        run = run._replace(state=run.state.replace(chains=found.chains))
    return run, better, restarts - 1 if found.stuck else 0


def _with_finer_rules(run: Progress, options: Options) -> tuple[Progress, bool]:
    """Also whether it has taken them."""
    structure = run.state.structure
    if run.slack and can_correct(structure, options):
        return run, False  # the error of the expectations is far less than that of the slack
    check = check_quadrature(run.problem, *run.here())
    run = run._replace(quadrature_error=check.error)
    if not check.too_large:
        return run, False
    if check.finer is not None and run.may_refine and run.left:
        return run.under(check.finer), True
    effect = "makes the ELBO NaN or infinite."
    if np.isfinite(check.error):
        effect = (
            f"changes the ELBO by {check.error:.3g} nats. Raise num_nodes, or make the "
            "likelihood and the drift smoother."
        )
    effect += support_hint(run.problem, *fitted(run))
    warn(f"The expectations are inaccurate: a finer rule {effect}", ApproximationWarning)
    return run, False


def climb(run: Progress, options: Options, other_starts: bool = True) -> Progress:
    """To the optimum of the bound. It climbs again whenever a review changes something."""
    structure, rounds = run.state.structure, _SCAFFOLD_ROUNDS
    restarts = _MAX_RESTARTS if other_starts else 0
    # A Gaussian model's chains are not fitted yet, and say nothing of what they need.
    if run.problem.layout.scaffolds and not (structure.valued or structure.gaussian):
        run, changed = _rescaffolded(run, options, True)
        rounds -= changed
    run, changed = _with_weak_penalties(run), True
    while changed:
        run, changed = _rescaffolded(run.climbed(), options, rounds > 0)
        rounds -= changed
        if not changed and (smoother := _past_kinks(run, options)) is not None:
            run, changed = smoother, True
        if not changed and run.converged:
            run, changed, restarts = _challenged(run, restarts)
        if not changed and run.converged:
            run, changed = _with_finer_rules(run, options)
    return run.monitor.show(run)
