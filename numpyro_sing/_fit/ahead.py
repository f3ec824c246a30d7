"""Compiling what a run is going to need, on other cores, while this one traces the next."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import PyTree

from .._bound import quadrature_check_ahead, slope
from .._correction import why_not_filter
from .._hyper import scores_ahead
from .._model import Problem, Values, pull_back, to_values
from .._particles import Filters, Reference, Wishes, first_tuning, one_lane
from .._paths import effect_slopes_ahead, solve_ahead
from ..chain import Chain
from .engine import Engine
from .step_errors import step_errors_ahead


def compile_ahead(engine: Engine, problem: Problem, values: Values, search: PyTree) -> None:
    """In the order of need. A wrong guess costs time, and changes no result."""
    structure = problem.structure
    if structure.choices.points or structure.choices.revisable:
        return  # the programs change with what the first steps find
    chains = {}
    for path in structure.paths:
        mean = jax.ShapeDtypeStruct((path.trials, path.size, path.dim), np.float64)
        chains[path.name] = Chain(mean, *[mean.update(shape=(*mean.shape, path.dim))] * 3)  # type: ignore[arg-type]
    plain, learner = engine.step_size is None, engine.learner(structure)
    if not plain or (solution := solve_ahead(problem, values, chains)) is None:
        return
    if structure.effects:
        effect_slopes_ahead(problem, values, chains)
    elif learner.searches:
        slope.ahead(problem, values, chains, solution.inducing)
    if learner.searches:  # however small, a later program would wait for all those below
        point = np.zeros(structure.num_coordinates), np.True_
        to_values.ahead(problem, *point)
        pull_back.ahead(problem, *point, {h.name: values[h.name] for h in structure.hypers})
        scores_ahead(problem, search.curvature, chains)
    has_gp = any(path.gp for path in structure.paths)
    if not (problem.layout.scaffolds or has_gp):
        quadrature_check_ahead(problem, values, chains)
    wishes = Wishes(engine.options.num_particles)
    if wishes.particles != 0 and not structure.exact and why_not_filter(structure, wishes) is None:
        effects = {effect.name for effect in structure.effects}
        filters = Filters(problem, first_tuning(structure, wishes), Reference({}, {}))
        filters.compile_ahead(one_lane({n: v for n, v in values.items() if n not in effects}))
    if not has_gp:
        step_errors_ahead(problem, values, chains)
