"""Runs of the filter, or of whole-path weights, in batches that fit in memory."""

from __future__ import annotations

import enum
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._bound import Chains, without_rules
from .._jax import side_by_side
from .._model import Problem, Structure, TermKind, Values
from .._paths import Solution
from ..data import require_memory
from .filter import Runs, run_filters
from .guiding import GUIDING, PROPOSING
from .twist import twists
from .whole_paths import DRAWS_AT_ONCE, weigh_whole_paths

_WIDTH = 16  # runs side by side; more are no faster
_BATCH_NUMBERS = 2**24  # in the arrays of those runs: 128 MiB
_LANES = 4096  # particles in all, past which one run already fills the processor
Setting = tuple[Values, Solution]


class Method(enum.StrEnum):
    FILTER = "filter"
    WHOLE_PATHS = "whole paths"
    CHAINS = "chains"  # which are exact given the random effects


class Sampler(NamedTuple):
    """How a likelihood is estimated, or a path drawn."""

    method: Method
    particles: int
    share: float = 0.0
    effects: int = 1  # draws of each trial's random effects, each with a filter of its own

    @property
    def tolerance(self) -> float:
        """For its chains, in nats. Whole paths are drawn from them, and particles only guided."""
        return PROPOSING if self.method == Method.WHOLE_PATHS else GUIDING


def obstacle(structure: Structure) -> str | None:
    """Why the filter cannot serve, if it cannot."""
    for path in (path for path in structure.paths if path.gp):
        return f"'{path.gp}' is a GP drift, which ties all times together"
    for term in structure.terms_of(TermKind.JOINT):
        return f"site '{term.name}' couples {'paths' if len(term.paths) > 1 else 'times'}"
    if structure.effects and not structure.time_resolved:
        return "a term reads random effects and several times"
    return None


def work(structure: Structure) -> float:
    """The cost of one particle over all the data, in steps of a one-state filter."""
    entries = sum(term.size for term in structure.terms if term.paths)
    return sum(path.points * (1 + (path.dim**2 - 1) / 16) for path in structure.paths) + entries / 8


def _history(structure: Structure, particles: int) -> float:
    return float(particles) * max(path.size * (path.dim + 1) for path in structure.paths)


def check_particles(structure: Structure, particles: int) -> None:
    """Refuse a number of particles whose paths and first states cannot be held."""
    swarm = sum(8 * path.dim * (path.trials + path.dim) for path in structure.paths)
    numbers = _history(structure, particles) + float(particles) * swarm
    what = f"Site '{structure.paths[0].name}': a filter of {particles:,} particles"
    require_memory(8 * numbers, what, "Lower num_particles, or leave it out.")


class Estimator:
    """Unbiased estimates of log p(y, θ), in NumPy arrays with a leading axis of runs.

    Runs that are ``alike`` share their hyperparameters, which spares most of the memory. Each
    draws ``lines`` paths, of which whole-path weights give one at most.
    """

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        random: np.random.Generator,
        *,
        alike: bool,
        lines: int = 0,
        most: int = _WIDTH,
    ) -> None:
        self.problem, self.sampler, self.random = problem, sampler, random
        self.alike, self.lines, structure = alike, lines, problem.structure
        numbers = 4.0 * structure.points + lines * sum(p.points * p.dim for p in structure.paths)
        numbers += _history(structure, sampler.particles) if lines else 0
        if not alike:
            numbers += sum(4 * path.points * path.dim**2 for path in structure.paths)
            numbers += sum(term.size for term in structure.terms)
        fitting = min(most, _WIDTH, _BATCH_NUMBERS / numbers, _LANES / sampler.particles)
        self._used, self._plain = False, without_rules(problem)
        self._options = {"count": sampler.particles, "alike": alike, "lines": lines}
        self.width = 2 ** int(math.log2(max(fitting, 1)))

    def _seeds(self) -> np.ndarray:
        return self.random.integers(2**32, size=(self.width, 2), dtype=np.uint32)

    def _in_threads(self, calls: Iterable[Callable[[], Any]]) -> list[Any]:
        new, self._used = not self._used, True
        return side_by_side(calls, alone=self.problem.structure.mesh is not None, new=new)

    def _whole_paths(self, settings: Iterable[Setting]) -> Runs:
        rounds = np.int64(-(-self.sampler.particles // DRAWS_AT_ONCE))
        weigh = partial(weigh_whole_paths, self._plain)
        found = self._in_threads(
            partial(weigh, values, own.chains, own.inducing, self._seeds()[0], rounds)
            for values, own in settings
        )
        totals, paths = zip(*found, strict=True)
        drawn = jax.tree.map(lambda *each: np.stack(each)[:, None], *paths) if self.lines else {}
        return Runs({"": np.reshape(totals, (-1, 1, 1))}, np.zeros(len(totals)), drawn)

    def _filters(self, batches: Iterable[Any], share: float) -> list[Runs]:
        shares = np.full(self.width, share)
        return self._in_threads(
            partial(run_filters, self._plain, *batch, shares, self._seeds(), **self._options)
            for batch in batches
        )

    def ahead(self, values: Values, chains: Chains) -> None:
        """Begin to compile for settings of these shapes."""
        seeds = np.zeros((self.width, 2), np.uint32)
        if self.sampler.method == Method.WHOLE_PATHS:
            weigh_whole_paths.ahead(self._plain, values, chains, {}, seeds[0], np.int64(1))
        elif (twist := twists.ahead(self.problem, values, chains)) is not None:
            lead = () if self.alike else (self.width,)
            batch = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(lead + a.shape, a.dtype), (values, twist)
            )
            run_filters.ahead(self._plain, *batch, np.zeros(self.width), seeds, **self._options)

    def _stacked(self, prepared: list[Any]) -> Any:
        padded = prepared + prepared[-1:] * (self.width - len(prepared))
        return jax.tree.map(lambda *arrays: np.stack(arrays), *padded)

    def at(self, values: Values, solution: Solution) -> Callable[..., Runs]:
        """A function of a number of runs, and optionally of a share, for one setting."""
        if self.sampler.method == Method.WHOLE_PATHS:
            return lambda count, share=0.0: self._whole_paths([(values, solution)] * count)
        prepared = values, twists(self.problem, values, solution.chains)
        prepared = prepared if self.alike else self._stacked([prepared])

        def repeat(count: int, share: float = self.sampler.share) -> Runs:
            return join_runs(self._filters([prepared] * -(-count // self.width), share), count)

        return repeat

    def each(self, settings: Iterable[Setting]) -> Runs:
        """One run for each setting. These are taken as they are needed, and not kept."""
        if self.sampler.method == Method.WHOLE_PATHS:
            return self._whole_paths(settings)
        prepared = (
            (values, twists(self.problem, values, found.chains)) for values, found in settings
        )
        sizes = []

        def batches() -> Iterator[Any]:
            while batch := list(itertools.islice(prepared, self.width)):
                sizes.append(len(batch))
                yield self._stacked(batch)

        return join_runs(self._filters(batches(), self.sampler.share), sum(sizes))


def join_runs(batches: Iterable[Runs], count: int | None = None) -> Runs:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *batches)
