"""Deciding how each expectation is taken."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from .._model import (
    Path,
    PathKind,
    Problem,
    Structure,
    Term,
    TermKind,
    Values,
    initial_term,
    readout_of,
    widths_of,
)
from .rules import KINDS, Rule, choose_rule, for_drift, for_joint_paths

_FINE_GRID = 0.04  # what a point of a `max_step` grid counts, towards a problem's being large
_ANALYTIC_WORK = 1_000_000  # grid points times inducing points squared


class Options(NamedTuple):
    expectation: str | None = None
    num_nodes: int | None = None
    parallel: bool | None = None
    mesh: Mesh | None = None
    num_particles: int | None = None
    effects: bool = False  # sites with values for each trial may be integrated out

    @property
    def quadrature(self) -> str | None:
        """The kind of rule asked for in place of all closed forms."""
        return None if self.expectation == "analytic" else self.expectation

    def checked(self) -> Options:
        if self.expectation not in (None, *(kinds := ("analytic", *KINDS))):
            raise ValueError(
                f"`expectation` must be None or one of {kinds}, got {self.expectation!r}."
            )
        if self.num_nodes is not None and not (
            isinstance(self.num_nodes, int) and self.num_nodes > 0
        ):
            raise ValueError(
                f"`num_nodes` must be a positive whole number, got {self.num_nodes!r}."
            )
        count = self.num_particles
        if count is not None and (
            not isinstance(count, int | np.integer) or count < 0 or count == 1
        ):
            raise ValueError(
                f"`num_particles` must be None, 0 or a whole number from 2 up, got {count!r}."
            )
        return self._replace(num_particles=None if count is None else int(count))


def _for_likelihood(
    problem: Problem, values: Values, path: Path, terms: list[Term], options: Options
) -> Rule:
    """One for each entry if all these ``terms`` allow it, and else one for the whole state."""
    kind, size = options.quadrature, options.num_nodes
    work = max(path.points, sum(term.size for term in terms) // 4)
    degree = max(term.degree for term in terms)
    # A readout's program has no scaffold, which the first state's density may need.
    has_first = any(term.name == initial_term(path.name) for term in terms)
    if kind is None and size is None and not has_first:
        values = values | problem.structure.all_batches()[0]
        readouts = [readout_of(problem, values, path, term)[0] for term in terms]
        if all(readout and readout.exponential for readout in readouts):
            return Rule("analytic", 1, 1, by_entry=True)
        if all(readouts):
            return choose_rule(path.name, None, None, 1, work, degree)._replace(by_entry=True)
    return choose_rule(path.name, kind, size, path.dim, work, degree)


def _choose_rules(
    problem: Problem,
    values: Values,
    path: Path,
    terms: list[Term],
    options: Options,
    size_of: float,
) -> Path:
    kind, size = options.quadrature, options.num_nodes
    if path.kind == PathKind.AFFINE and kind is not None:
        path = path._replace(kind=PathKind.GENERAL)
    cheap = path.closed_form <= 16 or path.points * path.closed_form**2 <= _ANALYTIC_WORK
    if path.closed_form and (options.expectation == "analytic" or (kind is None and cheap)):
        path = path._replace(drift_rule=Rule("analytic", path.dim, 1))
    elif path.kind == PathKind.GENERAL and not path.determined:
        rule = for_drift(
            path.name, kind, size, path.dim, int(size_of * path.points), path.drift_degree
        )
        path = path._replace(drift_rule=rule)
    if local := [t for t in terms if t.kind == TermKind.LOCAL and t.paths == (path.name,)]:
        path = path._replace(rule=_for_likelihood(problem, values, path, local, options))
    return path


def with_rules(structure: Structure, rules: Mapping[str, Sequence]) -> Structure:
    """The structure with the rules that ``Structure.rules`` listed, where it needs any."""

    def rule(own: Rule | None, name: str) -> Rule | None:
        if own is None or rules.get(name) is None:
            return own
        given = Rule(*rules[name])
        serves = own.by_entry and (own.kind == "analytic" or given.kind != "analytic")
        return given if serves or not given.by_entry else own  # the likelihood may have changed

    paths = tuple(
        p._replace(
            drift_rule=rule(p.drift_rule, f"{p.name}/drift"),
            rule=rule(p.rule, f"{p.name}/likelihood"),
        )
        for p in structure.paths
    )
    return dataclasses.replace(
        structure, paths=paths, joint_rule=rule(structure.joint_rule, "joint")
    )


def plan(problem: Problem, values: Values, options: Options) -> Structure:
    """The structure with a rule for every expectation. Only the shapes of ``values`` matter."""
    structure, terms = problem.structure, list(problem.structure.terms)
    if options.quadrature is not None:
        terms = [
            t._replace(kind=TermKind.LOCAL) if t.kind == TermKind.QUADRATIC else t for t in terms
        ]
    # A rule that changed as a grid is refined would move the estimates by itself.
    size_of = _FINE_GRID if structure.choices.grids else 1.0
    paths = tuple(
        _choose_rules(problem, values, path, terms, options, size_of) for path in structure.paths
    )
    joint_rule = None
    if structure.terms_of(TermKind.JOINT):
        size = options.num_nodes if options.expectation == "monte_carlo" else None
        dim, points = sum(path.dim for path in paths), max(path.points for path in paths)
        joint_rule = for_joint_paths(size, dim, points)
    structure = dataclasses.replace(structure, parallel=options.parallel, mesh=options.mesh)
    return dataclasses.replace(structure, paths=paths, terms=tuple(terms), joint_rule=joint_rule)


def without_rules(problem: Problem) -> Problem:
    """For programs that take no expectations, and so need not compile again for finer rules."""
    paths = tuple(path._replace(drift_rule=None, rule=None) for path in problem.structure.paths)
    structure = dataclasses.replace(problem.structure, paths=paths, joint_rule=None)
    return problem.replace(structure=structure)


def bare(problem: Problem) -> Problem:
    """Without the paths' scaffolds too, for programs that read the true model alone."""
    layout = problem.layout._replace(scaffolds=widths_of(problem))
    return without_rules(problem).replace(layout=layout)


def without_closed_forms(structure: Structure) -> Structure:
    """Quadrature for each path that has lost its closed form."""
    paths = tuple(
        p._replace(drift_rule=for_drift(p.name, None, None, p.dim, p.points, p.drift_degree))
        if p.drift_rule and p.drift_rule.kind == "analytic" and not p.closed_form
        else p
        for p in structure.paths
    )
    return dataclasses.replace(structure, paths=paths)


def with_few_nodes(structure: Structure, names: Sequence[str]) -> Structure:
    """For chains that have slack, and so only guide a filter."""

    def lighter(rule: Rule | None) -> Rule | None:
        return rule and min(
            rule, Rule("cubature", rule.dim, 2 * rule.dim + 2), key=lambda r: r.total
        )

    paths = tuple(
        p._replace(drift_rule=lighter(p.drift_rule)) if p.name in names else p
        for p in structure.paths
    )
    return dataclasses.replace(structure, paths=paths)
