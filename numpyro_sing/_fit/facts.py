"""What results need to know of a model's paths, besides their chains."""

from __future__ import annotations

from typing import Any

from .._jax import compiled
from .._model import Problem, Values, read
from ..distributions import grid_site, kept_points


@compiled(brief=True)
def describe(problem: Problem, values: Values) -> dict[str, Any]:
    """By site: times and bounds. By path: real points and known first states. GPs are at zero."""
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
        "valid": {name: sde.real_points for name, sde in sdes.items()},
        "known": {name: sdes[name].known_first() for name in problem.layout.scaffolds},
        "drifts": {path.gp: sdes[path.name].gp for path in paths if path.gp},
    }
