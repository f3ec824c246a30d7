"""The dimensions and coordinates of a fit's sites."""

from __future__ import annotations

import math
from collections.abc import Mapping

import jax
import numpy as np

from .._fit import Fit
from ..distributions import grid_site


class Axes:
    """Names the axes of a site after those of the path whose shape it shares."""

    def __init__(self, fit: Fit, plated: Mapping[str, bool]) -> None:
        structure, facts = fit.state.structure, jax.device_get(fit.facts)
        self.paths: dict[str, list[str]] = {}
        self.coords: dict[str, np.ndarray] = {}
        self.grids: list[tuple[tuple[int, ...], list[str]]] = []
        for path in structure.paths:
            batch = fit.batch_shape(path)
            trials = ["trial"] if len(batch) == 1 else [f"trial_{i}" for i in range(len(batch))]
            for site in (member.name for member in path.members):
                times, kept = facts["times"][site], facts["kept"].get(site)
                shown = site if kept is None else site.removesuffix(grid_site(""))
                # xarray lets no variable share its name with a dimension.
                *names, time, grid, state = (
                    f"{shown}_{name}" if len(facts["times"]) > 1 or name in plated else name
                    for name in (*trials, "time", "grid_time", "state")
                )
                axes = {site: (time, times)}
                if kept is not None:
                    given = times[kept] if times.ndim == kept.ndim == 1 else np.zeros(kept.shape)
                    axes = {shown: (time, given), site: (grid, times)}
                for name, (axis, own) in axes.items():
                    self.paths[name] = [*names, axis, state]
                    self.grids.append(((*batch, own.shape[-1]), [*names, axis]))
                    if own.ndim == 1 and np.all(np.diff(own) > 0):
                        self.coords[axis] = own
        points = [np.arange(math.prod(lead)) for lead, _ in self.grids]
        for site, kept in facts["kept"].items():
            whole = np.arange(
                math.prod(lead := self.grids[list(self.paths).index(site)][0])
            ).reshape(lead)
            points.append(
                np.take_along_axis(
                    whole, np.broadcast_to(kept, (*lead[:-1], kept.shape[-1])), -1
                ).ravel()
            )
        self.unplated = {hyper.name for hyper in structure.valued if not plated[hyper.name]}
        self.off_grid = {hyper.name for hyper in structure.valued}
        for name, owners in jax.device_get(fit.state.layout.owners).items():
            if not any(np.array_equal(owners.ravel(), own) for own in points):
                self.off_grid.add(name)

    def of(self, name: str, shape: tuple[int, ...]) -> list[str]:
        if name in self.paths:
            return self.paths[name]
        layouts = [] if name in self.off_grid else list(self.grids)
        if name not in self.unplated:
            layouts += [(lead[:-1], names[:-1]) for lead, names in self.grids if len(lead) > 1]
        known = next((names for lead, names in layouts if shape[: len(lead)] == lead), [])
        return known + [f"{name}_dim_{i}" for i in range(len(known), len(shape))]

    def labels(self, axis: str, size: int) -> np.ndarray:
        """The times, if all trials share them and none repeats, and otherwise the positions."""
        return self.coords.get(axis, np.arange(size))
