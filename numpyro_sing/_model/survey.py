"""The first run of a model: its sites, their starting values, and how its terms depend on paths."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from .._jax import compiled, degrees, widen
from ..data import require_memory
from ..distributions import (
    Dynamics,
    LatentSDE,
    check_lengths,
    check_shape,
    check_steps,
    dynamics_of,
    faults,
    is_real,
    report_faults,
    unwrap,
)
from ..drifts import GPDrift
from .coordinates import location_scale, support_of, typical_value, unconstrain
from .outline import Outline, outline
from .problem import Problem, Values
from .sites import Site, placeholder, role, trace_with
from .structure import Hyper, Minibatch, Path, PathKind, Structure, Term
from .terms import Reading, driven_term, read

_BLOCK_ARRAYS = 18  # arrays of (B, T, D, D) alive at once during a step


class Survey(NamedTuple):
    structure: Structure
    values: Values
    free: Values
    outlines: dict[str, Outline]
    facts: dict[str, Any]


def _check_latent(site: Site) -> None:
    name, fn = site["name"], site["fn"]
    if isinstance(unwrap(fn)[0], LatentSDE):
        raise ValueError(
            f"Site '{name}': a latent_sde cannot be masked or reshaped. Move it out of "
            "handlers.mask, and give `lengths` for trials of unequal length."
        )
    if site["infer"].get("awaits_data"):
        raise ValueError(f"Site '{name}' was given no data. Pass its observations to the model.")
    if fn.support.is_discrete:
        raise ValueError(
            f"Site '{name}' is discrete and latent, and SING infers continuous sites only. Observe "
            "it, or sum it out, for example with dist.MixtureSameFamily."
        )


def _first_trace(problem: Problem, key: Array, given: Values) -> tuple[dict[str, Site], Values]:
    values: Values = {}

    def supply(site: Site) -> Any:
        name = site["name"]
        if role(site) != "hyper":
            return placeholder(site)
        if name not in values:
            if site["type"] == "sample":
                _check_latent(site)
                value = typical_value(site["fn"], len(values))
            elif (value := site["fn"](*site["args"], **site["kwargs"])) is None:
                return None
            if name in given:
                try:
                    value = jax.tree.map(
                        lambda g, v: jnp.broadcast_to(g, jnp.shape(v)), given[name], value
                    )
                except ValueError as error:
                    raise ValueError(
                        f"Site '{name}': init_params does not fit it: {error}"
                    ) from None
            values[name] = jax.tree.map(lambda leaf: widen(leaf).astype(float), value)
        return values[name]

    return trace_with(problem.call_model, supply, key), values


def _minibatch(sites: dict[str, Site]) -> Minibatch | None:
    plates = [site for site in sites.values() if site.get("role") == "plate"]
    batch = Minibatch(plates[0]["name"], *plates[0]["args"]) if plates else None
    for name, site in sites.items():
        if site["type"] != "sample" or "role" not in site:
            continue
        inside = batch is not None and any(f.name == batch.plate for f in site["cond_indep_stack"])
        if site["role"] != "path":
            if inside or (batch and site["role"] == "inducing"):
                raise ValueError(
                    f"Site '{name}' cannot be inferred from minibatches. Remove subsample_size"
                    + (", or sample it outside that plate and index it." if inside else ".")
                )
        elif batch is None:
            if site["scale"] is not None:
                raise ValueError(f"Site '{name}' cannot be scaled. Move it out of handlers.scale.")
        elif len(plates) > 1 or not inside or site["fn"].batch_shape != (batch.size,):
            raise ValueError(
                f"Site '{name}': minibatches need exactly one subsampled plate, which is the only "
                "batch dimension of every latent_sde. Remove subsample_size from other plates."
            )
    return batch


def _one_step(sde: Dynamics) -> Any:
    return jax.tree.map(lambda leaf: leaf[0, 0], sde.items(sde.batch_shape))


def _dependence(problem: Problem, first: Reading, values: Values) -> Any:
    """Degrees of the terms, the dynamics and the priors' scales in sites and in a free state."""
    inputs: dict[Any, Any] = {("site", name): value for name, value in values.items()}
    for name, site in first.sites.items():
        if site.get("role") in ("path", "inducing"):
            inputs["site", name] = site["value"]
        if site.get("role") == "path":
            inputs["state", name] = site["value"].reshape(-1, site["fn"].event_shape[1])[0]

    def outputs(inputs: dict[Any, Any]) -> dict[str, Any]:
        reading = read(problem, {name: v for (kind, name), v in inputs.items() if kind == "site"})
        found: dict[str, Any] = {"drift": {}, "noise": {}, "scale": {}}
        found["term"] = {name: reading.term(name) for name in reading.term_names()}
        found["value"] = {
            n: s["value"] for n, s in reading.sites.items() if s["type"] == "deterministic"
        }
        for name, sde in reading.sdes.items():
            item = _one_step(sde)
            found["drift"][name] = sde.velocity(inputs["state", name], item) * item[0].dt
            found["noise"][name] = sde.diffusion_at(inputs["state", name], item[0])
        for name in values:
            if (pair := location_scale(reading.sites[name])) is not None:
                found["scale"][name] = jnp.asarray(pair[1])
        return found

    return degrees(outputs, inputs)


def _describe_path(name: str, first: Reading, degree: Any) -> Path:
    sde = first.sdes[name]
    (size, dim), shape = sde.event_shape, sde.batch_shape + sde.event_shape
    require_memory(
        8.0 * _BLOCK_ARRAYS * math.prod(shape) * dim,
        f"Site '{name}': a path of shape {shape}",
        "Use a coarser grid, fewer states, or minibatches of trials.",
    )
    own = degree(("state", name))
    others = degree(*(("site", other) for other in first.sdes))
    linear = own["drift"][name] <= 1 and not own["noise"][name]
    gp = sde.drift.name if isinstance(sde.drift, GPDrift) else None
    gp = gp if first.sites.get(gp or "", {}).get("role") == "inducing" else None
    if others["drift"][name] or others["noise"][name]:
        kind, linear, gp = PathKind.DRIVEN, False, None
    elif isinstance(sde.drift, GPDrift):
        kind, linear = PathKind.GENERAL, False
    else:
        kind = (
            PathKind.EXACT
            if sde.method == "exact"
            else PathKind.AFFINE
            if linear
            else PathKind.GENERAL
        )
    analytic = gp and hasattr(sde.drift.kernel, "expectations") and not callable(sde.diffusion)
    power = math.inf if own["noise"][name] else 2 * max(own["drift"][name], 1)
    return Path(
        name,
        sde.batch_shape,
        size,
        dim,
        kind,
        linear,
        sde.valid is not None,
        gp,
        power,
        bool(own["noise"][name]),
        len(sde.drift.points) if analytic else 0,
    )


def _facts(first: Reading) -> dict[str, Any]:
    facts: dict[str, Any] = {"data": {}, "grid": {}}
    for name, site in first.sites.items():
        if site["type"] != "sample":
            continue
        if isinstance(site["fn"], LatentSDE):
            facts["grid"][name] = dynamics_of(site["fn"]).unchecked
        if site["is_observed"] and not isinstance(unwrap(site["fn"])[0], dist.Unit):
            check_shape(name, site["fn"], jnp.shape(site["value"]))
            facts["data"][name] = faults(site["fn"], site["value"])
    return facts


@compiled()
def survey(problem: Problem, key: Array, given: Values) -> Survey:
    """Run the model once. ``given`` holds starting values; ``check`` reads the facts returned."""
    sites, values = _first_trace(problem, key, given)
    first = Reading(sites)
    if not first.sdes:
        raise ValueError(
            "The model has no unobserved latent_sde site, so SING has no path to infer. Add one "
            "with latent_sde (without LatentSDEReparam), or use SVI or MCMC for this model."
        )
    batch = _minibatch(sites)
    degree = _dependence(problem, first, values)
    paths = tuple(_describe_path(name, first, degree) for name in first.sdes)

    for name in (name for name, site in sites.items() if site.get("role") == "inducing"):
        uses = degree(("site", name))
        direct = {path.name for path in paths if path.gp == name}
        indirect = [d for n, d in uses["drift"].items() if n not in direct]
        if not direct or any([*indirect, *uses["term"].values(), *uses["noise"].values()]):
            raise ValueError(
                f"Site '{name}': a gp_drift must be passed to latent_sde as the drift itself, on a "
                "path that no other path drives. Put known terms in `forcing`."
            )

    each = {name: degree(("site", name))["term"] for name in first.sdes}
    joint = degree(*(("site", name) for name in first.sdes))["term"]
    terms = [
        Term(name, tuple(p for p in each if each[p][name]), joint[name], first.term(name).size)
        for name in first.term_names()
    ]
    driven = (path for path in paths if path.kind == PathKind.DRIVEN)
    terms += [Term(driven_term(p.name), tuple(each), math.inf, p.points * p.dim) for p in driven]

    sampled = [name for name in values if sites[name]["type"] == "sample"]
    scales = degree(*(("site", name) for name in sampled))["scale"]
    free = {name: unconstrain(sites[name], value) for name, value in values.items()}
    hypers = []
    for name in values:
        leaves, tree = jax.tree.flatten(free[name])
        base, masks, _ = unwrap(sites[name]["fn"])
        flat = isinstance(base, dist.ImproperUniform) or any(mask is False for mask, _ in masks)
        bounded = not is_real(support_of(sites[name]))
        shapes = tuple(leaf.shape for leaf in leaves)
        uses = degree(("site", name))
        dynamic = any([*uses["drift"].values(), *uses["noise"].values()])
        hypers.append(
            Hyper(
                name, name in sampled, tree, shapes, bounded, flat, dynamic, bool(scales.get(name))
            )
        )

    collapsed = (n for n, site in sites.items() if site.get("role") in ("path", "inducing"))
    reads = degree(*(("site", name) for name in collapsed))["value"]
    path_free = tuple(name for name, found in reads.items() if not any(jax.tree.leaves(found)))
    return Survey(
        Structure(paths, tuple(terms), tuple(hypers), batch, path_free),
        values,
        free,
        {name: outline(sde) for name, sde in first.sdes.items()},
        _facts(first),
    )


def check_survey(found: Survey) -> None:
    """Raise for the faults that only concrete values show."""
    for name, (dt, lengths) in found.facts["grid"].items():
        try:
            if lengths is not None:
                check_lengths(np.asarray(lengths), dt.shape[-1])
            check_steps(np.asarray(dt))
        except ValueError as error:
            raise ValueError(f"Site '{name}': {error}") from None
    for name, flags in found.facts["data"].items():
        report_faults(name, flags)
    for name, free in found.free.items():
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(free)):
            raise ValueError(
                f"Site '{name}': its starting value is not finite, or not strictly inside its "
                "constraint. Change the initial value, or give one in init_params."
            )
