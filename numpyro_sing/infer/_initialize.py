"""The first state of a run: a new one, or an earlier one checked against the arguments."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import _search, _stochastic
from ._collapsed import Collapsed
from ._coordinates import flatten, to_values
from ._elbo import Chains
from ._engine import Engine
from ._failure import explain
from ._prepare import Earlier, Prepared, centres, read_given
from ._problem import Problem, Structure, Values
from ._random import generator, new_key
from ._start import follow_data, start
from ._state import SINGState
from ._survey import outlines


def resume(
    engine: Engine, state: SINGState, args: tuple, kwargs: dict
) -> tuple[Problem, SINGState]:
    """Check ``state`` against these arguments, which need not be those it was made with."""
    means = {name: chain.mean for name, chain in state.chains.items()}
    earlier = Earlier("init_state", state.structure.signature(), means, state.structure.rules())
    prepared = engine.prepare(state.rng_key, args, kwargs, earlier=earlier)
    problem, structure = prepared.problem, prepared.problem.structure
    fresh = (
        engine.first_optim_state(prepared, state.rng_key, {})
        if engine.is_stochastic(structure)
        else None
    )
    forms: Any = jax.tree.structure(fresh), jax.tree.structure(state.optim_state)
    if forms[0] != forms[1]:
        raise ValueError("init_state was made with another guide or optimiser. Use the same ones.")
    step_sizes = (
        state.step_sizes
        if len(state.step_sizes) == structure.groups
        else jnp.ones(structure.groups)
    )
    return problem, state.replace(structure=structure, owners=problem.owners, step_sizes=step_sizes)


def init(
    engine: Engine, key: Array, args: tuple, kwargs: dict, init_params: Any
) -> tuple[Problem, SINGState]:
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    start_key, guide_key = (new_key(generator(key, stream)) for stream in range(2))
    prepared = engine.prepare(start_key, args, kwargs, init_params)
    problem, structure = prepared.problem, prepared.problem.structure
    optim_state = None
    if engine.is_stochastic(structure):
        optim_state = engine.first_optim_state(prepared, guide_key, read_given(init_params))
    _check_names(engine, structure, optim_state, init_params or {})
    anneal = (
        optim_state is not None
        and engine.step_size is None
        and engine.learner(structure).guide is None
    )
    anneal &= any(hyper.in_dynamics for hyper in structure.hypers) and not prepared.given_paths
    anneal &= any(path.kind == "general" for path in structure.paths)
    chains, relaxation = _start(prepared, generator(key, 2), anneal)
    step_sizes, step, centred = jax.device_put((np.ones(structure.groups), np.int64(0), np.True_))
    state = SINGState(
        structure,
        problem.owners,
        chains,
        step_sizes,
        step,
        key,
        centred,
        jax.device_put(np.float64(relaxation)),
        optim_state=optim_state,
    )
    if optim_state is None and structure.hypers:
        state = begin_search(
            engine, problem, state, flatten(structure.hypers, prepared.survey.free)
        )
    return problem, state


def _check_names(engine: Engine, structure: Structure, optim_state: Any, given: Values) -> None:
    known = list(structure.signature())
    if optim_state is not None:
        known += list(engine.learner(structure).transforms)
    for name in given:
        if name not in known and "sing_" not in name:
            raise ValueError(f"init_params has '{name}', which is not one of the sites {known}.")


def begin_search(engine: Engine, problem: Problem, state: SINGState, position: Any) -> SINGState:
    collapsed = Collapsed(problem, state.centred, engine.fixed(state.step))
    point = collapsed.at(position, state.chains, 1e-4, steps=2 * collapsed.rough_steps)
    if not np.isfinite(point.value) or not np.isfinite(np.asarray(point.gradient)).all():
        raise explain(problem, to_values(problem, position, state.centred)[0], state.chains)
    search = _search.begin(collapsed, point, collapsed.fixed_chain_curvature(point))
    return state.replace(search=search, chains=point.solution.chains)


def _start(prepared: Prepared, random: np.random.Generator, anneal: bool) -> tuple[Chains, float]:
    """The first chains, and with ``anneal`` the factor on the noise that they ask for."""
    problem, minibatch = prepared.problem, prepared.problem.structure.minibatch
    parts, factors = [], [1.0]
    for batch in _stochastic.all_batches(problem.structure):
        values = prepared.survey.values | batch
        found = outlines(problem, values) if batch else prepared.survey.outlines
        means = centres(
            prepared._replace(survey=prepared.survey._replace(outlines=found)), *batch.values()
        )
        chains = start(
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
