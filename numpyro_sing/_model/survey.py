"""A model's structure, from its traced program and the degrees of its terms in its sites."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PyTree

from .._jax import Degrees, compiled, degrees, has_tracers
from ..data import require_memory
from ..distributions import (
    LatentSDE,
    check_lengths,
    check_steps,
    dynamics_of,
    report_faults,
    unwrap,
)
from .boundary import refuse_stranded, stranded_states
from .exact_readings import misses
from .outline import Outline, outline
from .problem import Problem, Values
from .refusals import (
    find_minibatch,
    readers,
    redrawn_sites,
    refuse_callbacks,
    refuse_hidden_draws,
    refuse_indirect_gps,
    trials_or_states,
)
from .replay import Site, Sites, sites_at_start
from .site_checks import refuse_discrete
from .sites import in_control_flow, supplied
from .structure import Hyper, Path, PathKind, Structure, Term, by_trial_shaped
from .terms import Reading, driven_term, observed_data, read

_BLOCK_ARRAYS = 18  # arrays of (B, T, D, D) alive at once during a step


class Survey(NamedTuple):
    structure: Structure
    values: Values
    free: Values
    outlines: dict[str, Outline]
    facts: dict[str, dict[str, PyTree]]


def _dependence(problem: Problem, first: Reading, values: Values, key: Array) -> Degrees:
    """Degrees of the terms, the dynamics and the priors' scales in sites and in a free state."""
    inputs: dict[tuple[str, str], PyTree] = {
        ("site", name): value for name, value in values.items()
    }
    inputs["key", ""] = key
    for name, site in first.sites.items():
        if site.get("role") == "inducing":
            inputs["site", name] = site["value"]
    for name, sde in first.sdes.items():
        inputs["site", name] = first.states(name)
        inputs["state", name] = first.states(name).reshape(-1, sde.event_shape[1])[0]

    def outputs(inputs: dict[tuple[str, str], PyTree]) -> dict[str, dict[str, PyTree]]:
        given = {name: value for (kind, name), value in inputs.items() if kind == "site"}
        reading = read(problem, given, inputs["key", ""])
        found: dict[str, dict[str, PyTree]] = {
            part: {} for part in ("drift", "field", "noise", "grid", "scale", "prior")
        }
        found["term"] = {name: reading.term(name) for name in reading.term_names()}
        found["value"] = {
            n: s["value"] for n, s in reading.sites.items() if s["type"] == "deterministic"
        }
        found["diffusion"] = {
            n: s["diffusion"] for n, s in reading.sites.items() if "diffusion" in s
        }
        for name, sde in reading.sdes.items():
            item = sde.first_step()
            found["drift"][name] = sde.velocity(inputs["state", name], item) * item.dt
            found["grid"][name] = sde.steps
            found["field"][name] = 0.0
            if sde.batch_shape[-1:] == sde.event_shape[1:]:  # the drift, less what comes by trial
                blank = jax.tree.map(jnp.zeros_like, item)
                found["field"][name] = sde.velocity(inputs["state", name], blank)
            found["noise"][name] = sde.diffusion_at(inputs["state", name], item)
        for name in values:
            site = reading.sites[name]
            if site["type"] == "sample" and not in_control_flow(site):
                found["prior"][name] = jax.tree.leaves(site["fn"])
            if "location_scale" in site:
                found["scale"][name] = jnp.asarray(site["location_scale"][1])
        return found

    return degrees(outputs, inputs)


def _is_determined(problem: Problem, name: str, first: Reading, degree: Degrees) -> bool:
    """Zeros that the model makes with ``jnp`` are traced, and so have to be computed here."""
    sites = [("site", other) for other, site in first.sites.items() if site.get("role") == "hyper"]
    known = all(part.starts_known and part.gp is None for part in first.sdes[name].parts)
    reads = degree(*sites, *(("site", path) for path in first.sdes))["diffusion"]
    for member in first.members[name]:
        if not known or reads.get(member.name, True):
            return False
        with jax.ensure_compile_time_eval():
            diffusion = Sites(problem)[member.name]["diffusion"]
        if has_tracers(diffusion) or np.any(np.asarray(diffusion)):
            return False
    return True


def _describe_path(problem: Problem, name: str, first: Reading, degree: Degrees) -> Path:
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
    gp = None if sde.gp is None else sde.gp.name
    gp = gp if gp in first.sites.with_role("inducing") else None
    if others["drift"][name] or others["noise"][name]:
        kind, linear, gp = PathKind.DRIVEN, False, None
    elif sde.gp is not None:
        kind, linear = PathKind.GENERAL, False
    else:
        kind = (
            PathKind.EXACT
            if sde.method == "exact"
            else PathKind.AFFINE
            if linear
            else PathKind.GENERAL
        )
    analytic = gp and sde.is_plain_gp and hasattr(sde.gp.kernel, "expectations")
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
        len(sde.gp.points) if analytic and sde.constant_noise else 0,
        members=first.members[name],
        factorised=bool(gp and first.sites[gp]["factorized"]),
        bounded=any(part.bounds is not None for part in sde.parts),
        determined=kind != PathKind.DRIVEN and _is_determined(problem, name, first, degree),
    )


def _facts(first: Reading) -> dict[str, dict[str, PyTree]]:
    sites = (site for site in first.sites.values() if site.get("event_dim") == 2)
    paths = {s["name"]: dynamics_of(s["fn"]) for s in sites if isinstance(s["fn"], LatentSDE)}
    data = {name: site["faults"] for name, site in observed_data(first).items()}
    grid = {
        name: (
            sde.schedule.dt if sde.valid is None else jnp.where(sde.valid, sde.schedule.dt, 1.0),
            sde.schedule.lengths,
        )
        for name, sde in paths.items()
    }
    own = {name: (sde.times, sde.bounds) for name, sde in first.parts.items()}
    readings = {
        name: (site["value"], misses(site["stated"], site["value"])[1])
        for name, site in first.sites.items()
        if "stated" in site
    }
    stranded = {name: stranded_states(sde) for name, sde in first.parts.items()}
    sums = {name: sde.times for name, sde in first.parts.items() if sde.restarts_always}
    found = {"data": data, "grid": grid, "paths": own, "readings": readings}
    return found | {"stranded": stranded, "sums": sums}


def _describe_hyper(site: Site, degree: Degrees, hierarchical: bool) -> Hyper:
    name, sampled = site["name"], site["type"] == "sample"
    leaves, tree = jax.tree.flatten(site["free"])
    flat = sampled and (site["improper"] or (site["masked"] and not site["imputation"]))
    uses, shapes = degree(("site", name)), tuple(leaf.shape for leaf in leaves)
    dynamic = any([*uses["drift"].values(), *uses["noise"].values()])
    return Hyper(
        name,
        sampled,
        tree,
        shapes,
        site["bounded"],
        flat,
        dynamic,
        hierarchical,
        site["elementwise"],
    )


def _in_prior(hyper: Hyper, sampled: list[str], degree: Degrees) -> bool:
    priors = degree(("site", hyper.name))["prior"]
    return any(any(priors.get(name, ())) for name in sampled)


def _additive(first: Reading, hypers: list[Hyper], degree: Degrees) -> set[str]:
    """The sites with a value for each trial, if they and a linear path are jointly Gaussian."""
    (path, sde), *others = first.sdes.items()
    own = [h for h in hypers if by_trial_shaped(h, sde.batch_shape)]
    sites = [("site", hyper.name) for hyper in own]
    if others or not own:
        return set()
    alone, moves = degree(*sites), degree(*sites, ("state", path))
    terms = degree(*sites, ("site", path))["term"]
    normal = dist.Normal | dist.MultivariateNormal
    priors = (
        isinstance(unwrap(first.sites[h.name]["fn"])[0], normal)
        and not any(alone["prior"].get(h.name, [1]))
        for h in own
    )
    read = (n for n in terms if alone["term"][n] and ("site", n) not in sites)
    linear = moves["drift"][path] <= 1 and not moves["noise"][path]
    return (
        {h.name for h in own}
        if linear and all(priors) and all(terms[n] <= 2 for n in read)
        else set()
    )


@compiled("inferred", brief=True)
def survey(problem: Problem, key: Array, given: Values, *, inferred: tuple[str, ...]) -> Survey:
    """The structure, and the model at the ``given`` starts. ``check_survey`` reads its facts.

    Imputations among the ``inferred`` stay hyperparameters, as they are in fits of format 1.
    """
    sites = sites_at_start(problem, key, given)
    first, starts = Reading(problem, sites, {}), sites.with_role("hyper")
    values = {name: supplied(site) for name, site in starts.items()}
    free = {name: site["free"] for name, site in starts.items()}
    if not first.sdes:
        raise ValueError(
            "The model has no unobserved latent_sde site, so SING has no path to infer. Add one "
            "with latent_sde (without LatentSDEReparam), or use SVI or MCMC for this model."
        )
    batch = find_minibatch(sites)
    degree = _dependence(problem, first, values, key)
    refuse_hidden_draws(degree)
    refuse_callbacks(degree)
    paths = tuple(_describe_path(problem, name, first, degree) for name in first.sdes)
    refuse_indirect_gps(first, paths, degree)

    imputed = []
    for name in [name for name in values if sites[name].get("imputation")]:
        if name in inferred or readers(degree(("site", name)), but=name):
            if sites[name]["discrete"]:
                raise refuse_discrete(name)
        else:
            imputed.append(name)
            del values[name], free[name]

    each = {name: degree(("site", name))["term"] for name in first.sdes}
    joint = degree(*(("site", name) for name in first.sdes))["term"]
    terms = [
        Term(name, tuple(p for p in each if each[p][name]), joint[name], first.term(name).size)
        for name in first.term_names()
        if name not in imputed
    ]
    driven = (path for path in paths if path.kind == PathKind.DRIVEN)
    terms += [Term(driven_term(p.name), tuple(each), math.inf, p.points * p.dim) for p in driven]

    sampled = [name for name in values if sites[name]["type"] == "sample"]
    scales = degree(*(("site", name) for name in sampled))["scale"]
    hypers = [_describe_hyper(sites[n], degree, bool(scales.get(n))) for n in values]

    networks = [
        ("site", h.name) for h in hypers if h.in_dynamics and len(h.shapes) > 1 and not h.sampled
    ]
    penalised = degree(*networks)["term"]
    terms = [term._replace(penalty=not term.paths and bool(penalised[term.name])) for term in terms]
    additive = _additive(first, hypers, degree)
    hypers = [
        h._replace(additive=h.name in additive, in_prior=_in_prior(h, sampled, degree))
        for h in hypers
    ]

    collapsed = [*first.sdes, *(n for n, site in sites.items() if site.get("role") == "inducing")]
    reads = degree(*(("site", name) for name in (*collapsed, *imputed)))["value"]
    path_free = tuple(name for name, found in reads.items() if not any(jax.tree.leaves(found)))
    cautions = tuple(trials_or_states(first, problem.data, degree))
    structure = Structure(paths, tuple(terms), tuple(hypers), batch, path_free)
    return Survey(
        dataclasses.replace(
            structure,
            imputed=tuple(imputed),
            cautions=cautions,
            redrawn=redrawn_sites(degree),
            choices=problem.program.choices,
        ),
        values,
        free,
        {name: outline(sde) for name, sde in first.sdes.items()},
        _facts(first),
    )


def check_survey(found: Survey, starting: bool) -> None:
    """Raise for the faults that only concrete values show; without ``starting``, at any values."""
    found = jax.device_get(found)
    for name, (dt, lengths) in found.facts["grid"].items():
        try:
            if lengths is not None:
                check_lengths(np.asarray(lengths), dt.shape[-1])
            check_steps(np.asarray(dt))
        except ValueError as error:
            raise ValueError(f"Site '{name}': {error}") from None
    for name, flags in found.facts["data"].items():
        report_faults(name, flags if starting else flags | {"support": False})
    for name, flags in found.facts["stranded"].items() if starting else ():
        refuse_stranded(name, flags)
    for name, free in found.free.items() if starting else ():
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(free)):
            raise ValueError(
                f"Site '{name}': its starting value is not finite, or not strictly inside its "
                "constraint. Change the initial value, or give one in init_params."
            )
