"""The first state of a run: a new one, or an earlier one checked against the arguments."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Array

from .._bound import Chains
from .._jax import as_key, generator, new_key
from .._model import Choices, NotFinite, PathKind, Problem, Values, outlines
from .._paths import first_chains, first_effects, follow_data
from .ahead import compile_ahead
from .engine import Engine
from .given import read_given
from .inducing_points import are_stand_ins, better_points
from .prepare import Prepared, centres
from .scaffolding import can_correct, first_slack, lower_scaffolds, prior_medians
from .state import SINGState


def first_state(
    engine: Engine,
    key: Array,
    args: tuple,
    kwargs: dict,
    init_params: Values | None,
    choices: Choices | None = None,
    *,
    for_run: bool = False,
) -> tuple[Problem, SINGState]:
    key = as_key(key)
    start_key, guide_key = (new_key(generator(key, stream)) for stream in range(2))
    prepared = engine.prepare(start_key, args, kwargs, init_params, choices=choices)
    problem, structure = prepared.problem, prepared.problem.structure
    learner = engine.learner(structure)
    search = learner.blank(problem, prepared.survey, guide_key, read_given(init_params))
    known = sorted(
        {
            *structure.signature(),
            *structure.collapsed,
            *structure.choices.grids,
            *learner.guide_sites,
        }
    )
    for name in init_params or {}:
        if name not in known and "sing_" not in name:
            raise ValueError(f"init_params has '{name}', which is not one of the sites {known}.")
    anneal = learner.anneals(problem) and engine.step_size is None
    anneal &= any(hyper.in_dynamics for hyper in structure.hypers) and not prepared.given_paths
    anneal &= any(path.kind == PathKind.GENERAL for path in structure.paths)
    random, batch = generator(key, 2), structure.all_batches()[0]
    values, corrected = prepared.survey.values | batch, can_correct(structure, engine.options)
    problem, medians = first_slack(
        problem, values, prepared.survey.outlines, engine.options, random
    )
    if for_run:
        compile_ahead(engine, problem, values, search)
    if not batch:
        prepared = prepared._replace(given_paths=medians | prepared.given_paths)
    prepared = prepared._replace(problem=problem)
    try:
        chains, relaxation = _start(prepared, random, anneal)
    except NotFinite:  # where the states start, as before a first dose; they may be sound later
        if batch or prepared.given_paths:
            raise
        medians = prior_medians(problem, values, prepared.survey.outlines, random)
        chains, relaxation = _start(prepared._replace(given_paths=medians), random, anneal)
    if choices is None and are_stand_ins(structure.choices):
        followed = follow_data(problem, values, chains)[0]
        if (placed := better_points(problem, values, followed)) is not None:
            return first_state(engine, key, args, kwargs, init_params, placed)
    if not batch and not anneal:
        problem, chains = lower_scaffolds(problem, values, chains, corrected)
    structure = problem.structure
    effects = first_effects(structure, prepared.survey.free)
    step_sizes, step, centred = jax.device_put((np.ones(structure.groups), np.int64(0), np.True_))
    relaxed = jax.device_put(np.float64(relaxation))
    fields = (
        structure,
        chains,
        step_sizes,
        step,
        key,
        centred,
        relaxed,
        search,
        effects,
        problem.layout,
    )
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
