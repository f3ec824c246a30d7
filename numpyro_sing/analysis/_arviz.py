"""A fit as an ArviZ object."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ..distributions._missing import split_entries, unwrap
from ..infer._fit import Fit, latent_sites
from ..infer._problem import Problem, Values, compiled
from ..infer._reading import Reading, read


def _observed(reading: Reading) -> dict[str, Any]:
    return {
        name: site
        for name, site in reading.sites.items()
        if site["type"] == "sample"
        and site["is_observed"]
        and not isinstance(unwrap(site["fn"])[0], dist.Unit)
    }


def _groups(reading: Reading, key: Array) -> dict[str, Values]:
    predictive, likelihood = {}, {}
    for i, (name, site) in enumerate(_observed(reading).items()):
        entries = split_entries(site["fn"], site["value"])
        likelihood[name] = entries.log_prob()
        predictive[name] = entries.base.expand(likelihood[name].shape).sample(
            jax.random.fold_in(key, i)
        )
    return {
        "posterior": latent_sites(reading, key),
        "posterior_predictive": predictive,
        "log_likelihood": likelihood,
    }


@compiled()
def _data(problem: Problem, values: Values) -> tuple[Values, Values]:
    sites = _observed(read(problem, values))
    counted = {
        name: split_entries(site["fn"], site["value"]).counted for name, site in sites.items()
    }
    return {name: jnp.asarray(site["value"]) for name, site in sites.items()}, counted


def _axes(
    fit: Fit,
) -> tuple[list[tuple[tuple[int, ...], list[str]]], dict[str, Any], dict[str, list[str]]]:
    """Leading shapes with their axis names, coordinates, and the paths' own dimensions."""
    paths, times = fit.state.structure.paths, jax.device_get(fit.facts["times"])
    layouts, coords, dims = [], {}, {}
    for path in paths:
        prefix, batch = f"{path.name}_" if len(paths) > 1 else "", fit.batch_shape(path)
        trials = [f"{prefix}trial" + (f"_{i}" if len(batch) > 1 else "") for i in range(len(batch))]
        layouts.append(((*batch, path.size), [*trials, f"{prefix}time"]))
        dims[path.name] = [*trials, f"{prefix}time", f"{prefix}state"]
        if times[path.name].ndim == 1 and np.all(np.diff(times[path.name]) > 0):
            coords[f"{prefix}time"] = times[path.name]
    layouts += [(shape[:-1], names[:-1]) for shape, names in layouts if len(shape) > 1]
    return layouts, coords, dims


def to_arviz(fit: Fit, key: Array, count: int) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install numpyro_sing's `arviz` extra.") from None
    groups = jax.tree.map(lambda array: array[None], fit.draws(key, count, _groups))
    observed, counted = jax.device_get(_data(fit.problem, fit.values | fit.whole))
    layouts, coords, dims = _axes(fit)

    def name_axes(name: str, shape: tuple[int, ...]) -> list[str]:
        known = next((names for lead, names in layouts if shape[: len(lead)] == lead), [])
        return known + [f"{name}_dim_{i}" for i in range(len(known), len(shape))]

    def dataset(arrays: Values, lead: int, given: dict[str, list[str]]) -> Any:
        import xarray

        sample = ["chain", "draw"][:lead]
        data = xarray.Dataset(
            {
                n: (sample + (given.get(n) or name_axes(n, a.shape[lead:])), a)
                for n, a in arrays.items()
            }
        )
        return data.assign_coords(
            {dim: coords.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()}
        )

    # Leave-one-out scores need one entry for each value that was seen.
    flattened = {}
    for name, flags in counted.items():
        if flags is not None and not flags.all():
            values = groups["log_likelihood"][name]
            groups["log_likelihood"][name] = values[:, :, np.broadcast_to(flags, values.shape[2:])]
            flattened[name] = [f"{name}_observed"]
    datasets = {
        "posterior": dataset(groups["posterior"], 2, dims),
        "posterior_predictive": dataset(groups["posterior_predictive"], 2, {}),
        "log_likelihood": dataset(groups["log_likelihood"], 2, flattened),
        "observed_data": dataset(observed, 0, {}),
    }
    datasets["posterior"].attrs["inference_library"] = "numpyro_sing"
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    import xarray

    return xarray.DataTree.from_dict(datasets)
