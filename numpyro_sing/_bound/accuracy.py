"""The error of the expectations, and the rules that reduce it."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array

from .._model import Problem, Structure, TermKind, Values
from .elbo import Chains, measure
from .rules import Rule

_POINT_ERROR = 0.02  # nats at one grid point


class Solved(Protocol):
    """What is read here of a ``Solution``."""

    @property
    def chains(self) -> Chains: ...

    @property
    def elbo(self) -> Array: ...

    @property
    def local(self) -> dict[str, Array]: ...


def _inexact(rule: Rule | None, degree: float) -> bool:
    if rule is None or rule.kind == "analytic":
        return False
    return degree > (2 * rule.size - 1 if rule.kind == "gauss_hermite" else 3)


def _finer(structure: Structure, parts: set[str]) -> Structure:
    paths = []
    for path in structure.paths:
        degree = max(
            (term.degree for term in structure.terms_of(TermKind.LOCAL, path.name)), default=0
        )
        if "likelihood" in parts and path.rule and _inexact(path.rule, degree):
            path = path._replace(rule=path.rule.finer())
        if "drift" in parts and path.drift_rule and _inexact(path.drift_rule, path.drift_degree):
            path = path._replace(drift_rule=path.drift_rule.finer())
        paths.append(path)
    joint = structure.joint_rule
    joint = joint.finer() if joint and "likelihood" in parts else joint
    return dataclasses.replace(structure, paths=tuple(paths), joint_rule=joint)


def with_light_nodes(structure: Structure) -> Structure:
    """Equal weights in place of Gauss-Hermite's few heavy ones, for the likelihood."""
    paths = tuple(
        path._replace(rule=path.rule._replace(kind="cubature", size=128))
        if path.rule and path.rule.kind == "gauss_hermite"
        else path
        for path in structure.paths
    )
    return dataclasses.replace(structure, paths=paths)


class Quadrature(NamedTuple):
    """How a finer rule changes the ELBO, whether that matters, and that rule if affordable."""

    error: float
    too_large: bool
    finer: Structure | None


def quadrature_check_ahead(problem: Problem, values: Values, chains: Chains) -> None:
    if (finer := _finer(problem.structure, {"likelihood", "drift"})) != problem.structure:
        measure.ahead(problem.replace(structure=finer), values, chains)


def check_quadrature(problem: Problem, values: Values, solution: Solved) -> Quadrature:
    """Compare the ``elbo`` and ``local`` parts of a solution with those under finer rules."""
    structure = problem.structure
    finer = _finer(structure, {"likelihood", "drift"})
    if finer == structure:
        return Quadrature(0.0, False, None)
    found = measure(problem.replace(structure=finer), values, solution.chains)
    error = float(found.rest) + sum(np.sum(np.asarray(part)) for part in found.local.values())
    error -= float(solution.elbo)
    changes = [
        np.abs(np.asarray(found.local[n]) - np.asarray(solution.local[n])) for n in found.local
    ]
    points = structure.weight * structure.points
    noisy = any(rule.kind == "monte_carlo" for rule in structure.rules().values())
    allowed = 0.1 + (5e-3 if noisy else 5e-4) * points
    fine = abs(error) <= allowed
    if structure.time_resolved:
        fine &= max(change.max() for change in changes) <= _POINT_ERROR * (
            10 if noisy else 1 + math.log10(points)
        )
    usable = np.isfinite(error) and all(rule.affordable for rule in finer.rules().values())
    return Quadrature(float(error), not fine, finer if usable else None)
