"""Variational EM with the user's first-order optimiser."""

from __future__ import annotations

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PyTree
from numpyro.optim import optax_to_numpyro

from .._bound import active_steps, evaluate
from .._jax import Numbers, compiled
from .._model import PathKind, Problem, Survey, Values, constrain, flatten, read, unflatten
from .._paths import Solution, solve_batch
from .collapsed import MAX_INNER_STEPS, Point
from .em_stopping import has_levelled, reach_optimum
from .learner import Iterate, Learner, State, StepSize
from .progress import Progress

_COOLING = 0.95  # the relaxation falls at least this fast


class Optimizer(Protocol):
    """NumPyro's interface to an optimiser, whose base class is private."""

    def init(self, params: Values) -> PyTree: ...

    def update(self, g: Values, state: PyTree, value: Array | None = None) -> PyTree: ...

    def get_params(self, state: PyTree) -> Values: ...


class EM(Learner):
    """Each update moves the chains to the current hyperparameters, and then those.

    While the drift is far from learned, the true noise would drag the paths off the data. So its
    variance starts relaxed, and falls to the true one as the transitions' residuals do.
    """

    shortest_window = 10  # steps whose losses the stopping rule averages
    chain_steps: int | None = None  # before a loss is read, where each step's values are new

    def __init__(self, step_size: StepSize, optim: Optimizer, optim_steps: int | None) -> None:
        super().__init__(step_size)
        self.optim, self.optim_steps = optim, optim_steps or 1

    def anneals(self, problem: Problem) -> bool:
        return self.guide is None

    def blank(self, problem: Problem, found: Survey, key: Array, given: Values) -> PyTree:
        return self.optim.init(dict(found.free))

    def constrained(self, problem: Problem, free: Values, key: Array) -> tuple[Values, Array]:
        """Values of all hyperparameters, and what turns the ELBO at them into the objective."""
        values, jacobians, _ = constrain(problem, problem.structure.hypers, free, True, {})
        return values, sum(jacobians.values(), jnp.zeros(()))

    def values(
        self, problem: Problem, state: Iterate, key: ArrayLike | None = None
    ) -> tuple[Values, Array]:
        key = state.rng_key if key is None else key
        return _constrained(problem, self.optim.get_params(state.search), key, learner=self)

    def position(self, state: Iterate) -> Numbers:
        return flatten(state.structure.hypers, self.optim.get_params(state.search))

    def placed(self, problem: Problem, state: State, point: Point) -> State:
        free = unflatten(state.structure.hypers, jnp.asarray(point.position))
        return state.replace(search=self.optim.init(free), chains=point.solution.chains)

    def loss(self, problem: Problem, state: Iterate) -> Array:
        values, extra = self.values(problem, state)
        batch, steps = _draw_step(problem, state.rng_key, state.step)[0], self.chain_steps or 0
        return -(solve_batch(problem, values, state.chains, batch, 1e-5, steps)[0].elbo + extra)

    def update(self, problem: Problem, state: State) -> tuple[State, Array]:
        batch, key = _draw_step(problem, state.rng_key, state.step)
        relaxed = problem.replace(relaxation=jnp.stack([jnp.ones(()), state.relaxation]))
        values, extra = self.values(problem, state, key)
        steps = self.chain_steps or (4 if state.structure.minibatch else 2)
        sizes = {"step_sizes": state.step_sizes, "fixed": self.fixed(state.step)}
        solution, chains = solve_batch(relaxed, values, state.chains, batch, 1e-5, steps, **sizes)
        state = state.replace(chains=chains, step_sizes=solution.step_sizes)
        loss = -solution.elbo - extra
        if not self.optim.get_params(state.search):
            return state, loss
        search, slope = _improve(relaxed, state.search, solution, batch, key, learner=self)
        factor, correction = _cool(problem, values | batch, state.relaxation, slope)
        return state.replace(search=search, relaxation=factor), loss + correction

    def climb(self, run: Progress) -> Progress:
        structure, begun, level = run.state.structure, len(run.losses), False
        drawn, batches = self.guide is not None, structure.all_batches()
        noisy = drawn or structure.minibatch is not None
        shortest, size = max(self.shortest_window, len(batches)), structure.num_coordinates
        final = not drawn and size > 0 and run.problem.penalty == 1
        while run.left and not level:
            run, loss = run.stepped()
            if not np.isfinite(loss) and not drawn:
                stuck = (
                    "The optimiser reached values where the model is not finite. Lower its rate."
                )
                return run._replace(stuck=stuck).recorded(run.losses[-1] if run.losses else np.inf)
            run = run.recorded(loss)
            begun = len(run.losses) if run.state.relaxation > 1 else begun
            level = has_levelled(np.array(run.losses[begun:]), shortest, noisy, size)
            if level and drawn and structure.minibatch and not self.is_near_optimum(run):
                level, begun = False, len(run.losses)
        if final and level:
            return reach_optimum(run)
        run, elbo = self.with_chains_fitted(run)
        if not drawn:
            run = run.with_last_loss(-float(elbo + self.values(run.problem, run.state)[1]))
        return run._replace(converged=bool(level))

    def with_chains_fitted(self, run: Progress) -> tuple[Progress, float]:
        """Those of all trials, at the central values. Also their ELBO."""
        values, totals = self.central_values(run.problem, run.state), []
        for batch in run.state.structure.all_batches():
            solution, chains = solve_batch(
                run.problem, values, run.state.chains, batch, 1e-4, MAX_INNER_STEPS
            )
            run = run._replace(state=run.state.replace(chains=chains))
            totals.append(float(solution.elbo))
        return run, float(np.mean(totals))

    def is_near_optimum(self, run: Progress) -> bool:
        """A check on all the data, for a learner that no search can take over from."""
        return True


def as_optimizer(optim: Optimizer | optax.GradientTransformation | None) -> Optimizer | None:
    if isinstance(optim, optax.GradientTransformation):
        return optax_to_numpyro(optim)
    if optim is None or hasattr(optim, "get_params"):
        return optim
    raise TypeError(f"`optim` must be a NumPyro or Optax optimiser, got {type(optim).__name__}.")


@compiled("learner")
def _constrained(
    problem: Problem, free: Values, key: Array, *, learner: EM
) -> tuple[Values, Array]:
    return learner.constrained(problem, free, key)


@compiled("learner", shared=True)
def _improve(
    problem: Problem, state: PyTree, solution: Solution, batch: Values, key: Array, *, learner: EM
) -> tuple[PyTree, Array]:
    """The M-step. Also returns the ELBO's slope in the log of the noise's relaxation, before it."""

    def loss(free: Values, relaxation: Array) -> Array:
        values, extra = learner.constrained(problem, free, key)
        relaxed = problem.replace(relaxation=relaxation)
        found = evaluate(
            relaxed, values | batch, solution.chains, gradient=False, inducing=solution.inducing
        )
        return -found.total - extra

    def step(state: PyTree, _: None) -> tuple[PyTree, Array]:
        gradient, by_relaxation = jax.grad(loss, (0, 1))(
            learner.optim.get_params(state), problem.relaxation
        )
        finite = jnp.all(
            jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)])
        )
        moved = learner.optim.update(gradient, state, value=-solution.elbo)
        state = jax.tree.map(lambda a, b: jnp.where(finite, a, b), moved, state)
        return state, -by_relaxation[1] * problem.relaxation[1]

    state, slopes = jax.lax.scan(step, state, length=learner.optim_steps)
    return state, slopes[0]


@compiled()
def _draw_step(problem: Problem, key: Array, step: Array) -> tuple[Values, Array]:
    """The trials of this step, and its key. Each pass over the data visits every trial."""
    own = jax.random.fold_in(key, step)
    if (batch := problem.structure.minibatch) is None:
        return {}, own
    per_pass = -(-batch.total // batch.size)
    order = jax.random.permutation(jax.random.fold_in(key, step // per_pass), batch.total)
    return {
        batch.plate: order[(step % per_pass * batch.size + jnp.arange(batch.size)) % batch.total]
    }, own


@compiled()
def _cool(problem: Problem, values: Values, factor: Array, slope: Array) -> tuple[Array, Array]:
    """The next relaxation, and what turns the relaxed loss into that of the true model."""
    sdes, structure = read(problem, values).sdes, problem.structure
    paths = [path for path in structure.paths if path.kind == PathKind.GENERAL]
    count = sum(active_steps(p, sdes[p.name].real_points).sum() * p.dim for p in paths)
    half = 0.5 * structure.weight * count + 1e-9
    correction = (slope + half) * (factor - 1) - half * jnp.log(factor)
    best = factor * jnp.nan_to_num(1 + slope / half)
    return jnp.maximum(jnp.clip(best, 0.5 * factor, _COOLING * factor), 1.0), jnp.where(
        factor > 1, correction, 0.0
    )
