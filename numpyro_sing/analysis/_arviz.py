"""A fit as an ArviZ object."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._fit import Fit, draw, latent_sites
from .._jax import compiled
from .._model import Problem, Reading, Values, observed_data, read
from ..distributions import grid_site, split_entries


def _groups(reading: Reading, key: Array) -> dict[str, Values]:
    predictive, likelihood = {}, {}
    for i, (name, site) in enumerate(observed_data(reading).items()):
        entries = split_entries(site["fn"], site["value"])
        likelihood[name] = entries.log_prob()
        expanded = entries.base.expand(likelihood[name].shape)
        predictive[name] = expanded.sample(jax.random.fold_in(key, i))
        if "stated" in site:  # given the path, a reading without noise has no density
            del likelihood[name]
    return {
        "posterior": latent_sites(reading, key),
        "posterior_predictive": predictive,
        "log_likelihood": likelihood,
    }


@compiled()
def _data(problem: Problem, values: Values) -> tuple[Values, Values, Values]:
    """The observations, which of them count, and whether each site lies in a plate."""
    reading = read(problem, values)
    observed = observed_data(reading)
    return (
        {name: jnp.asarray(site["value"]) for name, site in observed.items()},
        {name: split_entries(site["fn"], site["value"]).counted for name, site in observed.items()},
        {name: bool(site.get("cond_indep_stack")) for name, site in reading.sites.items()},
    )


class _Axes:
    """Names the axes of a site after those of the path whose shape it shares."""

    def __init__(self, fit: Fit, plated: Values) -> None:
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


def to_arviz(fit: Fit, key: Array, count: int) -> Any:
    try:
        import arviz
        import xarray
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install numpyro_sing's `arviz` extra.") from None
    groups = jax.tree.map(lambda array: array[None], draw(fit, key, count, _groups, shuffled=False))
    observed, counted, plated = jax.device_get(_data(fit.problem, fit.values | fit.whole))
    axes = _Axes(fit, plated)

    def variables(arrays: Values, lead: list[str]) -> Values:
        return {n: (lead + axes.of(n, a.shape[len(lead) :]), a) for n, a in arrays.items()}

    sample = ["chain", "draw"]
    contents = {group: variables(arrays, sample) for group, arrays in groups.items()}
    contents["observed_data"] = variables(observed, [])
    # Leave-one-out scores need one entry for each value that was seen.
    for name, flags in counted.items():
        if name in groups["log_likelihood"] and flags is not None and not flags.all():
            values = groups["log_likelihood"][name]
            seen = values[:, :, np.broadcast_to(flags, values.shape[2:])]
            contents["log_likelihood"][name] = ([*sample, f"{name}_observed"], seen)

    datasets: dict[str, Any] = {}
    for group, content in contents.items():
        data = xarray.Dataset(content, attrs={"inference_library": "numpyro_sing"})
        coords = {d: axes.coords.get(str(d), np.arange(size)) for d, size in data.sizes.items()}
        datasets[group] = data.assign_coords(coords)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
