"""Which hyperparameters act apart from each other while the paths are held fixed.

A readout's likelihood is a sum over its outputs, each with its own row of the loadings. The traced
program shows that, and the curvature then has one block for each output.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import Reads, body_of, inline_for_last, trace_reads
from .coordinates import constrain, unflatten
from .locality import TermProgram, known_values
from .problem import Problem, Values
from .structure import Guard
from .terms import driven_term, initial_term, term_entries


class Blocks(NamedTuple):
    """The unconstrained coordinates, by their positions in the flat vector."""

    groups: tuple[np.ndarray, ...]  # each row of one is a block that meets no other row
    dynamics: tuple[np.ndarray, ...]  # arrays that only the dynamics or the first states read
    rest: tuple[np.ndarray, ...]  # the other arrays


def _leaves(problem: Problem) -> Iterator[tuple[str, np.ndarray]]:
    """For each array of each site, the site and the array's positions in the flat vector."""
    hypers = problem.structure.hypers
    for name, tree in unflatten(hypers, np.arange(problem.structure.num_coordinates)).items():
        yield from ((name, leaf) for leaf in jax.tree.leaves(tree) if leaf.size)


def _traced(problem: Problem, values: Values) -> TermProgram:
    """The terms that read a path, with the flat vector as their last input."""
    structure = dataclasses.replace(problem.structure, guards=Guard(0))
    driven = {driven_term(path.name) for path in structure.paths}
    names = [term.name for term in structure.terms if term.paths and term.name not in driven]
    effects = {effect.name: values[effect.name] for effect in structure.effects}
    inputs, tree = jax.tree.flatten((problem.data, structure.all_batches()[0], effects))

    def terms(*arrays: Array) -> list[Array]:
        (data, plates, effects), states = jax.tree.unflatten(tree, arrays[:-2]), arrays[-2]
        own, free = Problem(problem.program, data, structure), unflatten(hypers, arrays[-1])
        paths = {p.name: jnp.full((p.trials, p.size, p.dim), states) for p in structure.paths}
        given = constrain(own, hypers, free, True, {})[0] | plates | effects | paths
        found = term_entries(own, given, names)
        return [found[name] for name in names]

    hypers, inputs = structure.hypers, [*inputs, np.zeros(())]
    program = inline_for_last(jax.make_jaxpr(terms)(*inputs, np.zeros(structure.num_coordinates)))
    return TermProgram(program, inputs, dict(zip(names, body_of(program).outvars, strict=True)))


def _find(problem: Problem, values: Values) -> Blocks:
    structure, traced = problem.structure, _traced(problem, values)
    known = known_values(problem, traced, False)[0]
    first = {initial_term(path.name) for path in structure.paths}

    def reads(group: np.ndarray) -> dict[str, Reads]:
        """Of the terms that read the ``group``, whose rows are numbered."""
        rows = np.full(structure.num_coordinates, -1, np.int32)
        rows[group] = np.arange(len(group))[:, None]
        found = trace_reads(traced.program, rows, known)
        each = {name: found[var] for name, var in traced.outputs.items() if var in found.keys()}
        return {name: own for name, own in each.items() if own.last.max(initial=-1) >= 0}

    def separates(group: np.ndarray) -> bool:
        return all(own.additive for own in reads(group).values())

    def join(leaf: np.ndarray) -> bool:
        """Make it part of a group, or else a group, along the longest axis that separates."""
        axes = sorted((a for a, n in enumerate(leaf.shape) if n > 1), key=lambda a: -leaf.shape[a])
        for rows in (np.moveaxis(leaf, a, 0).reshape(leaf.shape[a], -1) for a in axes):
            for i, group in enumerate(groups):
                if len(group) == len(rows) and separates(wider := np.hstack([group, rows])):
                    groups[i] = wider
                    return True
            if separates(rows):
                groups.append(rows)
                return True
        return False

    groups: list[np.ndarray] = []
    dynamics, rest = [], []
    steers = {hyper.name for hyper in structure.hypers if hyper.in_dynamics}
    for name, leaf in sorted(_leaves(problem), key=lambda pair: -pair[1].size):
        readers = set(reads(leaf.reshape(1, -1)))
        if (readers or name in steers) and readers <= first:
            dynamics.append(leaf.ravel())
        elif not readers or name in steers or not join(leaf):
            rest.append(leaf.ravel())
    return Blocks(tuple(groups), tuple(dynamics), tuple(rest))


def find_blocks(problem: Problem, values: Values) -> Blocks:
    """They only guide a search, so priors that tie outputs together are overlooked."""
    cache = problem.program.compiled
    if (key := (_find, problem.structure.hypers)) not in cache:
        cache[key] = _find(problem, values)
    return cache[key]
