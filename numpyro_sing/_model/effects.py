"""Random effects: sampled sites of which each trial reads its own values alone."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .._jax import Atom, body_of, compiled, inline_for_last, trace_reads
from .coordinates import constrain
from .locality import TermProgram, known_values
from .problem import Problem, Values
from .stamps import stamp
from .structure import Hyper, Structure, Term, by_trial_shaped
from .terms import read, term_entries


def stack_effects(structure: Structure, free: Values) -> np.ndarray:
    """Their unconstrained values as one ``(B, k)`` array."""
    trials = structure.paths[0].trials
    return np.concatenate([np.reshape(free[e.name], (trials, -1)) for e in structure.effects], 1)


def with_effects(problem: Problem, values: Values, stacked: Array) -> tuple[Values, Array]:
    """``values`` with the effects at these coordinates, and each trial's log Jacobian."""
    effects, trials = problem.structure.effects, len(stacked)
    parts = jnp.split(stacked, np.cumsum([e.size // trials for e in effects])[:-1], 1)
    free = {e.name: part.reshape(e.shapes[0]) for e, part in zip(effects, parts, strict=True)}
    if not (bounded := [effect.name for effect in effects if effect.bounded]):
        return values | free, jnp.zeros(trials)
    own, _, sites = constrain(problem, effects, free, True, values)
    terms = (sites[name]["log_jacobian"].reshape(trials, -1).sum(1) for name in bounded)
    return values | own, functools.reduce(jnp.add, terms)


def terms_by_trial(problem: Problem, values: Values, names: Sequence[str]) -> Array:
    """Each trial's sum of these terms, which read its effects and no path."""
    owners, terms = problem.layout.trials, jnp.zeros(problem.structure.paths[0].trials + 1)
    for name, entries in term_entries(problem, values, names).items():
        terms = terms.at[jnp.broadcast_to(owners[name], entries.shape)].add(entries)
    return terms[:-1]


@compiled()
def at_effects(problem: Problem, values: Values, stacked: Array) -> tuple[Values, Array, Array]:
    """Also each trial's terms that read its effects and no path, their priors among them."""
    values, log_jacobian = with_effects(problem, values, stacked)
    return values, log_jacobian, terms_by_trial(problem, values, list(problem.layout.trials))


def _readers(
    problem: Problem, values: Values, hyper: Hyper
) -> tuple[TermProgram, list[Atom], list[Atom]]:
    """The terms as a program of one site; also the rows of the steps, and the rest of the SDE."""
    structure, (path,) = problem.structure, problem.structure.paths
    others = {h.name: values[h.name] for h in structure.valued if h.name != hyper.name}
    inputs, tree = jax.tree.flatten((problem.data, others))
    inputs.append(np.ones((path.trials, path.size, path.dim)))
    shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in inputs]
    names, shape = [term.name for term in structure.terms], jnp.shape(values[hyper.name])

    def run(*arrays: Array) -> tuple[list[Array], ...]:
        data, given = jax.tree.unflatten(tree, arrays[:-2])
        given |= {path.name: arrays[-2], hyper.name: arrays[-1].reshape(shape)}
        reading = read(Problem(problem.program, data), given)
        sde, state = reading.sdes[path.name], arrays[-2][0, 0]
        rows = sde.items(sde.batch_shape)
        step = jax.tree.map(lambda leaf: jnp.ones(leaf.shape[2:], leaf.dtype), rows)
        shared = (
            sde.velocity(state, step),
            sde.diffusion_at(state, step),
            [p.bounds for p in sde.parts],
        )
        return [reading.term(n) for n in names], jax.tree.leaves(rows), jax.tree.leaves(shared)

    if (key := ("effect", hyper.name, *shapes)) not in problem.program.compiled:
        site = jax.ShapeDtypeStruct((path.trials, math.prod(shape) // path.trials), float)
        traced, form = jax.make_jaxpr(run, return_shape=True)(*shapes, site)
        problem.program.compiled[key] = inline_for_last(traced), len(names) + len(form[1])
    program, end = problem.program.compiled[key]
    outputs = body_of(program).outvars
    terms = dict(zip(names, outputs, strict=False))
    return TermProgram(program, inputs, terms), outputs[len(names) : end], outputs[end:]


def _trials_of_terms(
    problem: Problem, values: Values, hyper: Hyper, terms: Sequence[Term], zeros: bool
) -> tuple[dict[str, np.ndarray] | None, set[int]]:
    """The trial of each entry of the terms without a path; ``None`` if a trial reads another's."""
    (path,), (traced, rows, shared) = problem.structure.paths, _readers(problem, values, hyper)
    known, consulted = known_values(problem, traced, zeros)
    numbers = np.arange(path.trials, dtype=np.int32)
    reads, trials = trace_reads(traced.program, numbers[:, None], known), {}

    def within(variable: Atom, owners: np.ndarray | int) -> bool:
        if isinstance(variable, Literal) or variable not in reads:
            return True
        owners = np.reshape(
            owners, np.shape(owners) + (1,) * (variable.aval.ndim - np.ndim(owners))
        )
        return all(np.all((labels < 0) | (labels == owners)) for labels in reads[variable][:2])

    local = all(within(row, numbers) for row in rows) and all(within(part, -1) for part in shared)
    for term in terms:
        if within(variable := traced.outputs[term.name], -1):
            continue
        if term.paths:
            local &= within(variable, np.asarray(problem.layout.owners[term.name]) // path.size)
        else:
            trials[term.name] = reads[variable].last
            local &= reads[variable].single
    return trials if local else None, consulted


def is_read_by_trial(problem: Problem, values: Values, hyper: Hyper) -> bool | None:
    """Whether each trial reads its own row of a site and no other; ``None`` if that is not known.

    The site's shape starts with the batch's. What its prior or a penalty reads does not matter.
    """
    structure = problem.structure
    if not structure.attributed or structure.paths[0].trials == 1:
        return None
    if not isinstance(values[hyper.name], jax.Array | np.ndarray):
        return None
    terms = [term for term in structure.terms if term.paths]
    each = (_trials_of_terms(problem, values, hyper, terms, zeros)[0] for zeros in (False, True))
    return any(own is not None for own in each)


def find_effects(problem: Problem, values: Values, names: Collection[str] | None) -> Problem:
    """Move the sites that are local, of these ``names`` if given, from the hyperparameters."""
    structure, effects, consulted = problem.structure, [], set(problem.structure.consulted)
    trials: dict[str, np.ndarray] = {}
    batch = structure.paths[0].batch_shape
    for hyper in (h for h in structure.hypers if by_trial_shaped(h, batch) and not h.improper):
        if (names is not None and hyper.name not in names) or jnp.shape(values[hyper.name])[
            : len(batch)
        ] != batch:
            continue
        own, used = _trials_of_terms(problem, values, hyper, structure.terms, zeros=False)
        if own is None:
            own, used = _trials_of_terms(problem, values, hyper, structure.terms, zeros=True)
        pairs = ((own[name], trials[name]) for name in own.keys() & trials.keys()) if own else ()
        if own is not None and all(np.all((a == b) | (a < 0) | (b < 0)) for a, b in pairs):
            trials |= {
                name: np.maximum(labels, trials.get(name, -1)) for name, labels in own.items()
            }
            effects.append(hyper._replace(hierarchical=False))
            consulted |= used
    hypers = tuple(h for h in structure.hypers if h.name not in {e.name for e in effects})
    if not effects or any(hyper.name in trials for hyper in hypers):  # a global prior reads them
        return problem
    changes: dict = {
        "hypers": hypers,
        "effects": tuple(effects),
        "consulted": tuple(sorted(consulted)),
    }
    layout = problem.layout._replace(
        trials=jax.device_put(
            {n: np.where(own < 0, math.prod(batch), own) for n, own in trials.items()}
        ),
        consulted=stamp([problem.data[i] for i in sorted(consulted)]),
    )
    return problem.replace(structure=dataclasses.replace(structure, **changes), layout=layout)
