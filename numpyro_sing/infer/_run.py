"""Updating until convergence, then reviewing the fit and inferring the hyperparameters."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from .._warnings import ApproximationWarning, ConvergenceWarning, warn
from . import _posterior, _review, _search, _stochastic
from ._collapsed import MAX_INNER_STEPS, TIGHT, Collapsed, Point
from ._coordinates import flatten, per_coordinate, standardize
from ._engine import Engine
from ._failure import POSITIVE_REMEDY
from ._problem import Problem, Structure
from ._random import generator
from ._restart import challenge
from ._state import SINGState
from ._step import HISTORY, Solution, solve
from ._survey import outlines

_PATH_TOLERANCE, _SLOW_TOLERANCE = 1e-6, 1e-2  # nats a trial; the second from step 30 on
_SEARCH_TOLERANCE = 1e-6  # nats a hyperparameter
_NEWTON_LIMIT = 40  # hyperparameters whose whole curvature is worth measuring during a search
_MAX_RESTARTS = 3


class Run:
    """One call of ``SING.run``. ``state`` and ``losses`` are sound at every moment."""

    def __init__(
        self, engine: Engine, problem: Problem, state: SINGState, num_steps: int, bar: tqdm
    ) -> None:
        self.engine, self.problem, self.state, self.bar = engine, problem, state, bar
        self.num_steps = num_steps
        self.losses: list[float] = []
        self.converged = False
        self.stuck: str | None = None
        self.tied: dict[str, np.ndarray] = {}
        self.quadrature_error = 0.0
        self._restarts = _MAX_RESTARTS

    @property
    def _left(self) -> int:
        return self.num_steps - len(self.losses)

    def _record(self, *losses: Any) -> None:
        self.losses += [float(loss) for loss in losses]
        self.bar.set_postfix_str(f"loss {self.losses[-1]:.4f}", refresh=False)
        self.bar.update(len(losses))

    def _rebase(self, loss: float) -> None:
        """Shift the losses so far onto the scale of a better estimate of the last one."""
        self.losses = [value + (loss - self.losses[-1]) for value in self.losses[:-1]] + [loss]

    def _collapsed(self) -> Collapsed:
        return Collapsed(self.problem, self.state.centred, self.engine.fixed(self.state.step))

    def optimize(self) -> bool:
        climb = self._fit_paths if self.state.search is None else self._search
        climb = climb if self.state.optim_state is None else self._train
        self.state = self.state.replace(posterior=None)
        converged = climb()
        while self._left and self._smooth_kinks() or converged and self._improve():
            self.stuck = None
            converged = climb()
        return converged

    def finish(self, method: str | None) -> None:
        if not (converged := self.optimize()):
            reason = self.stuck or (
                f"It took all {self.num_steps} steps. Raise num_steps, or go on from "
                "init_state=result.state."
            )
            warn(f"SING did not converge. {reason}", ConvergenceWarning)
        else:
            self.warn_of_approximations()
        structure = self.state.structure
        guided = self.state.optim_state is not None and self.engine.learner(structure).guide
        if structure.sampled and not guided:
            self._infer(method if converged else "gaussian")
        self.converged = converged

    # The three ways to an optimum. Each returns whether it got there.

    def _fit_paths(self) -> bool:
        per_call = 1 if callable(self.engine.step_size) else 4
        while True:
            state, fixed = self.state, self.engine.fixed(self.state.step)
            steps = min(self._left, per_call)
            slow = np.clip((len(self.losses) - 10) / 18, 0, 1) if not fixed else 0
            tolerance = _PATH_TOLERANCE ** (1 - slow) * _SLOW_TOLERANCE**slow
            found = solve(
                self.problem,
                {},
                state.chains,
                tolerance,
                steps,
                step_sizes=state.step_sizes,
                fixed=fixed,
            )
            taken = int(found.steps)
            step = jax.device_put(np.asarray(state.step) + taken)
            self.state = state.replace(chains=found.chains, step_sizes=found.step_sizes, step=step)
            self._record(*-np.asarray(found.history)[:taken] if taken else [-float(found.elbo)])
            if np.all(found.finished):
                return self._settled(found)
            if not self._left:
                return False
            per_call = 1 if callable(self.engine.step_size) else min(2 * per_call, HISTORY)
            del state, found

    def _settled(self, solution: Solution) -> bool:
        settled = np.asarray(solution.converged) | (
            np.asarray(solution.decrement) < _SLOW_TOLERANCE
        )
        if not (good := bool(settled.all())):
            names = ", ".join(repr(path.name) for path in self.state.structure.paths)
            trials = np.flatnonzero(~settled).tolist()
            where = f" in trials {trials}" if self.state.structure.groups > 1 else ""
            self.stuck = (
                f"The path {names} is not at an optimum{where}. The model may not be finite for all "
                f"states near it, or its noise may be too small for float64. {POSITIVE_REMEDY}"
            )
        return good

    def _remeasure(self, full: bool) -> Point:
        """Begin the search anew at its position, with the curvature measured if ``full``."""
        search, collapsed = self.state.search, self._collapsed()
        assert search is not None
        point = collapsed.at(search.position, self.state.chains, TIGHT)
        curvature, escape = np.asarray(search.curvature), None
        if full:
            found = _measure(collapsed, point, curvature, np.ones(len(curvature), bool))
            curvature = found.matrix
            escape = found.axes[:, 0] / np.sqrt(-found.sizes[0]) if found.sizes[0] < -0.05 else None
        search = _search.begin(collapsed, point, curvature)
        if escape is not None and search.decrement < 1e-2:  # a saddle point
            escape = escape * np.copysign(1, escape @ np.asarray(point.gradient))
            escape /= max(1.0, np.max(np.abs(escape) / collapsed.reach(point.position)))
            search = search._replace(trial=search.position + escape, decrement=np.float64(1e-2))
        self.state = self.state.replace(search=search, chains=point.solution.chains)
        return point

    def _search(self) -> bool:
        self._remeasure(False)
        first = self.state
        assert first.search is not None
        size = len(first.search.position)
        small = size <= _NEWTON_LIMIT
        tolerance = _SEARCH_TOLERANCE * size * (1 if small else 100)
        window, since, confirmed = 4 if small else 10, 0, -np.inf
        while self._left:
            self.state, loss = self.engine.update(self.problem, self.state)
            self._record(loss)
            since += 1
            search = self.state.search
            assert search is not None
            if self._hierarchy_collapses(first):
                free = standardize(self.problem, first.search.position)[0]
                state = first.replace(centred=jax.device_put(np.False_), step=self.state.step)
                self.state = self.engine.begin_search(
                    self.problem, state, flatten(state.structure.hypers, free)
                )
                return self._search()
            slow = since > window and self.losses[-window - 1] - self.losses[-1] < 10 * tolerance
            if slow or (small and float(search.decrement) < tolerance):
                point = self._remeasure(small)
                decrement = float(self.state.search.decrement)  # type: ignore[union-attr]
                spent = not small or point.value - confirmed < 100 * tolerance
                if decrement < tolerance or (slow and spent):
                    return self._at_peak(point, decrement if small else 0.0)
                since, confirmed = 0, point.value
            elif small and since >= max(10, 2 * size):
                self._remeasure(True)
                since = 0
        return False

    def _at_peak(self, point: Point, decrement: float) -> bool:
        if decrement > 0.1:
            names = per_coordinate(self.state.structure, "name")
            search: Any = self.state.search
            pull = np.abs(search.gradient) / np.sqrt(np.diag(search.curvature))
            self.stuck = (
                f"The bound still rises along '{names[np.argmax(pull)]}', but no step finds a higher "
                "value. Give that site a constraint or a firmer prior, or a better starting value."
            )
            return False
        return self._settled(point.solution)

    def _hierarchy_collapses(self, first: Any) -> bool:
        """Whether a centred hierarchy is running down its funnel, where there is no mode."""
        if not self.state.centred or not any(h.hierarchical for h in self.state.structure.hypers):
            return False
        before = standardize(self.problem, first.search.position)[1]
        now = standardize(self.problem, self.engine.position(self.state))[1]
        return any(float(now[name]) < 0.02 * float(before[name]) for name in now)

    def _train(self) -> bool:
        structure = self.state.structure
        learner, begun = self.engine.learner(structure), len(self.losses)
        noisy = learner.guide is not None or structure.minibatch is not None
        size = sum(hyper.size for hyper in structure.hypers)
        shortest = max(100 if learner.guide else 10, len(_stochastic.all_batches(structure)))
        level = False
        while self._left and not level:
            self.state, loss = self.engine.update(self.problem, self.state)
            if not np.isfinite(loss) and not learner.guide:
                self.stuck = (
                    "The optimiser reached values where the model is not finite. Lower its rate."
                )
                self._record(self.losses[-1] if self.losses else np.inf)
                return False
            self._record(loss)
            begun = len(self.losses) if self.state.relaxation > 1 else begun
            level = _has_levelled(np.array(self.losses[begun:]), shortest, noisy, size)
        values = self.engine.central_values(self.problem, self.state)
        extra = self.engine.values(self.problem, self.state)[1]
        totals = []
        for batch in _stochastic.all_batches(structure):
            solution, chains = _stochastic.solve_batch(
                self.problem, values, self.state.chains, batch, 1e-4, MAX_INNER_STEPS
            )
            self.state = self.state.replace(chains=chains)
            totals.append(float(solution.elbo) + float(extra))
        if learner.guide is None:
            self.losses[-1] = -float(np.mean(totals))
        return level

    # After convergence.

    def _here(self) -> tuple[Any, Solution]:
        batch = _stochastic.all_batches(self.state.structure)[0]
        values = self.engine.central_values(self.problem, self.state)
        return values | batch, _stochastic.solve_batch(
            self.problem, values, self.state.chains, batch, 1e-4, 0
        )[0]

    def _adopt(self, structure: Structure) -> None:
        """Go on under other rules."""
        before = float(self._here()[1].elbo)
        self.problem = self.problem.replace(structure=structure)
        self.state = self.state.replace(structure=structure)
        self._rebase(self.losses[-1] + before - float(self._here()[1].elbo))

    def _smooth_kinks(self) -> bool:
        """Where the steps stall on a kink of the likelihood, change to many lighter nodes."""
        structure = _review.with_light_nodes(self.state.structure)
        if structure == self.state.structure or self.engine.options[:2] != (None, None):
            return False
        solution = self._here()[1]
        points = sum(path.points for path in structure.paths) / structure.groups
        if (
            self.engine.step_size is not None
            or np.max(solution.decrement) < 2e-3 * points + 2 * _SLOW_TOLERANCE
        ):
            return False
        self._adopt(structure)
        return True

    def _improve(self) -> bool:
        """Try other starts, then a finer rule. Returns whether the fit has to go on."""
        values, solution = self._here()
        adaptive = self.engine.step_size is None
        if adaptive and self._restarts and not self.state.structure.unimodal:
            self.bar.set_description("Trying other starts")
            random = generator(self.state.rng_key, 3, self._restarts)
            found = challenge(
                self.problem, values, solution.chains, outlines(self.problem, values), random
            )
            self._restarts = 0 if found.chains is None else self._restarts - 1
            self.tied = {self.state.structure.paths[0].name: found.tied}
            self.bar.set_description("")
            if found.chains is not None and self._left:
                self.state = self.state.replace(chains=found.chains)
                return True
        check = _review.check_quadrature(self.problem, values, solution)
        self.quadrature_error = check.error
        if not check.too_large:
            return False
        if (
            check.finer is not None
            and adaptive
            and self.engine.options.num_nodes is None
            and self._left
        ):
            self._adopt(check.finer)
            return True
        remedy = "Raise num_nodes, or make the likelihood and the drift smoother."
        warn(
            f"The expectations are inaccurate: a finer rule changes the ELBO by {check.error:.3g} "
            f"nats. {remedy if np.isfinite(check.error) else POSITIVE_REMEDY}",
            ApproximationWarning,
        )
        return False

    def warn_of_approximations(self) -> None:
        values, solution = self._here()
        _review.check_grid(self.problem, values, solution.chains)
        _review.check_noise(self.problem, values, solution.chains)
        _review.check_independence(self.state.structure)
        for name, tied in self.tied.items():
            if tied.any():
                trial, time = np.argwhere(tied)[0]
                warn(
                    f"Site '{name}': the posterior has several modes. A distant path fits about as "
                    f"well at {tied.sum()} of {tied.size} grid points, first at point {time} of trial "
                    f"{trial}, and a Gaussian shows only one. Break the symmetry with a prior or "
                    "more data, or use MCMC; result.diagnostics.ambiguous marks the points.",
                    ApproximationWarning,
                )

    def _infer(self, method: str | None) -> None:
        self.bar.set_description("Sampling hyperparameters")
        collapsed = Collapsed(self.problem, self.state.centred)
        free = per_coordinate(self.state.structure, "sampled")
        mode = collapsed.at(self.engine.position(self.state), self.state.chains, TIGHT)
        if self.state.search is None:
            curvature = np.diag(1e4 / collapsed.reach(mode.position)[free] ** 2)
        else:
            curvature = np.asarray(self.state.search.curvature)[np.ix_(free, free)]
        if self.state.search is None or len(free) > _NEWTON_LIMIT:
            curvature = _measure(collapsed, mode, curvature, free).matrix
        random = generator(self.state.rng_key, 4)
        posterior = _posterior.infer(
            collapsed, mode, curvature, method, random, lambda: self.bar.update(0)
        )
        self.state = self.state.replace(posterior=posterior)
        self._rebase(-float(posterior.elbo))
        self.bar.set_description("")


def _measure(collapsed: Collapsed, point: Point, guess: np.ndarray, free: np.ndarray) -> Any:
    """Measure the curvature, and once more if the guess made for poor differences."""
    found = collapsed.curvature(point, guess, free)
    if (
        len(guess) <= _NEWTON_LIMIT
        and not 0.02 < np.abs(found.sizes).min() <= np.abs(found.sizes).max() < 50
    ):
        found = collapsed.curvature(point, found.matrix, free)
    return found


def _has_levelled(losses: np.ndarray, shortest: int, noisy: bool, size: int) -> bool:
    """Whether the last quarter of the run is no better than the quarter before."""
    window = max(shortest, len(losses) // 4)
    if len(losses) < 3 * shortest or len(losses) % max(1, shortest // 4):
        return False
    earlier, later = (part[np.isfinite(part)] for part in np.split(losses[-2 * window :], 2))
    if min(len(earlier), len(later)) < 0.8 * window:
        return False
    noise = np.std(np.diff(later)) / np.sqrt(window) if noisy else 0.0
    return bool(abs(earlier.mean() - later.mean()) < noise + 1e-3 * size + 1e-3)
