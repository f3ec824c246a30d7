"""The inputs and the forcing that paths on one grid give each other, one time at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .._jax import (
    body_of,
    compute_rows,
    digest,
    fixed_values,
    inline_for_last,
    interpret,
    trace_reads,
    worth_knowing,
)
from ..distributions import Cuts, Drive, Dynamics, join_dynamics
from .choices import Member, columns_of, joint_name
from .problem import Problem, Values
from .replay import Sites, sites_at
from .sites import supplied
from .structure import Path, PathKind


def _rows(sde: Dynamics) -> tuple[PyTree, Array | None]:
    """Its inputs and its forcing, as ``(B, T, k)``."""

    def spread(leaf: Array) -> Array:
        shape = sde.event_shape[0], leaf.shape[-1]
        return jnp.broadcast_to(leaf, sde.batch_shape + shape).reshape(-1, *shape)

    return jax.tree.map(spread, (sde.schedule.inputs, sde.schedule.forcing))


def _all_else(sde: Dynamics) -> list[object]:
    """What a path's law reads besides those rows and its own state."""
    step = sde.first_step()
    step = step._replace(
        **jax.tree.map(jnp.ones_like, {"inputs": step.inputs, "forcing": step.forcing})
    )
    state = jnp.ones(sde.event_shape[1])
    found: list[object] = [
        sde.velocity(state, step),
        sde.diffusion_at(state, step),
        sde.first_log_prob(state),
    ]
    found += [sde.times, sde.steps.dt, sde.steps.jump, sde.own_rows()]
    return [*found, sde.exact_flow()] if sde.method == "exact" else found


def _program(
    problem: Problem,
    values: Values,
    members: Sequence[Member],
    shape: tuple[int, ...],
    of: Callable[[Dynamics], object],
) -> tuple[ClosedJaxpr, list[Array], PyTreeDef]:
    """``of`` each member, as a program of the joint path. Also its other inputs, and its form."""
    inputs, tree = jax.tree.flatten((problem.data, values))
    shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in inputs]

    def run(*arrays: Array) -> list[object]:
        data, given = jax.tree.unflatten(tree, arrays[:-1])
        given |= {name: arrays[-1][..., own] for name, own in columns_of(members).items()}
        sdes = sites_at(Problem(problem.program, data), given).dynamics
        return [of(sdes[member.name]) for member in members]

    cache, key = problem.program.compiled, ("drive", of, joint_name(members), tree, *shapes)
    if key not in cache:
        traced, form = jax.make_jaxpr(run, return_shape=True)(
            *shapes, jax.ShapeDtypeStruct(shape, float)
        )
        cache[key] = inline_for_last(traced), jax.tree.structure(form)
    return cache[key][0], inputs, cache[key][1]


def _held_cuts(problem: Problem, members: Sequence[Member]) -> list[Cuts | None]:
    """For each driven member, its grid if that holds its inputs over several steps."""
    choices, names = problem.program.choices, (m.name for m in members if m.driven)
    each = ((name, choices.grids.get(name)) for name in (n.removesuffix("_grid") for n in names))
    return [
        cuts if cuts is not None and (name in choices.revisable or cuts.fraction.any()) else None
        for name, cuts in each
    ]


def as_members(
    problem: Problem, values: Values, paths: Sequence[Path]
) -> tuple[Member, ...] | None:
    """``None`` unless each path's step reads the others at its start alone, if at all.

    With ``max_step``, it may read them at the last of the given times instead.
    """
    members = [Member(path.name, path.dim, path.kind == PathKind.DRIVEN) for path in paths]
    shape = paths[0].trials, paths[0].size, sum(path.dim for path in paths)
    numbers = starts = np.arange(paths[0].points, dtype=np.int32).reshape(*shape[:2], 1)
    held = _held_cuts(problem, members)
    if len({digest(cuts or ()) for cuts in held}) > 1:
        return None
    if held and (cuts := held[0]) is not None:
        latest = np.take_along_axis(cuts.kept, cuts.interval, -1)
        latest = np.broadcast_to(latest, (*paths[0].batch_shape, shape[1]))
        starts = numbers[:, :1] + latest.reshape(numbers.shape)
    for of, allowed in ((_all_else, -1), (_rows, starts)):
        program, inputs, _ = _program(problem, values, members, shape, of)
        indices = worth_knowing(program, [False] * len(inputs), zeros=False)
        found = interpret(program, [None] * (len(inputs) + 1), outputs=indices)
        reads = trace_reads(
            program, numbers, dict(zip(indices, map(np.asarray, found), strict=True))
        )
        for var in (var for var in body_of(program).outvars if not isinstance(var, Literal)):
            if var in reads and not all(np.all((r < 0) | (r == allowed)) for r in reads[var][:2]):
                return None
    return tuple(members)


def _drive(problem: Problem, sites: Sites, members: Sequence[Member]) -> Drive:
    values = {name: supplied(site) for name, site in sites.with_role("hyper").items()}
    fn = sites[members[0].name]["fn"]
    shape = math.prod(fn.batch_shape), fn.event_shape[0], sum(member.dim for member in members)
    program, inputs, form = _program(problem, values, members, shape, _rows)
    fixed = fixed_values(program, inputs)

    def drive(place: Array, state: Array) -> list[tuple[object, Array | None]]:
        index = {0: place[0], 1: place[1]}
        rows = compute_rows(
            program, fixed, [(var, index) for var in body_of(program).outvars], state
        )
        return jax.tree.unflatten(form, [row[0, 0] for row in rows])

    return drive


def joined(
    problem: Problem, sites: Sites, members: Sequence[Member], dynamics: dict[str, Dynamics]
) -> Dynamics:
    """The dynamics of several sites as those of one path."""
    name, parts = joint_name(members), [dynamics[member.name] for member in members]
    if not (driven := [i for i, member in enumerate(members) if member.driven]):
        return join_dynamics(name, parts, None)
    drive, cuts = _drive(problem, sites, members), _held_cuts(problem, members)[0]
    return join_dynamics(name, parts, drive, cuts, sum(m.dim for m in members[: driven[-1]]))
