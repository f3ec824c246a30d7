"""Finding which grid point each entry of the log density reads.

The model is run on two random paths, and on mixtures that take each point from one or the other
according to one bit of the point's number. An entry that reads one point equals its value on the
first or the second path every time, and so spells out that number. Any two points differ in some
bit, so an entry that reads both is caught. Unlike a Hessian, this sees piecewise-linear coupling.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._jax import compiled
from .._warnings import ApproximationWarning, warn
from .outline import Outline
from .problem import Problem, Values
from .structure import Path, Resolution, Term, TermKind
from .terms import read


@compiled()
def _entries(problem: Problem, values: Values) -> dict[str, Array]:
    reading = read(problem, values)
    return {t.name: reading.term(t.name) for t in problem.structure.terms if len(t.paths) == 1}


@compiled("term", "path")
def _slopes(problem: Problem, values: Values, *, term: str, path: str) -> Array:
    return jax.grad(lambda x: read(problem, {**values, path: x}).term(term).sum())(values[path])


def _same(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    same = a == b
    if not same.all():
        with np.errstate(invalid="ignore"):
            same |= (np.abs(a - b) <= 1e-13 * np.abs(a)) | (np.isnan(a) & np.isnan(b))
    return same


def _bits(path: Path) -> Iterator[tuple[bool, int, np.ndarray]]:
    """For each bit: whether it belongs to the time, its worth, and the points that have it."""
    trial, time = np.indices((path.trials, path.size))
    for bit in range((path.trials - 1).bit_length()):
        yield False, path.size << bit, (trial >> bit & 1).astype(bool)[..., None]
    for bit in range((path.size - 1).bit_length()):
        yield True, 1 << bit, (time >> bit & 1).astype(bool)[..., None]


def _compact(owner: np.ndarray, known: np.ndarray, points: int) -> np.ndarray:
    """Drop the trailing axes along which the owner does not change."""
    for rank in range(owner.ndim + 1):
        axes = tuple(range(rank, owner.ndim))
        high = np.where(known, owner, -1).max(axes, initial=-1)
        low = np.where(known, owner, points).min(axes, initial=points)
        if np.all((high == low) | (high < 0)):
            break
    aligned = np.arange(low.size).reshape(low.shape)
    if low.size == points and np.all((low == aligned) | (high < 0)):
        low = aligned
    return np.asarray(low, np.int32)


class Locality(NamedTuple):
    terms: dict[str, Term]
    owners: dict[str, np.ndarray]
    concave: bool


class _Probe:
    def __init__(self, problem: Problem, values: Values, path: Path, outline: Outline) -> None:
        self.problem, self.values, self.path = problem, values, path
        self.outline = jax.device_get(outline)
        self.terms = [t for t in problem.structure.terms if t.paths == (path.name,)]
        self.centre = np.asarray(values[path.name])
        self.noise = np.random.default_rng(0).uniform(-1, 1, (2, *self.centre.shape))
        self.width = np.maximum(self.outline.spread, self.outline.reach)[:, None]
        scale = np.minimum(self.width, np.maximum(1.0, 0.1 * np.abs(self.centre)))
        for _ in range(8):
            self.ends = self.centre + scale * self.noise
            self.at_ends = [self.entries(end) for end in self.ends]
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self.at_ends)):
                break
            scale = scale / 10

    def entries(self, x: np.ndarray) -> dict[str, np.ndarray]:
        found = _entries(self.problem, {**self.values, self.path.name: x})
        return {term.name: np.asarray(found[term.name]) for term in self.terms}

    def mixture(self, chosen: np.ndarray) -> np.ndarray:
        return np.where(chosen, self.ends[1], self.ends[0])

    def decode(self) -> Iterator[tuple[Term, Resolution, np.ndarray, np.ndarray]]:
        """Yield each term, its resolution, its entries' owners, and which entries have one."""
        first, second = self.at_ends
        owner = {n: np.zeros((2, *value.shape), np.int32) for n, value in first.items()}
        single = {name: [True, True] for name in first}
        for of_time, worth, chosen in _bits(self.path):
            for name, value in self.entries(self.mixture(chosen)).items():
                moved = value != first[name]
                exact = (~moved | (value == second[name])).all()
                if not exact:
                    moved = ~_same(value, first[name])
                    single[name][of_time] &= bool(np.all(~moved | _same(value, second[name])))
                owner[name][int(of_time)] += moved * np.int32(worth)
        for term in self.terms:
            by_trial, by_time = single[term.name]
            resolution = (
                Resolution.NONE
                if not by_trial
                else Resolution.TIME
                if by_time
                else Resolution.TRIAL
            )
            number = owner[term.name][0] + by_time * owner[term.name][1]
            yield term, resolution, number, ~_same(first[term.name], second[term.name])

    def is_sum_over_points(self, term: Term) -> bool:
        """For a term summed by the model: whether each point's slope ignores the other points."""

        def slopes(x: np.ndarray) -> np.ndarray:
            values = {**self.values, self.path.name: x}
            return np.asarray(_slopes(self.problem, values, term=term.name, path=self.path.name))

        first, second = slopes(self.ends[0]), slopes(self.ends[1])
        return all(
            _same(slopes(self.mixture(chosen)), np.where(chosen, second, first)).all()
            for _, _, chosen in _bits(self.path)
        )

    def reads_padding(self) -> list[str]:
        moved = self.entries(self.mixture(~self.outline.valid[..., None]))
        return [name for name in moved if not _same(moved[name], self.at_ends[0][name]).all()]

    def is_concave(self) -> bool:
        """Whether every entry passes the midpoint test, at widths around the prior's."""
        for scale in (0.03, 0.3, 3.0):
            ends = self.centre + scale * self.width * self.noise
            low, high, middle = (self.entries(x) for x in (*ends, ends.mean(0)))
            with np.errstate(invalid="ignore", over="ignore"):
                for name, value in middle.items():
                    slack = 1e-9 * (1 + np.abs(value))
                    if np.any(value + slack < 0.5 * (low[name] + high[name])):
                        return False
        return True


def locate(problem: Problem, values: Values, path: Path, outline: Outline) -> Locality:
    """Classify the terms that read ``path`` alone. ``values`` includes a centre for each path."""
    probe = _Probe(problem, values, path, outline)
    terms: dict[str, Term] = {}
    owners: dict[str, Any] = {}
    for term, resolution, owner, known in probe.decode():
        local = resolution == Resolution.TIME or probe.is_sum_over_points(term)
        kind = (
            TermKind.JOINT
            if not local
            else TermKind.QUADRATIC
            if term.degree <= 2
            else TermKind.LOCAL
        )
        if problem.structure.minibatch is not None:  # owners could differ in the next batch
            resolution = Resolution.NONE
        terms[term.name] = term._replace(kind=kind, resolution=resolution)
        if resolution != Resolution.NONE:
            owners[term.name] = _compact(owner, known, path.points)
    for name in probe.reads_padding() if path.padded else ():
        message = f"Site '{name}' has observations past the `lengths` of '{path.name}'."
        remedy = "Pad with NaN and use observe, as stack_trials does, or mask the padding."
        if terms[name].resolution != Resolution.TIME:
            raise ValueError(f"{message} {remedy}")
        warn(f"{message} SING ignores them, but MCMC would not. {remedy}", ApproximationWarning)
    return Locality(terms, owners, probe.is_concave())
