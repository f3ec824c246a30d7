"""The first choices for a model: the grids of ``max_step``, and the paths that are one."""

from __future__ import annotations

import jax
import numpy as np

from .._model import Choices, Member, Problem, Sites, Structure, Survey, as_members, digest
from ..distributions import GridFacts, equal_cuts, gaps_between, grid_site

_FIRST_POINTS = 64  # steps at least, in a grid that SING will go on to refine


def with_stand_ins(choices: Choices, states: dict[str, int]) -> Choices:
    """One inducing point for each of these GPs, until there are paths to place them on."""
    return choices.replace(points=choices.points | {n: np.zeros((1, d)) for n, d in states.items()})


def with_first_grids(problem: Problem) -> Choices:
    """The problem's choices, with a grid for each ``max_step`` that has none yet."""
    choices, sites = problem.program.choices, Sites(problem)
    facts: dict[str, GridFacts] = {
        name.removesuffix(grid_site("")): jax.device_get(site["grid"])
        for name, site in sites.items()
        if "grid" in site and sites.cuts(name) is None
    }
    grids, revisable = dict(choices.grids), list(choices.revisable)
    for name, (times, lengths, step) in facts.items():
        try:
            if step is None:
                gaps = np.nan_to_num(gaps_between(times, lengths))
                usual = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
                even = gaps.sum(-1).max() / _FIRST_POINTS
                step = np.maximum(min(usual, even or usual), gaps / _FIRST_POINTS)
                revisable.append(name)
            grids[name] = equal_cuts(times, lengths, step)
        except ValueError as error:
            raise type(error)(f"Site '{name}': {error}") from None
    return choices.replace(grids=grids, revisable=tuple(revisable))


def refuse_minibatched_grids(structure: Structure) -> None:
    for name, cuts in structure.choices.grids.items():
        if structure.minibatch is not None and cuts.kept.ndim > 1:
            raise ValueError(
                f"Site '{name}': with minibatches, `max_step` needs times that all trials share. "
                "Make one grid for them with time_grid, or remove subsample_size."
            )


def paths_to_join(problem: Problem, found: Survey) -> tuple[tuple[Member, ...], ...]:
    """Paths on one grid that drive each other, or that one term reads."""
    structure, groups = found.structure, {}  # type: ignore[var-annotated]
    coupled = {name for term in structure.terms if len(term.paths) > 1 for name in term.paths}
    for path in (p for p in structure.paths if p.name in coupled and not structure.minibatch):
        shape = (*path.batch_shape, path.size)
        times, lengths = found.facts["paths"][path.name][0], found.facts["grid"][path.name][1]
        ends = np.broadcast_to(path.size if lengths is None else lengths, path.batch_shape)
        times = np.where(
            np.arange(path.size) < ends[..., None], np.broadcast_to(times, shape), np.inf
        )
        if path.gp is None:
            groups.setdefault(digest([times]), []).append(path)
    each = (as_members(problem, found.values, paths) for paths in groups.values() if len(paths) > 1)
    return tuple(members for members in each if members is not None)
