"""A model without its paths."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import handlers
from tqdm.auto import tqdm

from .._bound import Options, slope
from .._hyper import MAX_INNER_STEPS
from .._jax import compiled, float64, narrow, widen
from .._model import (
    Fill,
    Problem,
    Site,
    Structure,
    Values,
    digest,
    placeholder,
    read,
    split_arguments,
)
from .._paths import solve
from .engine import Engine
from .first_state import first_state
from .run import Run
from .state import SINGState


@compiled()
def _likelihood(problem: Problem, values: Values, chains: Any) -> tuple[Any, Values]:
    """The collapsed bound less the hyperparameters' log priors, and its gradient."""
    solution = solve(problem, values, chains, 1e-6, MAX_INNER_STEPS)

    def log_prior(values: Values) -> Any:
        reading = read(problem, values)
        return sum((reading.term(h.name).sum() for h in problem.structure.sampled), jnp.zeros(()))

    prior, by_prior = jax.value_and_grad(log_prior)(values)
    gradient = slope(problem, values, solution.chains, solution.inducing)
    return solution.elbo - prior, jax.tree.map(jnp.subtract, gradient, by_prior)


def _run_without_paths(call: Callable[[], Any], structure: Structure) -> Values:
    """Hide the paths and what reads them, and return the hyperparameters' values.

    Sites that the model itself lacks stay visible: NUTS adds its log Jacobians as such.
    """
    names = {hyper.name for hyper in structure.hypers}
    own = {name for path in structure.paths for name in (path.name, path.gp)}
    removed = (own | {term.name for term in structure.terms}) - names

    def hidden(site: Site) -> bool:
        if site["type"] == "deterministic":
            return site["name"] not in structure.path_free
        return site["type"] == "sample" and site["name"] in removed

    with Fill(lambda s: placeholder(s) if hidden(s) else None, hidden), handlers.trace() as sites:
        call()
    return {name: sites[name]["value"] for name in names}


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class _Marginal:
    def __init__(self, model: Callable[..., Any], options: Options) -> None:
        self.engine = Engine(model, options=options)
        self.state: SINGState | None = None
        self.seen: Any = None

    def _warm_up(self, args: tuple, kwargs: dict) -> SINGState:
        """Chains at the mode for these data, from which every later evaluation starts."""
        if _is_traced((args, kwargs)):
            if self.state is None:
                raise ValueError("Call the model of marginalize with concrete arguments first.")
            return self.state
        with jax.core.eval_context():
            tree, leaves, data = split_arguments(args, kwargs, traced=True)
            seen = (tree, digest((leaves, data)))
            if self.state is None or seen != self.seen:
                problem, state = first_state(self.engine, jax.random.key(0), args, kwargs, None)
                _refuse(state)
                run = Run(self.engine, problem, state, 100, tqdm(disable=True))
                run.optimize()
                run.warn_of_approximations()
                self.state, self.seen = run.state, seen
        return self.state

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        with handlers.block(), float64():
            state = self._warm_up(args, kwargs)
        values = _run_without_paths(
            lambda: self.engine.binder.model(*args, **kwargs), state.structure
        )
        held = jax.lax.stop_gradient(values)
        with float64():
            problem = self.engine.bind(state, args, kwargs)
            found = _likelihood(
                problem, jax.tree.map(lambda v: widen(v).astype(float), held), state.chains
            )
        value, gradient = narrow(found)
        moves = jax.tree.map(lambda g, v, h: jnp.sum(g * (v - h)), gradient, values, held)
        numpyro.factor(
            "collapsed_bound",
            jnp.where(jnp.isnan(value), -jnp.inf, value) + sum(jax.tree.leaves(moves)),
        )


def _refuse(state: SINGState) -> None:
    if state.structure.minibatch is not None:
        raise ValueError("marginalize needs all trials at once. Remove subsample_size.")
    for term in state.structure.terms:
        if term.paths and term.name in {hyper.name for hyper in state.structure.sampled}:
            raise ValueError(
                f"Site '{term.name}' has a prior that depends on a path, so it cannot remain when "
                "the path is removed. Sample standardised noise instead, and add the path to it."
            )


def marginalize(
    model: Callable[..., Any],
    *,
    expectation: str | None = None,
    num_nodes: int | None = None,
    parallel: bool | None = None,
) -> Callable[..., None]:
    """The model without its paths, for NUTS or SVI over the hyperparameters alone.

    The collapsed bound stands in for the paths, the observations and any GP drift, as a factor
    named ``collapsed_bound``. It is the exact log-likelihood of a linear Gaussian model.
    Deterministic sites that read a path are dropped. The keywords are those of ``SING``.
    """
    marginal = _Marginal(model, Options(expectation, num_nodes, parallel).checked())

    @functools.wraps(model, updated=())
    def marginalized(*args: Any, **kwargs: Any) -> None:
        marginal(*args, **kwargs)

    return marginalized
