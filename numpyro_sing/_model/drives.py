"""The inputs and the forcing that paths on one grid give each other, one time at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .._jax import compute_rows, fixed_values, inline_for_last, trace_reads
from ..distributions import Drive, Dynamics, dynamics_of
from .choices import Member, columns_of, joint_name
from .problem import Problem, Values
from .sites import Site, supplied, trace_at
from .structure import Path, PathKind


def path_sites(sites: dict[str, Site]) -> dict[str, Dynamics]:
    return {n: dynamics_of(site["fn"]) for n, site in sites.items() if site.get("role") == "path"}


def _rows(sde: Dynamics) -> tuple[Any, Any]:
    """Its inputs and its forcing, as ``(B, T, k)``."""

    def spread(leaf: Array) -> Array:
        shape = sde.event_shape[0], leaf.shape[-1]
        return jnp.broadcast_to(leaf, sde.batch_shape + shape).reshape(-1, *shape)

    return jax.tree.map(spread, (sde.schedule.inputs, sde.schedule.forcing))


def _all_else(sde: Dynamics) -> list[Any]:
    """What a path's law reads besides those rows and its own state."""
    step = jax.tree.map(lambda leaf: leaf[0, 0], sde.items(sde.batch_shape))
    step = step._replace(
        **jax.tree.map(jnp.ones_like, {"inputs": step.inputs, "forcing": step.forcing})
    )
    state = jnp.ones(sde.event_shape[1])
    found: list[Any] = [
        sde.velocity(state, step),
        sde.diffusion_at(state, step),
        sde.first_log_prob(state),
    ]
    found += [sde.times, sde.steps.dt, sde.steps.jump, sde.own_rows()]
    return [*found, sde.exact_flow()] if sde.method == "exact" else found


def _program(
    problem: Problem, values: Values, members: Sequence[Member], shape: tuple[int, ...], of: Any
) -> tuple[Any, list[Any], Any]:
    """``of`` each member, as a program of the joint path. Also its other inputs, and its form."""
    inputs, tree = jax.tree.flatten((problem.data, values))
    shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in inputs]

    def run(*arrays: Array) -> list[Any]:
        data, given = jax.tree.unflatten(tree, arrays[:-1])
        given |= {name: arrays[-1][..., own] for name, own in columns_of(members).items()}
        sdes = path_sites(trace_at(Problem(problem.program, data), given))
        return [of(sdes[member.name]) for member in members]

    cache, key = problem.program.compiled, ("drive", of, joint_name(members), tree, *shapes)
    if key not in cache:
        traced, form = jax.make_jaxpr(run, return_shape=True)(
            *shapes, jax.ShapeDtypeStruct(shape, float)
        )
        cache[key] = inline_for_last(traced), jax.tree.structure(form)
    return cache[key][0], inputs, cache[key][1]


def as_members(
    problem: Problem, values: Values, paths: Sequence[Path]
) -> tuple[Member, ...] | None:
    """``None`` unless each path's step reads the others at its start alone, if at all."""
    members = [Member(path.name, path.dim, path.kind == PathKind.DRIVEN) for path in paths]
    shape = paths[0].trials, paths[0].size, sum(path.dim for path in paths)
    numbers = np.arange(paths[0].points, dtype=np.int32).reshape(*shape[:2], 1)
    for of, allowed in ((_all_else, -1), (_rows, numbers)):
        program = _program(problem, values, members, shape, of)[0]
        reads = trace_reads(program, numbers, {})
        for var in (var for var in program.jaxpr.outvars if not isinstance(var, Literal)):
            if var in reads and not all(np.all((r < 0) | (r == allowed)) for r in reads[var][:2]):
                return None
    return tuple(members)


def drive_of(problem: Problem, sites: dict[str, Site], members: Sequence[Member]) -> Drive | None:
    if not any(member.driven for member in members):
        return None
    values = {name: supplied(site) for name, site in sites.items() if site.get("role") == "hyper"}
    fn = sites[members[0].name]["fn"]
    shape = math.prod(fn.batch_shape), fn.event_shape[0], sum(member.dim for member in members)
    program, inputs, form = _program(problem, values, members, shape, _rows)
    fixed = fixed_values(program, inputs)

    def drive(place: Array, state: Array) -> Any:
        index = {0: place[0], 1: place[1]}
        rows = compute_rows(program, fixed, [(var, index) for var in program.jaxpr.outvars], state)
        return jax.tree.unflatten(form, [row[0, 0] for row in rows])

    return drive
