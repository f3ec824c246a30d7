"""Variational EM with a first-order optimiser: for guides, minibatches and many parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.autoguide import AutoGuide
from numpyro.infer.util import compute_log_probs
from numpyro.optim import _NumPyroOptim, optax_to_numpyro

from ._compile import compiled
from ._coordinates import constrain, support_of
from ._elbo import Chains, active_steps, evaluate
from ._outputs import newton_step, output_sites
from ._problem import Problem, Structure, Values, widen
from ._reading import bound_model, read, real_points
from ._solution import Solution
from ._state import SINGState
from ._step import solve

_COOLING = 0.95  # the relaxation falls at least this fast


@dataclasses.dataclass(frozen=True, eq=False)
class Learner:
    """How the hyperparameters are trained. ``transforms`` constrain the guide's parameters."""

    optim: Any
    guide: Callable[..., Any] | None
    optim_steps: int
    transforms: Any
    automatic: bool  # the optimiser is the default one


def as_optimizer(optim: Any) -> Any:
    if isinstance(optim, optax.GradientTransformation):
        return optax_to_numpyro(optim)
    if optim is None or isinstance(optim, _NumPyroOptim):
        return optim
    raise TypeError(f"`optim` must be a NumPyro or Optax optimiser, got {type(optim).__name__}.")


def default_optimizer(with_guide: bool) -> Any:
    rate, patience = (0.05, 200) if with_guide else (0.01, 1000)
    adam = optax.adam(lambda step: rate / (1 + step / patience), b2=0.99)
    # This changes no update. Its state is where the Newton steps keep their last move.
    memory = optax.GradientTransformation(
        lambda free: jax.tree.map(jnp.zeros_like, free), lambda change, held, _: (change, held)
    )
    return optax_to_numpyro(adam if with_guide else optax.chain(adam, memory))


def without_paths(model: Callable[..., Any], structure: Structure) -> Callable[..., Any]:
    """The model with only the sites that a guide covers in sight."""
    shown = {hyper.name for hyper in structure.sampled}

    def hidden(site: Any) -> bool:
        return site["type"] in ("sample", "deterministic") and site["name"] not in shown

    return handlers.block(handlers.seed(model, rng_seed=0), hide_fn=hidden)


def adopt(guide: Any, problem: Problem) -> None:
    """Point an autoguide that has not run yet away from the paths."""
    if isinstance(guide, AutoGuide) and guide.prototype_trace is None:
        guide.model = without_paths(problem.program.model, problem.structure)


def guide_parameters(
    guide: Any, problem: Problem, key: Array, given: Values
) -> tuple[Values, dict]:
    """The guide's unconstrained starting parameters and their transforms."""
    args, kwargs = problem.program.arguments(problem.data)
    with handlers.block():
        seeded = handlers.substitute(
            handlers.seed(guide, key),
            substitute_fn=lambda site: given.get(site["name"]) if site["type"] == "param" else None,
        )
        sites = handlers.trace(seeded).get_trace(*args, **kwargs)
    structure = problem.structure
    for name in {name for path in structure.paths for name in (path.name, path.gp)} & set(sites):
        raise ValueError(f"Site '{name}' is inferred by SING itself. Remove it from the guide.")
    for name in {hyper.name for hyper in structure.sampled} - set(sites):
        raise ValueError(f"Site '{name}' is latent, but the guide lacks it. Sample it there too.")
    own = {hyper.name for hyper in structure.hypers}
    found = {n: site for n, site in sites.items() if site["type"] == "param" and n not in own}
    transforms = {name: biject_to(support_of(site)) for name, site in found.items()}
    free = {n: transforms[n].inv(jax.tree.map(widen, site["value"])) for n, site in found.items()}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float64), free), transforms


def _values(problem: Problem, free: Values, key: Array, learner: Learner) -> tuple[Values, Array]:
    """Values of all hyperparameters, and what turns the ELBO at them into the objective."""
    hypers, model = problem.structure.hypers, bound_model(problem)
    own = {hyper.name: free[hyper.name] for hyper in hypers if hyper.name in free}
    if learner.guide is None:
        values, log_jacobians, _ = constrain(model, hypers, own, True, {})
        return values, sum(log_jacobians.values(), jnp.zeros(()))
    blank = {hyper.name: None for hyper in problem.structure.sampled}
    values = constrain(model, hypers, own, True, blank)[0]
    params = values | {
        name: transform(free[name]) for name, transform in learner.transforms.items()
    }
    args, kwargs = problem.program.arguments(problem.data)
    with handlers.block():
        terms, sites = compute_log_probs(handlers.seed(learner.guide, key), args, kwargs, params)
    draws = {name: jnp.asarray(sites[name]["value"], float) for name in blank}
    return values | draws, -sum(terms.values(), jnp.zeros(()))


@compiled("learner")
def draw_values(
    problem: Problem, free: Values, key: Array, *, learner: Learner
) -> tuple[Values, Array]:
    return _values(problem, free, key, learner)


@compiled("learner")
def central_values(problem: Problem, free: Values, *, learner: Learner) -> Values:
    keys = jax.random.split(jax.random.key(0), 256)
    draws = jax.vmap(lambda key: _values(problem, free, key, learner)[0])(keys)
    return jax.tree.map(lambda array: array.mean(0), draws)


@compiled("learner", shared=True)
def _improve(
    problem: Problem, state: Any, solution: Solution, batch: Values, key: Array, *, learner: Learner
) -> tuple[Any, Array]:
    """The M-step. Also returns the ELBO's slope in the log of the noise's relaxation, before it."""

    def loss(free: Values, relaxation: Array) -> Array:
        values, extra = _values(problem, free, key, learner)
        relaxed = problem.replace(relaxation=relaxation)
        found = evaluate(
            relaxed, values | batch, solution.chains, gradient=False, inducing=solution.inducing
        )
        return -found.total - extra

    def step(state: Any, _: None) -> tuple[Any, Array]:
        gradient, by_relaxation = jax.grad(loss, (0, 1))(
            learner.optim.get_params(state), problem.relaxation
        )
        gradient |= {name: jnp.zeros_like(gradient[name]) for name in outputs}
        finite = jnp.all(
            jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)])
        )
        moved = learner.optim.update(gradient, state, value=-solution.elbo)
        state = jax.tree.map(lambda a, b: jnp.where(finite, a, b), moved, state)
        return state, -by_relaxation[1] * problem.relaxation[1]

    outputs = output_sites(problem.structure) if learner.automatic and learner.guide is None else ()
    state, slopes = jax.lax.scan(step, state, length=learner.optim_steps)
    if outputs:
        count, (free, (moments, last)) = state
        share = 1.0 if problem.structure.minibatch is None else 1 / (1 + count / 500)
        move = newton_step(problem, free, last, batch, solution.chains, share)
        free = free | jax.tree.map(jnp.add, {name: free[name] for name in move}, move)
        state = count, (free, (moments, last | move))
    return state, slopes[0]


@jax.jit
def take(chains: Chains, index: Array) -> Chains:
    return jax.tree.map(lambda array: array[index], chains)


@jax.jit
def put(chains: Chains, index: Array, part: Chains) -> Chains:
    return jax.tree.map(lambda array, new: array.at[index].set(new), chains, part)


@compiled()
def draw_step(problem: Problem, key: Array, step: Array) -> tuple[Values, Array]:
    """The trials of this step, and its key. Each pass over the data visits every trial."""
    own = jax.random.fold_in(key, step)
    if (batch := problem.structure.minibatch) is None:
        return {}, own
    per_pass = -(-batch.total // batch.size)
    order = jax.random.permutation(jax.random.fold_in(key, step // per_pass), batch.total)
    return {
        batch.plate: order[(step % per_pass * batch.size + jnp.arange(batch.size)) % batch.total]
    }, own


def all_batches(structure: Structure) -> list[Values]:
    if (batch := structure.minibatch) is None:
        return [{}]
    starts = range(0, batch.total, batch.size)
    return [{batch.plate: (start + np.arange(batch.size)) % batch.total} for start in starts]


def solve_batch(
    problem: Problem, values: Values, chains: Chains, batch: Values, *limits: Any, **options: Any
) -> tuple[Solution, Chains]:
    """Solve for the trials in ``batch``; also return all the chains with those replaced."""
    if not batch:
        solution = solve(problem, values, chains, *limits, **options)
        return solution, solution.chains
    (index,) = batch.values()
    solution = solve(problem, values | batch, take(chains, index), *limits, **options)
    return solution, put(chains, index, solution.chains)


def em_step(
    problem: Problem, learner: Learner, state: SINGState, fixed: Any
) -> tuple[SINGState, Array]:
    """Move the chains to the current hyperparameters, then those; return the loss in between.

    While the drift is far from learned, the true noise would drag the paths off the data. So its
    variance starts relaxed, and falls to the true one as the transitions' residuals do.
    """
    structure, factor = state.structure, state.relaxation
    batch, key = draw_step(problem, state.rng_key, state.step)
    relaxed = problem.replace(relaxation=jnp.stack([jnp.ones(()), factor]))
    free = learner.optim.get_params(state.optim_state)
    values, extra = draw_values(problem, free, key, learner=learner)
    steps = 30 if learner.guide is not None else 4 if structure.minibatch else 2
    solution, chains = solve_batch(
        relaxed, values, state.chains, batch, 1e-5, steps, step_sizes=state.step_sizes, fixed=fixed
    )
    state, loss = (
        state.replace(chains=chains, step_sizes=solution.step_sizes),
        -solution.elbo - extra,
    )
    if not free:
        return state, loss
    optim_state, slope = _improve(relaxed, state.optim_state, solution, batch, key, learner=learner)
    factor, correction = _cool(problem, values | batch, factor, slope)
    return state.replace(optim_state=optim_state, relaxation=factor), loss + correction


@compiled()
def _cool(problem: Problem, values: Values, factor: Array, slope: Array) -> tuple[Array, Array]:
    """The next relaxation, and what turns the relaxed loss into that of the true model."""
    sdes, structure = read(problem, values).sdes, problem.structure
    paths = [path for path in structure.paths if path.kind == "general"]
    count = sum(active_steps(p, real_points(sdes[p.name])).sum() * p.dim for p in paths)
    half = 0.5 * structure.weight * count + 1e-9
    correction = (slope + half) * (factor - 1) - half * jnp.log(factor)
    best = factor * jnp.nan_to_num(1 + slope / half)
    return jnp.maximum(jnp.clip(best, 0.5 * factor, _COOLING * factor), 1.0), jnp.where(
        factor > 1, correction, 0.0
    )
