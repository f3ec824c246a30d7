"""What results need to know of a model's paths, besides their chains."""

from __future__ import annotations

import dataclasses

import jax
from jaxtyping import PyTree

from .._jax import compiled
from .._model import Problem, Values, read
from ..distributions import Columns, grid_site, kept_points, row_columns


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """How a site's steps are taken."""

    name: str
    has_gp: bool
    has_sums: bool
    may_be_map: bool  # nothing stands in the way of ``method="discrete"``


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RowColumns:
    """The columns of a site's inputs, forcing and jumps."""

    by_label: tuple[tuple[str, Columns], ...]


@compiled(brief=True)
def describe(problem: Problem, values: Values) -> dict[str, dict[str, PyTree]]:
    """By site: times, bounds, steps and columns. By path: real points and known first states.

    GPs are at zero.
    """
    reading, paths = read(problem, values), problem.structure.paths
    sdes, parts = reading.sdes, reading.parts
    kept = {name: kept_points(reading.sites[name]["fn"]) for name in parts}
    return {
        "times": {name: sde.times for name, sde in parts.items()},
        "bounds": {name: sde.bounds for name, sde in parts.items()},
        "kept": {
            name: own
            for name, own in kept.items()
            if own is not None and name.endswith(grid_site(""))
        },
        "methods": {
            name: Method(
                sde.method,
                sde.gp is not None,
                bool(sde.sums),
                sde.bounds is None and kept[name] is None,
            )
            for name, sde in parts.items()
        },
        "columns": {name: RowColumns(row_columns(reading.sites[name]["fn"])) for name in parts},
        "valid": {name: sde.real_points for name, sde in sdes.items()},
        "known": {
            name: sdes[name].known_first() for name in sdes if name in problem.layout.scaffolds
        },
        "drifts": {path.gp: sdes[path.name].gp for path in paths if path.gp},
    }
