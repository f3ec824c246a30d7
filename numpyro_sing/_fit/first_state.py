"""The first state of a run: a new one, or an earlier one checked against the arguments."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._bound import Chains
from .._hyper import stored
from .._jax import generator, new_key
from .._model import PathKind, Problem, outlines
from .._paths import first_chains, follow_data
from .engine import Engine
from .prepare import Earlier, Prepared, centres, read_given
from .state import SINGState


def restore(
    engine: Engine, earlier: Earlier, state: SINGState, args: tuple, kwargs: dict
) -> tuple[Problem, SINGState]:
    """Fit a state, whose ``search`` holds the arrays that a learner stores, to these arguments."""
    prepared = engine.prepare(state.rng_key, args, kwargs, earlier=earlier)
    problem, structure = prepared.problem, prepared.problem.structure
    learner = engine.learner(structure)
    blank = learner.blank(problem, prepared.survey, state.rng_key, {})
    wanted = {name: np.shape(leaf) for name, leaf in stored(blank).items()}
    if wanted != {name: np.shape(leaf) for name, leaf in state.search.items()}:
        raise ValueError(
            f"{earlier.description} was made with another guide or optimiser. Build SING with the "
            "same `guide` and `optim`."
        )
    search = jax.tree.unflatten(jax.tree.structure(blank), [state.search[name] for name in wanted])
    if len(state.step_sizes) != structure.groups:
        state = state.replace(step_sizes=jnp.ones(structure.groups))
    return problem, state.replace(structure=structure, owners=problem.owners, search=search)


def resume(
    engine: Engine, state: SINGState, args: tuple, kwargs: dict
) -> tuple[Problem, SINGState]:
    """Check ``state`` against these arguments, which need not be those it was made with."""
    means = {name: chain.mean for name, chain in state.chains.items()}
    earlier = Earlier("init_state", state.structure.signature(), means, state.structure.rules())
    return restore(engine, earlier, state.replace(search=stored(state.search)), args, kwargs)


def first_state(
    engine: Engine, key: Array, args: tuple, kwargs: dict, init_params: Any
) -> tuple[Problem, SINGState]:
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    start_key, guide_key = (new_key(generator(key, stream)) for stream in range(2))
    prepared = engine.prepare(start_key, args, kwargs, init_params)
    problem, structure = prepared.problem, prepared.problem.structure
    learner = engine.learner(structure)
    search = learner.blank(problem, prepared.survey, guide_key, read_given(init_params))
    known = [*structure.signature(), *learner.guide_sites]
    for name in init_params or {}:
        if name not in known and "sing_" not in name:
            raise ValueError(f"init_params has '{name}', which is not one of the sites {known}.")
    anneal = learner.anneals and engine.step_size is None
    anneal &= any(hyper.in_dynamics for hyper in structure.hypers) and not prepared.given_paths
    anneal &= any(path.kind == PathKind.GENERAL for path in structure.paths)
    chains, relaxation = _start(prepared, generator(key, 2), anneal)
    step_sizes, step, centred = jax.device_put((np.ones(structure.groups), np.int64(0), np.True_))
    relaxed = jax.device_put(np.float64(relaxation))
    fields = structure, chains, step_sizes, step, key, centred, relaxed, search, problem.owners
    return problem, learner.begin(problem, SINGState(*fields))


def _start(prepared: Prepared, random: np.random.Generator, anneal: bool) -> tuple[Chains, float]:
    """The first chains, and with ``anneal`` the factor on the noise that they ask for."""
    problem, minibatch = prepared.problem, prepared.problem.structure.minibatch
    parts, factors = [], [1.0]
    for batch in problem.structure.all_batches():
        values = prepared.survey.values | batch
        found = outlines(problem, values) if batch else prepared.survey.outlines
        means = centres(
            prepared._replace(survey=prepared.survey._replace(outlines=found)), *batch.values()
        )
        chains = first_chains(
            problem, values, means, found, random, given=anneal or bool(prepared.given_paths)
        )
        if anneal:
            chains, factor = follow_data(problem, values, chains)
            factors.append(factor)
        if minibatch is None:
            return chains, max(factors)
        parts.append(jax.device_get(chains))
    assert minibatch is not None
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays)[: minibatch.total], *parts)
    return jax.device_put(joined), max(factors)
