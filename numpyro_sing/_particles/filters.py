"""Linearising and filtering at many values of the hyperparameters, a batch at a time."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from scipy.special import softmax

from .._bound import bare
from .._jax import side_by_side
from .._model import Path, Problem, Values
from .effects import Normals, Proposal, bank_design, explore, refitted
from .filter import Filtering, Noise, Swarms, noise_for, run_filter
from .linearisation import Linearisation, Marginals, Twist, Twists, linearise
from .reference import Reference, doubt_of, doubting, following, slopes_of
from .runs import BLOCK, Runs, join_runs
from .state_space import Lanes
from .tuning import Tuning, lane_numbers, power_of_two, run_work, work

# A batch is as narrow as these allow, so that few lanes are padding and both cores have work.
_STEP_PARTICLES = 512  # with fewer, the overhead of a step shows
_BATCH_WORK = 2**18  # with less, that of the host does
_MOST_LANES = 64
_BATCH_NUMBERS = 2**25  # in the arrays of one batch: 256 MiB
_MOST_SETTLING, _UNDAMPED = 12, 2  # passes; later ones go half way, lest they swing
_DWARFING = 128  # particles, which cost as much as all those passes
_MOST_PASSES = 5  # for a lane
# Nats by which a further pass may change the surrogate: at the centre; in a lane, where the
# surrogate is to be regressed on; and where the lane only has to guide particles.
_SETTLED, _SMOOTH, _GUIDING = 0.03, 0.1, 3.0
_EXPLORING = 256  # draws of each trial's effects in a round

_Found = TypeVar("_Found")


def _by_blocks(found: Filtering) -> np.ndarray:
    """``(rows, blocks)``. With its lookahead, the estimate at a block's end is of all the data."""
    increments, lookahead = np.asarray(found.increments), np.asarray(found.lookahead)
    starts = np.arange(0, len(increments), BLOCK)
    ends = lookahead[np.minimum(starts + BLOCK, len(increments)) - 1]
    blocks = np.add.reduceat(increments, starts) + np.diff(ends, axis=0, prepend=0.0)
    return np.where(np.isfinite(blocks).all(0), blocks, -np.inf).T


class _Settled(NamedTuple):
    """One batch of lanes after its passes. With random effects, the bank is a set of nodes."""

    values: Values
    lines: dict[str, Linearisation]
    effects: Normals | None
    surrogate: np.ndarray  # (lanes,)
    overreach: np.ndarray  # (lanes,), which has been taken off the surrogate
    placed: Normals | None  # those that placed the nodes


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
        return run_work(self.problem.structure, self.tuning, self.reference.passes)

    def tuned(self, **tuning: float) -> Filters:
        return dataclasses.replace(self, tuning=self.tuning._replace(**tuning))  # type: ignore[arg-type]

    @functools.cached_property
    def _plain(self) -> Problem:
        """Without what the filter does not read, so that no change of that compiles it again."""
        return bare(self.problem)

    def _start(self, path: Path) -> Marginals:
        own, bank = self.reference, self.tuning.bank
        mean, covariance = (
            np.repeat(np.moveaxis(array[path.name], 0, -1)[..., None, :], bank, -2)
            for array in (own.means, own.covariances)
        )
        if own.slopes is not None:
            mean = mean + np.einsum(
                "nk,ktdb->tdnb", bank_design(len(own.slopes), bank).nodes, own.slopes
            )
        return Marginals(
            *jax.device_put((np.tile(mean, self.width), np.tile(covariance, self.width)))
        )

    @functools.cached_property
    def _starts(self) -> dict[str, Marginals]:
        return {path.name: self._start(path) for path in self.problem.structure.paths}

    @functools.cached_property
    def _scales(self) -> dict[str, np.ndarray]:
        found = {}
        for name, mean in self.reference.means.items():
            variance = np.median(np.einsum("btii->bti", self.reference.covariances[name]), (0, 1))
            scale = np.sqrt(mean.var((0, 1)) + variance) + 1e-4 * np.abs(mean).max((0, 1))
            found[name] = np.where(scale > 0, scale, 1.0)
        return found

    def _lanes(self, path: Path, values: Values, effects: np.ndarray | None = None) -> Lanes:
        effects = np.zeros((1, self.width, path.trials, 0)) if effects is None else effects
        return Lanes(values, effects)  # type: ignore[arg-type]

    def _linearised(
        self,
        path: Path,
        values: Values,
        marginals: Marginals | None,
        effects: np.ndarray | None = None,
        myopic: bool = False,
    ) -> Linearisation:
        lanes, scale = self._lanes(path, values, effects), self._scales[path.name]
        marginals = marginals or self._starts[path.name]
        return linearise(self._plain, lanes, marginals, scale, np.bool_(myopic), name=path.name)

    def _densities(self, line: Linearisation) -> tuple[np.ndarray, np.ndarray]:
        """The log posterior and prior of the effects, ``(bank, lanes, trials)``."""
        priors = np.asarray(line.priors).reshape(self.tuning.bank, self.width, -1)
        evidence = np.asarray(line.evidence) - np.asarray(line.overreach)
        return evidence.reshape(priors.shape) + priors, priors

    def _passes(self, values: Values) -> Iterator[_Settled]:
        """The batch after each further pass."""
        paths, normals, count = self.problem.structure.paths, self.reference.effects, 0
        marginals: dict[str, Marginals] = self._starts
        placed = None
        while True:
            nodes = None
            if normals is not None:
                design = bank_design(normals.mean.shape[-1], self.tuning.bank).nodes
                nodes = normals.at(np.repeat(design[:, None, None], self.width, 1))
                if placed is not None:
                    marginals = {n: following(m, placed, nodes, True) for n, m in marginals.items()}
            placed = normals
            lines = {p.name: self._linearised(p, values, marginals[p.name], nodes) for p in paths}
            surrogate, before, count = np.zeros(self.width), (marginals, normals), count + 1
            for line in lines.values():
                trials = self._densities(line)[0]
                normals, trials = (
                    (None, trials[0]) if normals is None else refitted(normals, trials)
                )
                surrogate += np.asarray(line.rest) + trials.sum(1)
            marginals = {name: line.marginals for name, line in lines.items()}
            if count > _UNDAMPED:
                marginals, normals = jax.tree.map(
                    lambda *both: np.mean(both, 0), before, (marginals, normals)
                )
                lines = {n: line._replace(marginals=marginals[n]) for n, line in lines.items()}
            overreach = sum(
                np.asarray(line.overreach).mean(0).reshape(self.width, -1).sum(1)
                for line in lines.values()
            )
            surrogate = np.where(np.isfinite(surrogate), surrogate, -np.inf)
            yield _Settled(values, lines, normals, surrogate, np.asarray(overreach), placed)

    def _settled(self, values: Values, least: int = 1) -> _Settled:
        """Far from the reference, a linear model promises far too much. The batch goes on while
        it is seen to, and what is left in doubt is taken off."""
        passes, least = self._passes(values), max(least, self.reference.passes)
        found, doubt, change = next(passes), np.zeros(self.width), 0.0
        # Where passes cost little beside the particles, they go on until nothing changes.
        tolerance = _SMOOTH if self.tuning.particles >= _DWARFING * self.tuning.bank else math.inf
        for count in range(1, _MOST_SETTLING):
            settled = change < tolerance and not doubt.any() and np.all(found.overreach < _GUIDING)
            if count >= least and settled:
                break
            before, found = found.surrogate, next(passes)
            doubt = doubt_of(found.surrogate, before)
            change = np.nan_to_num(np.abs(found.surrogate - before), posinf=0.0).max()
        return found._replace(surrogate=found.surrogate - doubt)

    def _with_bank(
        self, settled: _Settled, effects: np.ndarray, passes: int
    ) -> tuple[Linearisation, np.ndarray]:
        """At drawn effects. Also returns how much each member's evidence is in doubt."""
        (path,), (line,) = self.problem.structure.paths, settled.lines.values()
        assert settled.placed is not None
        marginals = following(line.marginals, settled.placed, effects, False)
        line = before = self._linearised(path, settled.values, marginals, effects)
        for _ in range(passes - 1):
            before, line = line, self._linearised(path, settled.values, line.marginals, effects)
        return line, doubt_of(np.asarray(line.evidence), np.asarray(before.evidence))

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
        return self._plain, lanes, twists, weights, np.float64(tuning.share), noise

    def _filter(
        self, path: Path, settled: _Settled, random: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        """Each row's blocks, path and random effects."""
        tuning, line, rows = self.tuning, settled.lines[path.name], self.width * path.trials
        weights, scale, effects = None, np.zeros(rows), None
        if (proposal := self.reference.proposal) is not None and settled.effects is not None:
            effects = proposal.draw(settled.effects, tuning.bank, random)
            line, doubt = self._with_bank(settled, effects, min(self.reference.passes, 2))
            line = line._replace(twists=doubting(line.twists, doubt + np.asarray(line.overreach)))
            logs = np.asarray(line.priors) - proposal.log_density(settled.effects, effects).reshape(
                -1, rows
            )
            logs = np.where(np.isfinite(logs), logs, -np.inf)
            weights, scale = softmax(logs, 0), np.logaddexp.reduce(logs) - math.log(tuning.bank)
        lanes = self._lanes(path, settled.values, effects)
        inputs = self._inputs(path, lanes, line.twists, random, weights)
        found = run_filter(*inputs, name=path.name, count=tuning.particles)
        blocks = _by_blocks(found)
        blocks[:, 0] += scale
        drawn = lanes.effects.reshape(tuning.bank, rows, -1)[
            np.asarray(found.member), np.arange(rows)
        ]
        return blocks, np.moveaxis(np.asarray(found.path), -1, 0), np.asarray(drawn)

    def _run(self, settled: _Settled, random: np.random.Generator) -> Runs:
        paths, blocks, drawn = self.problem.structure.paths, [], {}
        most = -(-max(path.size for path in paths) // BLOCK)
        for path in paths:
            each = (self._filter(path, settled, random) for _ in range(self.tuning.repeats))
            logs, states, effects = map(np.stack, zip(*each, strict=True))
            chosen = (
                np.argmax(logs.sum(2) + random.gumbel(size=logs.shape[:2]), 0),
                np.arange(logs.shape[1]),
            )
            shape = self.width, path.trials
            logs = np.pad(logs, [(0, 0), (0, 0), (0, most - logs.shape[2])])
            blocks.append(logs.reshape(len(logs), *shape, most).swapaxes(0, 1))
            drawn[path.name] = states[chosen].reshape(*shape, path.size, path.dim)
            effects = effects[chosen].reshape(*shape, -1)
        rest = np.sum([np.asarray(line.rest) for line in settled.lines.values()], 0)
        return Runs(np.concatenate(blocks, 2), rest, settled.surrogate, drawn, effects)

    def _padded(self, values: Values, start: int = 0) -> Values:
        return jax.tree.map(
            lambda a: a[np.minimum(start + np.arange(self.width), len(a) - 1)], values
        )

    def _in_batches(
        self,
        function: Callable[[_Settled, int], _Found],
        values: Values,
        count: int,
        least: int = 1,
    ) -> list[_Found]:
        alike = all(np.all(leaf == leaf[:1]) for leaf in jax.tree.leaves(values))
        shared = self._settled(self._padded(values), least) if alike else None

        def batch(start: int) -> _Found:
            with np.errstate(all="ignore"):
                return function(shared or self._settled(self._padded(values, start), least), start)

        return side_by_side(
            functools.partial(batch, start) for start in range(0, count, self.width)
        )

    def surrogate(self, values: Values, count: int) -> np.ndarray:
        return np.concatenate(self._in_batches(lambda own, _: own.surrogate, values, count, 2))[
            :count
        ]

    def run(self, values: Values, count: int, seed: int) -> Runs:
        """``count`` runs. A leading axis that is shorter is filled up with its last entry."""

        def batch(settled: _Settled, start: int) -> Runs:
            return self._run(settled, np.random.default_rng([seed, start]))

        return join_runs(self._in_batches(batch, values, count), count)

    def swarms(self, values: Values, random: np.random.Generator) -> dict[str, Swarms]:
        """All the particles of one batch, under a twist that sees only the next observation."""
        found = {}
        for path in self.problem.structure.paths:
            twists = self._linearised(path, values, None, myopic=True).twists
            inputs = self._inputs(path, self._lanes(path, values), twists, random)
            found[path.name] = run_filter(
                *inputs, name=path.name, count=self.tuning.particles, swarms=True
            )
        return jax.device_get(found)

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
            self._lanes(path, self._padded(values)),
            Twists(Twist(*(a[0] for a in later)), later),
        )
        found = run_filter(
            *self._inputs(path, lanes, twists, random), name=path.name, count=self.tuning.particles
        )
        paths = np.moveaxis(np.asarray(found.path), -1, 0).reshape(
            self.width, path.trials, path.size, -1
        )
        return _by_blocks(found).sum(1).reshape(self.width, -1), paths

    def compile_ahead(self, values: Values) -> None:
        """Begin to compile for one lane of ``values``, on other threads."""
        path, values = self.problem.structure.paths[0], self._padded(values)
        dim = sum(effect.size for effect in self.problem.structure.effects) // path.trials
        lanes = self._lanes(
            path, values, np.zeros((self.tuning.bank, self.width, path.trials, dim))
        )
        rows = self.tuning.bank, self.width * path.trials
        shapes = (jax.ShapeDtypeStruct((path.size, *(path.dim,) * n, *rows), float) for n in (1, 2))
        marginals = Marginals(*shapes)  # type: ignore[arg-type]
        line = linearise.ahead(
            self._plain, lanes, marginals, np.ones(path.dim), np.False_, name=path.name
        )
        if line is not None:
            inputs = self._inputs(path, lanes, line.twists, np.random.default_rng(0))
            run_filter.ahead(*inputs, name=path.name, count=self.tuning.particles)

    def _with(self, **reference: object) -> Filters:
        return dataclasses.replace(self, reference=self.reference._replace(**reference))  # type: ignore[arg-type]

    def _centred(self, centre: Values) -> Filters:
        last = math.nan
        passes = self._passes(self._padded(centre))
        for _, found in zip(range(_MOST_SETTLING), passes, strict=False):
            if abs(found.surrogate[0] - last) < _SETTLED:
                break
            last = found.surrogate[0]
        if not np.isfinite(found.surrogate[0]):
            return self
        means, covariances = {}, {}
        for path in self.problem.structure.paths:
            each = (
                np.asarray(a)[..., : path.trials].mean(-2) for a in found.lines[path.name].marginals
            )
            means[path.name], covariances[path.name] = (np.moveaxis(a, -1, 0) for a in each)
        moved = self._with(means=means, covariances=covariances)
        if found.placed is None:
            return moved
        effects = Normals(*(array[:1] for array in found.placed))
        nodes = np.asarray(found.lines[path.name].marginals.mean)[..., : path.trials]
        return moved._with(effects=effects, slopes=slopes_of(nodes, effects.mean.shape[-1]))

    def _passes_for(self, probes: Values, tolerance: float) -> int:
        """The fewest after which another changes little, for the usual one of these values."""
        passes = self._passes(self._padded(probes))
        last = next(passes).surrogate
        for count in range(1, _MOST_PASSES):
            last, before = next(passes).surrogate, last
            if np.median(np.abs(last - before)) < tolerance:
                return count
        return _MOST_PASSES

    def _explored(self, centre: Values, random: np.random.Generator) -> Proposal:
        settled, at_once = self._settled(self._padded(centre)), self.tuning.bank * self.width
        passes = 1 if self.problem.structure.gaussian else _MOST_PASSES
        assert settled.effects is not None

        def batch(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            line, doubt = self._with_bank(settled, effects, passes)
            return self._densities(line._replace(evidence=np.asarray(line.evidence) - doubt))  # type: ignore[arg-type]

        def densities(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            batches = points.reshape(-1, self.tuning.bank, self.width, *points.shape[2:])
            each = side_by_side(functools.partial(batch, own) for own in batches)
            return tuple(np.reshape(own, points.shape[:3]) for own in zip(*each, strict=True))  # type: ignore[return-value]

        around = Normals(*(array[:1] for array in settled.effects))
        return explore(around, densities, at_once * -(-_EXPLORING // at_once), random)

    def moved(
        self, centre: Values, probes: Values, random: np.random.Generator, smooth: bool = False
    ) -> Filters:
        """With its reference at one ``centre``, and enough passes for values like the ``probes``.

        A ``smooth`` surrogate takes more of them.
        """
        structure = self.problem.structure
        with np.errstate(all="ignore"):
            moved = self._centred(centre)
            passes = moved._passes_for(probes, _SMOOTH if smooth else _GUIDING) if probes else 1
            moved = moved._with(passes=max(passes, 1 + smooth))
            if not structure.effects:
                return moved
            return moved._with(proposal=moved._explored(centre, random))
