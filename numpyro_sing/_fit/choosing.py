"""The first choices for a model: the grids of ``max_step``, and the paths that are one."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model import Choices, Member, Problem, Structure, Survey, as_members, digest
from ..distributions import GridFacts, equal_cuts, gaps_between

_FIRST_POINTS = 64  # steps at least, in a grid that SING will go on to refine


def first_choices(choices: Choices, facts: dict[str, Any]) -> Choices:
    """Inducing points are mere stand-ins, until there are paths to place them on."""
    points = {name: own for name, own in facts.items() if not isinstance(own, GridFacts)}
    for name, own in points.items():
        if not own:
            raise ValueError(f"Site '{name}': no latent_sde calls this gp_drift. Use or remove it.")
        points[name] = np.zeros((1, len(own[0])))
    grids = {name: own for name, own in facts.items() if name not in points}
    return _first_grids(choices.replace(points=choices.points | points), grids)


def _first_grids(choices: Choices, facts: dict[str, GridFacts]) -> Choices:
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
