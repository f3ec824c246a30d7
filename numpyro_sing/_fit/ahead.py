"""Compiling what a run is going to need, on other cores, while this one traces the next."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from .._bound import quadrature_check_ahead, slope
from .._model import Problem, Values
from .._particles import pilot_ahead
from .._paths import solve_ahead
from ..chain import Chain
from .engine import Engine
from .step_errors import step_errors_ahead


def compile_ahead(engine: Engine, problem: Problem, values: Values) -> None:
    """In the order of need. A wrong guess costs time, and changes no result."""
    structure = problem.structure
    if structure.effects or structure.choices.points or structure.choices.revisable:
        return  # the programs change with what the first steps find
    chains = {}
    for path in structure.paths:
        mean: Any = jax.ShapeDtypeStruct((path.trials, path.size, path.dim), np.float64)
        chains[path.name] = Chain(mean, *[mean.update(shape=(*mean.shape, path.dim))] * 3)
    plain = engine.step_size is None
    if not plain or (solution := solve_ahead(problem, values, chains)) is None:
        return
    if engine.learner(structure).has_curvature:
        slope.ahead(problem, values, chains, solution.inducing)
    if problem.layout.scaffolds or any(path.gp for path in structure.paths):
        return
    quadrature_check_ahead(problem, values, chains)
    step_errors_ahead(problem, values, chains)
    if engine.options.num_particles is None and engine.learner(structure).guide is None:
        pilot_ahead(problem, values, chains)
