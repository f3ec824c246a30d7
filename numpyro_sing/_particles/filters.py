"""Running the filter at many values of the hyperparameters, a batch at a time."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from scipy.special import softmax

from .._bound import bare
from .._jax import side_by_side
from .._model import Path, Problem, Values
from .filter import Filtering, Noise, noise_for, run_filter
from .linearisation import Marginals, Twist, Twists, linearise
from .passes import Passes, Settled
from .reference import Reference, doubting, outstanding
from .runs import BLOCK, Runs, join_runs
from .state_space import Lanes
from .tuning import Tuning, lane_numbers, power_of_two, run_work, work

# A batch is as narrow as these allow, so that few lanes are padding and both cores have work.
_STEP_PARTICLES = 512  # with fewer, the overhead of a step shows
_BATCH_WORK = 2**18  # with less, that of the host does
_MOST_LANES = 64
_BATCH_NUMBERS = 2**25  # in the arrays of one batch: 256 MiB

_Found = TypeVar("_Found")


def _by_blocks(found: Filtering) -> np.ndarray:
    """``(rows, blocks)``. With its lookahead, the estimate at a block's end is of all the data."""
    increments, lookahead = np.asarray(found.increments), np.asarray(found.lookahead)
    starts = np.arange(0, len(increments), BLOCK)
    ends = lookahead[np.minimum(starts + BLOCK, len(increments)) - 1]
    blocks = np.add.reduceat(increments, starts) + np.diff(ends, axis=0, prepend=0.0)
    return np.where(np.isfinite(blocks).all(0), blocks, -np.inf).T


@dataclasses.dataclass(frozen=True)
class Filters:
    """Its methods take ``values`` with a leading axis, and expect float64 to be enabled."""

    problem: Problem
    tuning: Tuning
    reference: Reference
    most_lanes: int = _MOST_LANES

    @functools.cached_property
    def width(self) -> int:
        """The lanes of a batch."""
        structure = self.problem.structure
        particles = self.tuning.particles * max(path.trials for path in structure.paths)
        busy = max(
            _STEP_PARTICLES / particles, _BATCH_WORK / work(structure) / self.tuning.particles
        )
        fitting = _BATCH_NUMBERS / lane_numbers(structure, self.tuning)
        return power_of_two(min(busy, fitting), 1, self.most_lanes)

    @property
    def cost(self) -> float:
        """The work for one value."""
        return run_work(self.problem.structure, self.tuning, self._passes.least)

    def tuned(self, **tuning: float) -> Filters:
        return dataclasses.replace(self, tuning=self.tuning._replace(**tuning))  # type: ignore[arg-type]

    @functools.cached_property
    def _passes(self) -> Passes:
        return Passes(bare(self.problem), self.tuning, self.reference, self.width)

    def _inputs(
        self,
        path: Path,
        lanes: Lanes,
        twists: Twists,
        random: np.random.Generator,
        weights: np.ndarray | None = None,
    ) -> tuple[Problem, Lanes, Twists, np.ndarray, np.float64, Noise]:
        tuning, rows = self.tuning, self.width * path.trials
        weights = np.ones((tuning.bank, rows)) if weights is None else weights
        noise = noise_for(random, path.size, rows * tuning.particles)
        return self._passes.problem, lanes, twists, weights, np.float64(tuning.share), noise

    def _filter(
        self, path: Path, settled: Settled, random: np.random.Generator, kin: int
    ) -> tuple[np.ndarray, ...]:
        """Each row's blocks, and ``kin`` paths with their random effects."""
        tuning, line, rows = self.tuning, settled.lines[path.name], self.width * path.trials
        weights, scale, effects = None, np.zeros(rows), None
        if (proposal := self.reference.proposal) is not None and settled.effects is not None:
            effects = proposal.draw(settled.effects, tuning.bank, random)
            line, doubt = self._passes.with_bank(settled, effects, min(self.reference.passes, 2))
            proposed = proposal.log_density(settled.effects, effects).reshape(-1, rows)
            logs = np.asarray(line.priors) - proposed
            logs = np.where(np.isfinite(logs), logs, -np.inf)
            doubt += np.asarray(line.overreach)
            doubt += outstanding(logs + np.asarray(line.evidence) - doubt)
            line = line._replace(twists=doubting(line.twists, doubt))
            weights, scale = softmax(logs, 0), np.logaddexp.reduce(logs) - math.log(tuning.bank)
        lanes = self._passes.lanes(path, settled.values, effects)
        inputs = self._inputs(path, lanes, line.twists, random, weights)
        found = run_filter(*inputs, name=path.name, count=tuning.particles)
        blocks = _by_blocks(found)
        blocks[:, 0] += scale
        drawn = lanes.effects.reshape(tuning.bank, rows, -1)[
            np.asarray(found.members)[:kin].T, np.arange(rows)[:, None]
        ]
        return blocks, np.asarray(found.paths)[:, :, :kin].transpose(3, 2, 0, 1), np.asarray(drawn)

    def _run(self, settled: Settled, random: np.random.Generator, kin: int) -> Runs:
        def by_draw(array: np.ndarray) -> np.ndarray:
            by_lane = array.reshape(
                self.width, len(array) // self.width, *array.shape[1:]
            ).swapaxes(1, 2)
            return by_lane.reshape(self.width * kin, *by_lane.shape[2:])

        paths, blocks, drawn = self.problem.structure.paths, [], {}
        most = -(-max(path.size for path in paths) // BLOCK)
        for path in paths:
            each = (self._filter(path, settled, random, kin) for _ in range(self.tuning.repeats))
            logs, states, effects = map(np.stack, zip(*each, strict=True))
            chosen = (
                np.argmax(logs.sum(2) + random.gumbel(size=logs.shape[:2]), 0),
                np.arange(logs.shape[1]),
            )
            shape = self.width, path.trials
            logs = np.pad(logs, [(0, 0), (0, 0), (0, most - logs.shape[2])])
            blocks.append(logs.reshape(len(logs), *shape, most).swapaxes(0, 1))
            drawn[path.name], effects = by_draw(states[chosen]), by_draw(effects[chosen])
        rest = np.sum([np.asarray(line.rest) for line in settled.lines.values()], 0)
        passes = np.full(self.width, settled.passes)
        figures = np.concatenate(blocks, 2), rest, settled.surrogate, passes
        logs, rest, surrogate, passes = (np.repeat(own, kin, 0) for own in figures)
        return Runs(logs, rest, surrogate, passes, drawn, effects)

    def _in_batches(
        self,
        function: Callable[[Settled, int], _Found],
        values: Values,
        count: int,
        least: int = 1,
    ) -> list[_Found]:
        alike = all(np.all(leaf == leaf[:1]) for leaf in jax.tree.leaves(values))
        passes = self._passes
        shared = passes.settled(passes.padded(values), least) if alike else None

        def batch(start: int) -> _Found:
            with np.errstate(all="ignore"):
                return function(
                    shared or passes.settled(passes.padded(values, start), least), start
                )

        return side_by_side(
            functools.partial(batch, start) for start in range(0, count, self.width)
        )

    def surrogate(self, values: Values, count: int, differenced: bool = False) -> np.ndarray:
        """It has small steps between batches, unless it is to be ``differenced``."""
        least = self.reference.smooth_passes
        while True:
            each = self._in_batches(
                lambda own, _: (own.surrogate, own.passes), values, count, least
            )
            found, passes = zip(*each, strict=True)
            if not differenced or min(passes) == (least := max(passes)):
                return np.concatenate(found)[:count]

    def run(self, values: Values, count: int, seed: int, kin: int = 1) -> Runs:
        """``count`` runs. A leading axis that is shorter is filled up with its last entry.

        Each is given ``kin`` times in a row, with another of its draws.
        """

        def batch(settled: Settled, start: int) -> Runs:
            return self._run(settled, np.random.default_rng([seed, start]), kin)

        return join_runs(self._in_batches(batch, values, count), count * kin)

    def unguided(
        self, values: Values, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """One batch with no twist, for one path: ``(lanes, B)`` log estimates, and draws."""
        (path,) = self.problem.structure.paths
        shapes = (
            (path.size, *(path.dim,) * rank, 1, self.width * path.trials) for rank in (0, 1, 2, 1)
        )
        later = Twist(*map(np.zeros, shapes))  # type: ignore[arg-type]
        lanes, twists = (
            self._passes.lanes(path, self._passes.padded(values)),
            Twists(Twist(*(a[0] for a in later)), later),
        )
        found = run_filter(
            *self._inputs(path, lanes, twists, random), name=path.name, count=self.tuning.particles
        )
        paths = np.moveaxis(np.asarray(found.paths)[:, :, 0], -1, 0).reshape(
            self.width, path.trials, path.size, -1
        )
        return _by_blocks(found).sum(1).reshape(self.width, -1), paths

    def compile_ahead(self, values: Values) -> None:
        """Begin to compile for one lane of ``values``, on other threads."""
        path, values = self.problem.structure.paths[0], self._passes.padded(values)
        dim = sum(effect.size for effect in self.problem.structure.effects) // path.trials
        lanes = self._passes.lanes(
            path, values, np.zeros((self.tuning.bank, self.width, path.trials, dim))
        )
        rows = self.tuning.bank, self.width * path.trials
        shapes = (jax.ShapeDtypeStruct((path.size, *(path.dim,) * n, *rows), float) for n in (1, 2))
        marginals = Marginals(*shapes)  # type: ignore[arg-type]
        line = linearise.ahead(
            self._passes.problem, lanes, marginals, np.ones(path.dim), np.int32(0), name=path.name
        )
        if line is not None:
            inputs = self._inputs(path, lanes, line.twists, np.random.default_rng(0))
            run_filter.ahead(*inputs, name=path.name, count=self.tuning.particles)

    def moved(self, centre: Values, probes: Values, random: np.random.Generator) -> Filters:
        """Made ready for values about ``centre``, and as far from it as the ``probes``."""
        with np.errstate(all="ignore"):
            reference = self._passes.moved(centre, probes, random)
        return dataclasses.replace(self, reference=reference)
