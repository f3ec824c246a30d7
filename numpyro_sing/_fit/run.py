"""Updating until convergence, then reviewing the fit and inferring the hyperparameters."""

from __future__ import annotations

import jax
import numpy as np
from tqdm.auto import tqdm

from .._bound import Chains, check_quadrature, with_light_nodes
from .._correction import Correction, GaussianFit, Request, correct, drift_posteriors, several_modes
from .._hyper import SLOW_TOLERANCE, Progress, in_priors
from .._jax import generator
from .._model import POSITIVE_REMEDY, Problem, Values, outlines, support_hint
from .._particles import Reference
from .._paths import challenge
from .._warnings import ApproximationWarning, ConvergenceWarning, warn
from .checks import check_independence, check_noise, check_sampled, check_slack
from .engine import Engine
from .facts import describe
from .inducing_points import check_inducing
from .scaffolding import can_correct, review_scaffolds
from .state import SINGState, fitted_values
from .step_errors import check_grid

_MAX_RESTARTS = 3
_PENALTIES, _WEAK_STEPS = (0.01, 0.1), 40  # shares of a penalty at first, and the steps at each
_DRIFT_PASSES = 2  # of the linearisation, for each draw of a GP drift
_SCAFFOLD_ROUNDS = 8  # each can lower the slack tenfold


class Run(Progress):
    """One call of ``SING.run``."""

    def __init__(
        self, engine: Engine, problem: Problem, state: SINGState, num_steps: int, bar: tqdm
    ) -> None:
        learner = engine.learner(state.structure)
        super().__init__(learner, problem, state.replace(posterior=None, drifts={}), num_steps, bar)
        self.engine = engine
        if learner.has_curvature and in_priors(state.structure).any():
            self.problem = problem.replace(holding=np.True_)
        self.may_refine &= engine.options.num_nodes is None
        self.converged = False
        self.tied: dict[str, np.ndarray] = {}
        self.correction = Correction()
        self.restarts, self._rounds = _MAX_RESTARTS, _SCAFFOLD_ROUNDS

    def optimize(self) -> bool:
        structure = self.state.structure
        # A Gaussian model's chains are not fitted yet, and say nothing of what they need.
        if self.problem.layout.scaffolds and not (structure.valued or structure.gaussian):
            self._rescaffold()
        self._with_weak_penalties()
        converged = self.climb()
        while (
            self._rescaffold()
            or (self.left and self._smooth_kinks())
            or (converged and self._improve())
        ):
            converged = self.climb()
        return converged

    def finish(self, method: str | None) -> None:
        """Once it is optimised. An interrupt from here on leaves a fit that has not converged."""
        converged, self.converged = self.converged, False
        self.problem = self.problem.replace(holding=np.False_)
        if not converged:
            reason = self.stuck or (
                f"It took all {self.num_steps} steps. Raise num_steps, or go on from "
                "init_state=result.state."
            )
            if not self.stuck and not np.isfinite(
                check_quadrature(self.problem, *self.here()).error
            ):
                reason += f" The model is not finite at states close to the path. {POSITIVE_REMEDY}"
            reason += "" if POSITIVE_REMEDY in reason else support_hint(self.state.structure)
            warn(f"SING did not converge. {reason}", ConvergenceWarning)
        self.bar.set_description("Correcting")
        fit = GaussianFit(
            self.problem,
            self.learner,
            self.state,
            *self.here(),
            self.losses[-1],
            converged,
            self.stalled,
            bool(self.slack),
            self.tied,
        )
        found = correct(
            fit, Request(method, self.engine.options.num_particles, lambda: self.bar.update(0))
        )
        if found.moved is not None:
            self.state = self.learner.placed(self.problem, self.state, found.moved)
        self.state, self.correction = (
            self.state.replace(posterior=found.posterior),
            found.correction,
        )
        self.rebase(found.loss)
        for message in found.warnings:
            warn(message, ApproximationWarning)
        if converged:
            self._check_model()
        self._infer_drifts(converged and self.engine.options.num_particles != 0)
        self.bar.set_description("")
        self.converged = converged

    def _infer_drifts(self, with_particles: bool) -> None:
        paths = [path for path in self.state.structure.paths if path.gp]
        if not (names := {path.gp for path in paths if not path.factorised}):
            return
        self.bar.set_description("Inferring the drift")
        values, chains = self.fitted()
        roots = {
            n: np.asarray(gp.root) for n, gp in describe(self.problem, values)["drifts"].items()
        }
        alone = not any(path.factorised for path in paths)
        random = generator(self.state.rng_key, 6) if with_particles and alone else None
        found, tuning = drift_posteriors(self.problem, values, chains, roots, random)
        self.state = self.state.replace(
            drifts=jax.device_put({name: found[name] for name in names})
        )
        if tuning is not None:
            reference = Reference.of(chains)._replace(passes=_DRIFT_PASSES)
            self.correction = self.correction._replace(tuning=tuning, reference=reference)

    def _with_weak_penalties(self) -> None:
        """A network's zero weights are an optimum of their own, so it learns before it is held."""
        budget, terms = self.num_steps, self.state.structure.terms
        if (
            int(self.state.step)
            or self.engine.step_size is not None
            or not any(t.penalty for t in terms)
        ):
            return
        for weight in _PENALTIES:
            self.problem = self.problem.replace(penalty=np.float64(weight))
            self.num_steps = len(self.losses) + min(_WEAK_STEPS, budget // (3 * len(_PENALTIES)))
            try:
                if self.left:
                    self.climb()
            finally:
                self.problem, self.num_steps = self.problem.replace(penalty=np.float64(1.0)), budget
        self.latest = None

    def _rescaffold(self) -> bool:
        values, solution = self.here()
        corrected = can_correct(self.state.structure, self.engine.options)
        problem, changed, self.slack = review_scaffolds(
            self.problem, values, solution.chains, corrected
        )
        if not (changed and self.left and self._rounds):
            return False
        self._rounds -= 1
        self.adopt(problem.structure, problem.layout)
        return True

    def _smooth_kinks(self) -> bool:
        """Where the steps stall on a kink of the likelihood, change to many lighter nodes."""
        structure = with_light_nodes(self.state.structure)
        if structure == self.state.structure or self.engine.options[:2] != (None, None):
            return False
        solution = self.here()[1]
        points = structure.points / structure.groups
        if (
            self.engine.step_size is not None
            or np.asarray(solution.decrement).max() < 2e-3 * points + 2 * SLOW_TOLERANCE
        ):
            return False
        self.adopt(structure)
        return True

    def _improve(self) -> bool:
        """Try other starts, then a finer rule. Returns whether the fit has to go on."""
        values, solution = self.here()
        adaptive = self.engine.step_size is None
        structure = self.state.structure
        if (
            adaptive
            and self.restarts
            and structure.separable
            and not (structure.unimodal or self.slack)
        ):
            self.bar.set_description("Trying other starts")
            random = generator(self.state.rng_key, 3, self.restarts)
            found = challenge(
                self.problem, values, solution, outlines(self.problem, values), random
            )
            self.restarts = self.restarts - 1 if found.stuck else 0
            self.tied = {self.state.structure.paths[0].name: found.tied}
            self.bar.set_description("")
            if found.chains is not None and self.left:
                self.state = self.state.replace(chains=found.chains)
                return True
        if self.slack and can_correct(structure, self.engine.options):
            return False  # the error of the expectations is far less than that of the slack
        check = check_quadrature(self.problem, values, solution)
        self.quadrature_error = check.error
        if not check.too_large:
            return False
        if check.finer is not None and self.may_refine and self.left:
            self.adopt(check.finer)
            return True
        effect = f"makes the ELBO NaN or infinite. {POSITIVE_REMEDY}"
        if np.isfinite(check.error):
            effect = (
                f"changes the ELBO by {check.error:.3g} nats. Raise num_nodes, or make the "
                f"likelihood and the drift smoother.{support_hint(structure)}"
            )
        warn(f"The expectations are inaccurate: a finer rule {effect}", ApproximationWarning)
        return False

    def fitted(self) -> tuple[Values, Chains]:
        """Of one minibatch, if there are several."""
        if self.state.posterior is not None:
            return fitted_values(
                self.learner, self.problem, self.state
            ), self.state.posterior.chains
        values, solution = self.here()
        return values, solution.chains

    def _check_model(self) -> None:
        values, chains = self.fitted()
        check_grid(self.problem, values, chains)
        check_inducing(self.problem, values, chains)
        check_sampled(self.state.structure, self.engine.guide is not None)
        if self.correction.verdict.status == "approximate":
            check_slack(self.slack)
            check_noise(self.problem, values, chains)
            check_independence(self.state.structure)

    def warn_of_approximations(self) -> None:
        """In place of ``finish``, for a use of the bound alone."""
        self._check_model()
        if any(map(np.any, self.tied.values())):
            warn(several_modes(self.tied), ApproximationWarning)
