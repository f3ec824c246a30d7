"""Which grid points each term reads, from the model's traced program."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._jax import (
    Atom,
    Bottleneck,
    Known,
    body_of,
    compact,
    find_bottleneck,
    inline_for_last,
    interpret,
    summands,
    trace_reads,
    worth_knowing,
)
from ..distributions import split_entries
from .exact_readings import widths_of
from .problem import Layout, Problem, Values
from .structure import Guard, Path, Resolution, Summand, Term, TermKind
from .terms import initial_term, read, term_entries

_WASTE = 4  # a table of rows may be this many times their number before masks are looked at
_Found = TypeVar("_Found")


class Locality(NamedTuple):
    terms: dict[str, Term]
    owners: dict[str, np.ndarray]
    summands: tuple[Summand, ...] | None
    rows: list[np.ndarray]
    consulted: set[int]  # positions among the program's inputs, of which the data come first


class TermProgram(NamedTuple):
    """The terms that read one path alone. The path is the last input, after ``inputs``."""

    program: ClosedJaxpr
    inputs: list[Array]
    outputs: dict[str, Atom]

    @property
    def variables(self) -> list[Atom]:
        jaxpr = body_of(self.program)
        return [*jaxpr.invars, *(var for eqn in jaxpr.eqns for var in eqn.outvars)]


def _analysed(
    problem: Problem,
    values: Values,
    path: Path,
    names: tuple[str, ...],
    analyse: Callable[[ClosedJaxpr], _Found],
    guards: Guard = Guard.NONE,
    entries: Callable[[Problem, Values, Sequence[str]], Values] = term_entries,
) -> tuple[_Found, list[Array]]:
    """What ``analyse`` makes of the terms' program, and that program's inputs before the path."""
    structure, program = problem.structure, problem.program
    plates = {name: values[name] for name in structure.all_batches()[0]}
    hypers = {hyper.name: values[hyper.name] for hyper in structure.valued}
    given = problem.data, plates, hypers, widths_of(problem)
    inputs, tree = jax.tree.flatten(given)
    shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in inputs]

    def terms(*arrays: Array) -> list[Array]:
        data, plates, hypers, widths = jax.tree.unflatten(tree, arrays[:-1])
        layout = Layout({}, {}, scaffolds=widths)
        own = Problem(program, data, dataclasses.replace(structure, guards=guards), layout)
        found = entries(own, plates | hypers | {path.name: arrays[-1]}, names)
        return [found[name] for name in names]

    if (key := (analyse, guards, entries, path.name, names, *shapes)) not in program.compiled:
        states = jax.ShapeDtypeStruct((path.trials, path.size, path.dim), float)
        program.compiled[key] = analyse(jax.make_jaxpr(terms)(*shapes, states))
    return program.compiled[key], inputs


def term_program(problem: Problem, values: Values, path: Path) -> TermProgram:
    names = tuple(term.name for term in problem.structure.terms if term.paths == (path.name,))
    flat, inputs = _analysed(problem, values, path, names, inline_for_last)
    return TermProgram(flat, inputs, dict(zip(names, body_of(flat).outvars, strict=True)))


def _unmasked(problem: Problem, values: Values, names: Sequence[str]) -> Values:
    """The log densities of observed sites, as if nothing were missing."""
    sites = read(problem, values).sites
    each = {name: split_entries(sites[name]["fn"], sites[name]["value"]) for name in names}
    return {name: own._replace(counted=None, gaps=None).log_prob() for name, own in each.items()}


def spans(
    problem: Problem, values: Values, path: Path, names: tuple[str, ...]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The first and the last flat grid point that each entry of these observed sites reads.

    Missing entries have them too. They are -1 for an entry that reads none.
    """
    flat, inputs = _analysed(problem, values, path, names, inline_for_last, entries=_unmasked)
    traced = TermProgram(flat, inputs, dict(zip(names, body_of(flat).outvars, strict=True)))
    numbers = np.arange(path.points, dtype=np.int32).reshape(path.trials, path.size, 1)
    for zeros in (False, True):
        reads = trace_reads(flat, numbers, known_values(problem, traced, zeros)[0])
        if all(reads[var].single for var in traced.outputs.values()):
            break
    return {name: reads[var][:2] for name, var in traced.outputs.items()}


def readout_of(
    problem: Problem, values: Values, path: Path, term: Term
) -> tuple[Bottleneck | None, list[Array]]:
    """Where a term reads the path through one affine value for each entry, and its other inputs."""
    return _analysed(
        problem, values, path, (term.name,), find_bottleneck, problem.structure.guards & ~Guard.ROWS
    )


def known_values(problem: Problem, traced: TermProgram, zeros: bool) -> tuple[Known, set[int]]:
    """The values that are worth knowing, and the inputs that they come from."""
    program, count = traced.program, len(problem.data) + (problem.structure.minibatch is not None)
    wanted = worth_knowing(program, [i < count for i in range(len(traced.inputs))], zeros)
    if not wanted:
        return {}, set()
    unknown = [None] * (len(traced.inputs) + 1 - count)
    if (key := ("known", id(program), zeros)) not in problem.program.compiled:
        problem.program.compiled[key] = jax.jit(
            lambda inputs: interpret(program, inputs + unknown, outputs=wanted)
        )
    values = jax.device_get(problem.program.compiled[key](traced.inputs[:count]))
    sources = interpret(
        program,
        [{i} for i in range(count)] + unknown,
        lambda eqn, inputs: [set().union(*inputs)] * len(eqn.outvars),
        lambda _: set(),
        wanted,
    )
    return dict(zip(wanted, values, strict=True)), set().union(*sources)


def _rows_of_points(labels: np.ndarray, points: int) -> np.ndarray:
    """Invert the labels of rows: ``(points, K)`` flat rows, padded with -1."""
    labels = labels.ravel()
    order = np.argsort(labels, kind="stable")[np.sum(labels < 0) :]
    owner = labels[order]
    slot = np.arange(len(order)) - np.searchsorted(owner, owner)
    table = np.full((points, slot.max(initial=0) + 1), -1, np.int32)
    table[owner, slot] = order
    return table


def _owners(labels: np.ndarray, shape: tuple[int, ...], points: int) -> np.ndarray:
    """The labels on the leading axes along which they change."""
    rank = max((axis + 1 for axis, n in enumerate(labels.shape) if n != 1), default=0)
    labels = np.broadcast_to(labels.reshape(labels.shape[:rank]), shape[:rank])
    return np.where(labels < 0, points, labels).astype(np.int32)


def _classify(problem: Problem, traced: TermProgram, path: Path, zeros: bool) -> Locality:
    known, consulted = known_values(problem, traced, zeros)
    numbers = np.arange(path.points, dtype=np.int32).reshape(path.trials, path.size, 1)
    reads, terms, owners = trace_reads(traced.program, numbers, known), {}, {}
    for term in (term for term in problem.structure.terms if term.name in traced.outputs):
        first, last, additive = found = reads[variable := traced.outputs[term.name]]
        kind = TermKind.QUADRATIC if term.degree <= 2 else TermKind.LOCAL
        resolution = Resolution.TIME if found.single else Resolution.TRIAL
        # The owners of a minibatch could differ in the next one.
        if problem.structure.minibatch or np.any(first // path.size != last // path.size):
            resolution = Resolution.NONE
        else:
            labels = last if found.single else last // path.size * path.size
            owners[term.name] = _owners(compact(labels), variable.aval.shape, path.points)
        terms[term.name] = term._replace(
            kind=kind if additive else TermKind.JOINT, resolution=resolution
        )
    if any(term.kind == TermKind.JOINT for term in terms.values()):
        return Locality(terms, owners, None, [], consulted)

    later = [var for name, var in traced.outputs.items() if name != initial_term(path.name)]
    numbering, parts, rows = {var: i for i, var in enumerate(traced.variables)}, [], []
    for var in summands(traced.program, reads, later):
        labels = compact(reads[var].last)
        axes = tuple(axis for axis, n in enumerate(labels.shape) if n > 1)
        parts.append(Summand(numbering[var], axes, bool(np.any(labels < 0)) or not labels.size))
        rows.append(_rows_of_points(labels, path.points))
    return Locality(terms, owners, tuple(parts), rows, consulted)


def _cost(found: Locality) -> tuple[int, int]:
    """The terms that couple times, and the tables in which a few points hold most of the rows."""
    joint = sum(term.kind == TermKind.JOINT for term in found.terms.values())
    return joint, sum(
        t.shape[1] > _WASTE and t.size > _WASTE * int(np.sum(t >= 0)) for t in found.rows
    )


def _locate(problem: Problem, traced: TermProgram, path: Path) -> Locality:
    """Masks and zeros are used only if that helps, as the answer then holds for fewer data."""
    found = _classify(problem, traced, path, zeros=False)
    return (
        min(found, _classify(problem, traced, path, zeros=True), key=_cost)
        if any(_cost(found))
        else found
    )


def locate(problem: Problem, values: Values, path: Path) -> Locality:
    """Classify the terms that read ``path`` alone. Tables are those of the first minibatch."""
    first, *others = problem.structure.all_batches()
    found = _locate(problem, term_program(problem, values | first, path), path)
    for batch in others if len(problem.data) in found.consulted else ():
        other = _locate(problem, term_program(problem, values | batch, path), path)
        joint = {name: term for name, term in other.terms.items() if term.kind == TermKind.JOINT}
        found = found._replace(
            terms=found.terms | joint, consulted=found.consulted | other.consulted
        )
        found = found._replace(summands=None, rows=[]) if joint else found
    return found._replace(consulted=found.consulted - {len(problem.data)})
