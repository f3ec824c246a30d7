"""Fitting a model that has no hyperparameters."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._bound import check_quadrature
from .._model import Problem, Survey, Values
from .._paths import HISTORY, Solution, solve
from .collapsed import TIGHT
from .learner import Iterate, Learner, State
from .progress import SLOW_TOLERANCE, Progress

_PATH_TOLERANCE = 1e-6  # nats a trial; it loosens to SLOW_TOLERANCE between steps 10 and 28
# Chains with slack only guide a filter. This is in nats a hundred points, up to a length.
_GUIDE_TOLERANCE, _LONG = 0.5, 2500
# Chains that still climb after this many steps are often hiding a steep drift between the nodes.
# Ordinary ones finish sooner, and then try other starts under the cheaper rule.
_PATIENCE = 40
_negative = jax.jit(jnp.negative)


def _far(found: Solution) -> bool:
    """Whether some chain is unsettled by more than the loosest tolerance."""
    return bool(np.max(found.decrement) > SLOW_TOLERANCE)


def _refined(run: Progress) -> Progress:
    """To go on under rules that are fine enough."""
    while run.may_refine and not run.slack:
        check = check_quadrature(run.problem, *run.here())
        if not check.too_large or check.finer is None:
            break
        run = run.under(check.finer)
        run = run._replace(state=run.state.replace(step_sizes=jnp.ones_like(run.state.step_sizes)))
    return run._replace(latest=None)


class PathsOnly(Learner):
    """Each update is one natural-gradient step."""

    def blank(self, problem: Problem, found: Survey, key: Array, given: Values) -> None:
        return None

    def values(
        self, problem: Problem, state: Iterate, key: ArrayLike | None = None
    ) -> tuple[Values, float]:
        return {}, 0.0

    def update(self, problem: Problem, state: State) -> tuple[State, Array]:
        fixed = self.fixed(state.step)
        found = solve(problem, {}, state.chains, TIGHT, 1, step_sizes=state.step_sizes, fixed=fixed)
        return state.replace(chains=found.chains, step_sizes=found.step_sizes), _negative(
            found.elbo
        )

    def climb(self, run: Progress) -> Progress:
        singly = callable(self.step_size) or run.monitor.halt is not None
        run, per_call = run._replace(latest=None), 1 if singly else 4
        review = len(run.losses) + _PATIENCE
        while True:
            state, fixed = run.state, self.fixed(run.state.step)
            steps = min(run.left, per_call)
            slow = np.clip((len(run.losses) - 10) / 18, 0, 1) if not fixed else 0
            tolerance = _PATH_TOLERANCE ** (1 - slow) * SLOW_TOLERANCE**slow
            if run.slack:
                tolerance = _GUIDE_TOLERANCE * max(1.0, state.structure.paths[0].size / _LONG)
            found = solve(
                run.problem,
                {},
                state.chains,
                tolerance,
                steps,
                step_sizes=state.step_sizes,
                fixed=fixed,
            )
            taken = int(found.steps)
            step = jax.device_put(np.asarray(state.step) + taken)
            state = state.replace(chains=found.chains, step_sizes=found.step_sizes, step=step)
            losses = -np.asarray(found.history)[:taken] if taken else [-float(found.elbo)]
            run = run._replace(state=state).recorded(*losses)
            if not run.left and state.structure.conjugate:  # its steps do not look ahead
                found = solve(run.problem, {}, found.chains, tolerance, 0, fixed=fixed)
            if np.all(found.finished):
                return run._replace(latest=found).settled(found)
            if not run.left:
                return run
            if len(run.losses) >= review and _far(found):
                run, review = _refined(run), len(run.losses) + _PATIENCE
            per_call = 1 if singly else min(2 * per_call, HISTORY)
            del state, found
