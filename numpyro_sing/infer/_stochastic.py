"""Variational EM with a first-order optimiser: for guides, minibatches and many parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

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
from ._elbo import Chains, evaluate
from ._problem import Problem, Structure, Values, widen
from ._reading import bound_model
from ._step import Solution, solve


class Learner(NamedTuple):
    """How the hyperparameters are trained. ``transforms`` constrain the guide's parameters."""

    optim: Any
    guide: Callable[..., Any] | None
    optim_steps: int
    transforms: Any

    __hash__ = object.__hash__  # type: ignore[assignment]

    def __eq__(self, other: object) -> bool:
        return self is other


def as_optimizer(optim: Any) -> Any:
    if isinstance(optim, optax.GradientTransformation):
        return optax_to_numpyro(optim)
    if optim is None or isinstance(optim, _NumPyroOptim):
        return optim
    raise TypeError(f"`optim` must be a NumPyro or Optax optimiser, got {type(optim).__name__}.")


def default_optimizer(with_guide: bool) -> Any:
    rate, patience = (0.05, 200) if with_guide else (0.003, 2000)
    return optax_to_numpyro(optax.adam(lambda step: rate / (1 + step / patience), b2=0.99))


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


@compiled("learner")
def _improve(
    problem: Problem, state: Any, solution: Solution, batch: Values, key: Array, *, learner: Learner
) -> Any:
    def loss(free: Values) -> Array:
        values, extra = _values(problem, free, key, learner)
        found = evaluate(
            problem, values | batch, solution.chains, gradient=False, inducing=solution.inducing
        )
        return -found.total - extra

    def step(_: Any, state: Any) -> Any:
        gradient = jax.grad(loss)(learner.optim.get_params(state))
        finite = jnp.all(
            jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)])
        )
        return jax.tree.map(
            lambda a, b: jnp.where(finite, a, b), learner.optim.update(gradient, state, value=-solution.elbo), state
        )

    return jax.lax.fori_loop(0, learner.optim_steps, step, state)


@jax.jit
def take(chains: Chains, index: Array) -> Chains:
    return jax.tree.map(lambda array: array[index], chains)


@jax.jit
def put(chains: Chains, index: Array, part: Chains) -> Chains:
    return jax.tree.map(lambda array, new: array.at[index].set(new), chains, part)


def choose_batch(structure: Structure, key: Array, step: Any) -> Values:
    """The trials of this step. Each pass over the data visits every trial."""
    if (batch := structure.minibatch) is None:
        return {}
    per_pass = -(-batch.total // batch.size)
    order = jax.random.permutation(jax.random.fold_in(key, step // per_pass), batch.total)
    return {
        batch.plate: order[(step % per_pass * batch.size + jnp.arange(batch.size)) % batch.total]
    }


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
    problem: Problem,
    learner: Learner,
    state: Any,
    chains: Chains,
    batch: Values,
    key: Array,
    fixed: Any,
) -> tuple[Any, Chains, Array]:
    """Move the chains to the current hyperparameters, then those; return the loss in between."""
    free = learner.optim.get_params(state)
    values, extra = draw_values(problem, free, key, learner=learner)
    steps = 30 if learner.guide is not None else 4
    solution, moved = solve_batch(problem, values, chains, batch, 1e-5, steps, fixed=fixed)
    if free:
        state = _improve(problem, state, solution, batch, key, learner=learner)
    return state, moved, -solution.elbo - extra
