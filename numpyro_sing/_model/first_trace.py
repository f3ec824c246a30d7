"""The first run of a model, which finds its sites and their starting values."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from .._jax import widen
from ..distributions import Dynamics, LatentSDE, check_shape, is_mapped, unwrap
from .coordinates import typical_value, unconstrain
from .problem import Problem, Values
from .sites import (
    Site,
    attach,
    attached,
    in_control_flow,
    is_imputation,
    placeholder,
    role,
    supplied,
    this_step,
    trace_with,
)
from .terms import Reading, reading_of


def check_latent(site: Site, imputed: bool) -> None:
    name, fn = site["name"], site["fn"]
    if isinstance(unwrap(fn)[0], LatentSDE):
        raise ValueError(
            f"Site '{name}': a latent_sde cannot be masked or reshaped. Move it out of "
            "handlers.mask, and give `lengths` for trials of unequal length."
        )
    if site["infer"].get("awaits_data"):
        raise ValueError(f"Site '{name}' was given no data. Pass its observations to the model.")
    if fn.support.is_discrete and not imputed:
        raise ValueError(
            f"Site '{name}' is discrete and latent, and SING infers continuous sites only. Observe "
            "it, or sum it out, for example with dist.MixtureSameFamily."
        )


def _refuse_in_control_flow(name: str, what: str, remedy: str) -> ValueError:
    return ValueError(f"Site '{name}': SING cannot infer {what}. {remedy}")


def _start(site: Site, given: Values, count: int, typical: bool) -> Any:
    name = site["name"]
    if site["type"] == "sample":
        check_latent(site, is_imputation(site))
        if site["fn"].support.is_discrete:
            return placeholder(site)
        value = typical_value(site["fn"], count) if typical else placeholder(site)
    elif (value := site["fn"](*site["args"], **site["kwargs"])) is None:
        return None

    def shaped(own: Any, default: Any) -> Array:
        own = this_step(site, own) if jnp.ndim(own) > jnp.ndim(default) else own
        return jnp.broadcast_to(own, jnp.shape(default))

    try:
        value = jax.tree.map(shaped, given[name], value) if name in given else value
    except ValueError as error:
        raise ValueError(f"Site '{name}': init_params does not fit it: {error}") from None
    return jax.tree.map(lambda leaf: widen(leaf).astype(float), value)


def first_trace(
    problem: Problem, key: Any, given: Values, *, typical: bool = True
) -> tuple[Reading, Values, Values]:
    """The model at its starting values, and those values constrained and free.

    Unless they are to be ``typical`` of their priors, sampled sites start anywhere.
    """
    ranks: dict[str, int] = {}

    def supply(site: Site) -> Any:
        name = site["name"]
        if role(site) != "hyper":
            if in_control_flow(site):
                remedy = "Move it out: make the steps trials, or choose parameters with jnp.where."
                raise _refuse_in_control_flow(name, "a path or a GP inside scan or cond", remedy)
            if role(site) == "path" and is_mapped(site["fn"]):
                raise ValueError(
                    f"Site '{name}' is a LatentSDE returned from vmap, which SING cannot read. "
                    "Make its members trials in a plate, and pass their parameters through "
                    "`inputs`."
                )
            return placeholder(site)
        if (value := _start(site, given, len(ranks), typical)) is None:
            return None
        if site.get("scan_order") and "_scan_current_index" not in site["infer"]:
            raise _refuse_in_control_flow(
                name, "a site in a cond in a scan", "Sample it before the cond."
            )
        ranks[name] = jnp.ndim(value) if site["type"] == "sample" else 0
        discrete = site["type"] == "sample" and site["fn"].support.is_discrete
        attach(site, value if discrete else unconstrain(site, value))
        return value

    sites = trace_with(problem.call_model, supply, key)
    for name, site in sites.items():
        if site["type"] == "param" and "role" not in site and site.get("_control_flow_done"):
            raise _refuse_in_control_flow(
                name, "a param inside scan", "Declare it before the scan."
            )
        if site.get("scan_order") and "role" in site:
            if name not in ranks:
                remedy = "NumPyro cannot set it either; put the scope inside the scanned function."
                raise _refuse_in_control_flow(name, "a site in a scan inside a scope", remedy)
            if jnp.ndim(site["value"]) > ranks[name] + 1:
                raise _refuse_in_control_flow(
                    name, "a site in nested scans", "Sample it before them."
                )
    hypers = {name: site for name, site in sites.items() if site.get("role") == "hyper"}
    values = {name: supplied(site) for name, site in hypers.items()}
    return (
        reading_of(problem, sites),
        values,
        {name: attached(site) for name, site in hypers.items()},
    )


def one_step(sde: Dynamics) -> Any:
    return jax.tree.map(lambda leaf: leaf[0, 0], sde.items(sde.batch_shape))


def observed_data(reading: Reading) -> dict[str, Site]:
    """The observed sites other than factors, with their shapes checked."""
    found = {}
    for name, site in reading.sites.items():
        if site["type"] == "sample" and site["is_observed"]:
            if not isinstance(unwrap(site["fn"])[0], dist.Unit):
                check_shape(name, site["fn"], jnp.shape(site["value"]))
                found[name] = site
    return found


def everything(problem: Problem) -> tuple[list[Any], list[str]]:
    """All that a model computes, and its sites: any change of the model changes one of them."""
    first, _, free = first_trace(problem, None, {}, typical=False)
    found: list[Any] = [
        free,
        [site["value"] for site in first.sites.values() if site["type"] != "mutable"],
    ]
    observed_data(first)
    found += [first.term(name) for name in first.term_names()]
    for name, sde in first.parts.items():
        state, item = first.sites[name]["free"].reshape(-1, sde.event_shape[1])[0], one_step(sde)
        found += [sde.velocity(state, item), sde.diffusion_at(state, item)]
        found += [sde.schedule, sde.steps, sde.own_rows(), sde.usual_jump]
    described = [
        (n, s["type"], s.get("role"), s.get("is_observed")) for n, s in first.sites.items()
    ]
    return found, [str(described), str([sde.method for sde in first.parts.values()])]
