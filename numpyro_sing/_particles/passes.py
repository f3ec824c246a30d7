"""Linearising a batch of lanes again and again, until the linear model can be trusted."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._jax import side_by_side
from .._model import Path, Problem, Values
from .effects import Normals, Proposal, bank_design, explore, refitted
from .linearisation import Linearisation, Marginals, linearise
from .reference import Reference, doubt_of, following, slopes_of
from .state_space import Lanes
from .tuning import Tuning

_MOST_SETTLING, _UNDAMPED = 12, 2  # passes; later ones go half way, lest they swing
_DWARFING = 128  # particles, which cost as much as all those passes
_MOST_PASSES = 5  # for a lane
_LEAST_PROBES = 3  # to count them by, since one may change little by chance
# Nats by which a further pass may change the surrogate: at the centre; in a lane, where the
# surrogate is to be regressed on; and in one trial, whose twist only has to guide its particles.
_SETTLED, _SMOOTH, _GUIDING = 0.03, 0.1, 3.0
_RUNAWAY = 1e3  # times the least overreach so far: passes that settle never swing so widely
_EXPLORING = 256  # draws of each trial's effects in a round


class Settled(NamedTuple):
    """One batch of lanes after its passes. With random effects, the bank is a set of nodes."""

    values: Values
    lines: dict[str, Linearisation]
    effects: Normals | None
    surrogate: np.ndarray  # (lanes,)
    by_trial: np.ndarray  # (lanes, trials): the part of it that each trial adds
    overreach: np.ndarray  # (lanes,), which has been taken off the surrogate
    placed: Normals | None  # those that placed the nodes
    passes: int


@dataclasses.dataclass(frozen=True)
class Passes:
    """Its ``values`` have ``width`` lanes, each of which begins at the ``reference``."""

    problem: Problem
    tuning: Tuning
    reference: Reference
    width: int

    @property
    def least(self) -> int:
        """The passes that every lane gets."""
        needed = self.reference.smooth_passes if self.tuning.smooth else self.reference.passes
        return max(needed, self.tuning.passes)

    def padded(self, values: Values, start: int = 0) -> Values:
        return jax.tree.map(
            lambda a: a[np.minimum(start + np.arange(self.width), len(a) - 1)], values
        )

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
    def starts(self) -> dict[str, Marginals]:
        return {path.name: self._start(path) for path in self.problem.structure.paths}

    @functools.cached_property
    def _scales(self) -> dict[str, np.ndarray]:
        found = {}
        for name, mean in self.reference.means.items():
            variance = np.median(np.einsum("btii->bti", self.reference.covariances[name]), (0, 1))
            scale = np.sqrt(mean.var((0, 1)) + variance) + 1e-4 * np.abs(mean).max((0, 1))
            found[name] = np.where(scale > 0, scale, 1.0)
        return found

    def lanes(self, path: Path, values: Values, effects: np.ndarray | None = None) -> Lanes:
        effects = np.zeros((1, self.width, path.trials, 0)) if effects is None else effects
        return Lanes(values, effects)  # type: ignore[arg-type]

    def linearised(
        self,
        path: Path,
        values: Values,
        marginals: Marginals | None,
        effects: np.ndarray | None = None,
        reach: int | None = None,
    ) -> Linearisation:
        lanes, scale = self.lanes(path, values, effects), self._scales[path.name]
        marginals = marginals or self.starts[path.name]
        until = np.int32(path.size if reach is None else reach)
        return linearise(self.problem, lanes, marginals, scale, until, name=path.name)

    def _densities(self, line: Linearisation) -> tuple[np.ndarray, np.ndarray]:
        """The log posterior and prior of the effects, ``(bank, lanes, trials)``."""
        priors = np.asarray(line.priors).reshape(self.tuning.bank, self.width, -1)
        evidence = np.asarray(line.evidence) - np.asarray(line.overreach)
        return evidence.reshape(priors.shape) + priors, priors

    def _passes(self, values: Values) -> Iterator[Settled]:
        """The batch after each further pass. Should they run away, the soundest one stands."""
        least, soundest, starts = math.inf, None, self.starts
        for found in self._iterated(values):
            overreach = float(np.median(found.overreach))
            if soundest is not None and overreach > _RUNAWAY * (least + _GUIDING):
                yield from (soundest._replace(passes=n) for n in itertools.count(found.passes))
            if overreach < least:
                lines = {n: line._replace(marginals=starts[n]) for n, line in found.lines.items()}
                least, soundest = overreach, found._replace(lines=lines)
            starts = {name: line.marginals for name, line in found.lines.items()}
            yield found

    def _iterated(self, values: Values) -> Iterator[Settled]:
        paths, normals, count = self.problem.structure.paths, self.reference.effects, 0
        marginals: dict[str, Marginals] = self.starts
        placed = None
        while True:
            nodes = None
            if normals is not None:
                design = bank_design(normals.mean.shape[-1], self.tuning.bank).nodes
                nodes = normals.at(np.repeat(design[:, None, None], self.width, 1))
                if placed is not None:
                    marginals = {n: following(m, placed, nodes, True) for n, m in marginals.items()}
            placed = normals
            lines = {p.name: self.linearised(p, values, marginals[p.name], nodes) for p in paths}
            each, before, count = [], (marginals, normals), count + 1
            for line in lines.values():
                trials = self._densities(line)[0]
                normals, trials = (
                    (None, trials[0]) if normals is None else refitted(normals, trials)
                )
                each.append(trials)
            by_trial = np.concatenate(each, 1)
            surrogate = by_trial.sum(1) + sum(np.asarray(line.rest) for line in lines.values())
            marginals = {name: line.marginals for name, line in lines.items()}
            if count > _UNDAMPED:
                marginals, normals = jax.tree.map(
                    lambda *both: np.add(*both) / 2, before, (marginals, normals)
                )
                lines = {n: line._replace(marginals=marginals[n]) for n, line in lines.items()}
            overreach = sum(
                np.asarray(line.overreach).mean(0).reshape(self.width, -1).sum(1)
                for line in lines.values()
            )
            surrogate = np.where(np.isfinite(surrogate), surrogate, -np.inf)
            yield Settled(
                values, lines, normals, surrogate, by_trial, np.asarray(overreach), placed, count
            )

    def settled(self, values: Values, least: int = 1) -> Settled:
        """Far from the reference, a linear model promises far too much. The batch goes on while
        it is seen to, and what is left in doubt is taken off."""
        passes, least = self._passes(values), max(least, self.least)
        found, doubt, change = next(passes), np.zeros(self.width), 0.0
        # Where passes cost little beside the particles, they go on until nothing changes.
        tolerance = _SMOOTH if self.tuning.particles >= _DWARFING * self.tuning.bank else math.inf
        for count in range(1, _MOST_SETTLING):
            settled = change < tolerance and not doubt.any() and np.all(found.overreach < _GUIDING)
            if count >= least and settled:
                break
            before, found = found.surrogate, next(passes)
            doubt = doubt_of(found.surrogate, before)
            with np.errstate(invalid="ignore"):  # a lane may be impossible in both passes
                change = np.nan_to_num(np.abs(found.surrogate - before), posinf=0.0).max()
        return found._replace(surrogate=found.surrogate - doubt)

    def with_bank(
        self, settled: Settled, effects: np.ndarray, passes: int
    ) -> tuple[Linearisation, np.ndarray]:
        """At drawn effects. Also returns how much each member's evidence is in doubt."""
        (path,), (line,) = self.problem.structure.paths, settled.lines.values()
        assert settled.placed is not None
        marginals = following(line.marginals, settled.placed, effects, False)
        line = before = self.linearised(path, settled.values, marginals, effects)
        for _ in range(0 if path.determined else passes - 1):
            before, line = line, self.linearised(path, settled.values, line.marginals, effects)
        return line, doubt_of(np.asarray(line.evidence), np.asarray(before.evidence))

    def _centred(self, centre: Values) -> Reference:
        last = math.nan
        passes = self._passes(self.padded(centre))
        for _, found in zip(range(_MOST_SETTLING), passes, strict=False):
            if abs(found.surrogate[0] - last) < _SETTLED:
                break
            last = found.surrogate[0]
        if not np.isfinite(found.surrogate[0]):
            return self.reference
        means, covariances = {}, {}
        for path in self.problem.structure.paths:
            each = (
                np.asarray(a)[..., : path.trials].mean(-2) for a in found.lines[path.name].marginals
            )
            means[path.name], covariances[path.name] = (np.moveaxis(a, -1, 0) for a in each)
        moved = self.reference._replace(means=means, covariances=covariances)
        if found.placed is None:
            return moved
        effects = Normals(*(array[:1] for array in found.placed))
        nodes = np.asarray(found.lines[path.name].marginals.mean)[..., : path.trials]
        return moved._replace(effects=effects, slopes=slopes_of(nodes, effects.mean.shape[-1]))

    def _counted(self, probes: Values) -> Reference:
        """With the fewest passes after which another changes little, for the usual probe."""
        structure, in_all, in_a_trial = self.problem.structure, [], []
        starts = range(0, _LEAST_PROBES, self.width)
        batches = [
            map(lambda own: own.by_trial, self._passes(self.padded(probes, i))) for i in starts
        ]
        for before, after in itertools.pairwise(map(np.concatenate, zip(*batches, strict=True))):
            in_all.append(np.median(np.abs(np.sum(after - before, 1))))
            in_a_trial.append(np.median(np.abs(after - before).max(1)))
            if max(in_all[-1], in_a_trial[-1]) < _SMOOTH or len(in_all) == _MOST_PASSES - 1:
                break
        guiding, smooth = (
            next((count for count, change in enumerate(changes, 1) if change < limit), _MOST_PASSES)
            for changes, limit in ((in_a_trial, _GUIDING), (in_all, _SMOOTH))
        )
        # Only a second pass shows that a lane in the tail needs more. A bank has one of its own.
        least = 1 if structure.gaussian or structure.effects else 2
        return self.reference._replace(passes=max(guiding, least), smooth_passes=max(smooth, 2))

    def _explored(self, centre: Values, random: np.random.Generator) -> Proposal:
        settled, at_once = self.settled(self.padded(centre)), self.tuning.bank * self.width
        passes = 1 if self.problem.structure.gaussian else _MOST_PASSES
        assert settled.effects is not None

        def batch(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            line, doubt = self.with_bank(settled, effects, passes)
            return self._densities(line._replace(evidence=np.asarray(line.evidence) - doubt))  # type: ignore[arg-type]

        def densities(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            batches = points.reshape(-1, self.tuning.bank, self.width, *points.shape[2:])
            each = side_by_side(functools.partial(batch, own) for own in batches)
            return tuple(np.reshape(own, points.shape[:3]) for own in zip(*each, strict=True))  # type: ignore[return-value]

        around = Normals(*(array[:1] for array in settled.effects))
        return explore(around, densities, at_once * -(-_EXPLORING // at_once), random)

    def moved(self, centre: Values, probes: Values, random: np.random.Generator) -> Reference:
        """A reference at one ``centre``, with enough passes for values like the ``probes``."""
        there = dataclasses.replace(self, reference=self._centred(centre))
        reference = there._counted(probes) if probes else there.reference._replace(passes=1)
        if not self.problem.structure.effects:
            return reference
        there = dataclasses.replace(self, reference=reference)
        return reference._replace(proposal=there._explored(centre, random))
