"""Taking up an earlier state with arguments that need not be those it was made with."""

from __future__ import annotations

import contextlib

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._hyper import stored
from .._jax import as_key, has_tracers, require
from .._model import Problem, same_stamp, split_arguments, stamp
from .engine import Engine
from .prepare import Earlier
from .state import SINGState

_OTHER_INDICES = (
    "These arguments pair the observations with other grid points than those of the state, which "
    "compiled code cannot follow. Call init, or one update outside jit, with them first."
)


def restore(
    engine: Engine, earlier: Earlier, state: SINGState, args: tuple, kwargs: dict
) -> tuple[Problem, SINGState]:
    """Fit a state, whose ``search`` holds the arrays that a learner stores, to these arguments."""
    key = as_key(0)  # it only seeds starting values, which are not used
    prepared = engine.prepare(key, args, kwargs, earlier=earlier)
    problem, structure = prepared.problem, prepared.problem.structure
    learner = engine.learner(structure)
    blank = learner.blank(problem, prepared.survey, key, {})
    if (search := learner.restored(structure, blank, state.search)) is False:
        raise ValueError(
            f"{earlier.description} was made with another guide or optimiser. Build SING with the "
            "same `guide` and `optim`."
        )
    if len(state.step_sizes) != structure.groups:
        state = state.replace(step_sizes=jnp.ones(structure.groups))
    return problem, state.replace(structure=structure, layout=problem.layout, search=search)


def resume(
    engine: Engine, state: SINGState, args: tuple, kwargs: dict
) -> tuple[Problem, SINGState]:
    """Check ``state`` against these arguments, which need not be those it was made with."""
    means = {name: chain.mean for name, chain in state.chains.items()}
    structure = state.structure
    earlier = Earlier(
        "init_state",
        structure.signature(),
        means,
        structure.rules(),
        structure.choices,
        state.layout.scaffolds,
        state.layout.slack,
    )
    return restore(engine, earlier, state.replace(search=stored(state.search)), args, kwargs)


def rebind(
    engine: Engine, state: SINGState, args: tuple, kwargs: dict
) -> tuple[Problem, SINGState, bool | Array]:
    """Bind quickly, reading the model again only if it may read the paths differently.

    Also returns whether the data are still those of the state. Either may be traced.
    """
    structure, traced = state.structure, has_tracers((args, kwargs))
    with contextlib.nullcontext() if traced else jax.core.eval_context():
        try:
            problem = engine.binder.bind(
                split_arguments(args, kwargs, structure.passing), structure.choices, anew=False
            )
        except Exception:
            if traced:
                raise
            return *resume(engine, state, args, kwargs), False  # another way of passing may do
        if not traced and problem.program.identity != structure.source:
            return *resume(engine, state, args, kwargs), False
        stamps = (
            stamp([problem.data[i] for i in structure.consulted if i < len(problem.data)]),
            stamp(problem.data if structure.valued else []),
        )
    # The caller's jit turns numbers into arrays, and positions then mean other arguments.
    if structure.consulted and len(problem.data) == structure.num_data:
        same = same_stamp(stamps[0], state.layout.consulted)
        if not has_tracers(same) and not same:
            with jax.core.eval_context():
                return *resume(engine, state, args, kwargs), False
        require(same, _OTHER_INDICES)
    same = same_stamp(stamps[1], state.layout.data) if structure.valued else True
    layout = (
        state.layout._replace(data=jax.device_put(stamps[1])) if structure.valued else state.layout
    )
    return problem.replace(structure=structure, layout=layout), state.replace(layout=layout), same
