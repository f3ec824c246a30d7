"""Choosing the number of particles and the defensive share from a few runs.

Budgets are counted in steps of one particle of a one-state filter, about 30 ns each, and never in
seconds, so that a key always gives the same result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._bound import Chains
from .._jax import compiled
from .._model import Problem, Structure, Values, constant_terms
from .._paths import Solution
from .effects import estimator_for
from .estimator import Estimator, Method, Sampler, Setting, join_runs, obstacle, work
from .spread import Spread, summarise
from .whole_paths import DRAWS_AT_ONCE

_SHARES = 0.1, 0.003, 0.3  # in the order in which they can be afforded
_PARTICLES, _FEW_PARTICLES, _MOST_PARTICLES = 64, 32, 4096
LARGE_WORK = 20_000  # work for a particle, past which a filter starts with few
_SPARSE = 4  # grid points an observation, past which it does too: the noise comes from the data
_PILOT_RUNS, _MOST_RUNS = 32, 512
_PILOT_WORK, _EVIDENCE_WORK = 1.2e7, 3e7
_REPEATED_WORK, _SINGLE_WORK = 1e6, 4e6  # of a run that is one of a thousand, or must be sound
_NOISY, _AIM = 0.7, 0.35  # variances of a log estimate: importance sampling loses exp(-variance)
_COLLAPSED = 3.0  # a local variance at which a few particles carry all the weight
_LONG_SERIES = 4.0  # a trial's variance at which a few large runs tell more than many small ones
_DRAW_VARIANCE = 0.1  # local; a drawn path's bias in standard deviations is of this order
_EXACT = 0.03  # nats a trial, within which no mean can be off by a quarter of a standard deviation
_EVIDENCE_ERROR = 0.04  # nats
_EVEN_WEIGHTS = 0.1  # a gap in nats under which the draws of all runs count as one sample
_LEAST_DRAWS = 30  # effective whole paths, of which there are about exp(-2 gap) a draw
_OTHER_SHARE = 1.3  # a ratio of variances that a pilot cannot tell from one, so the first stays
_FEWEST_RUNS = 8  # for a variance that is right within a factor of two
_MOST_GROWTH = 16  # of the particles at once; the variance of collapsed weights says no more
_FEWEST_PARTICLES = 8  # for a draw, which with fewer is nearly one from the chain
_CHEAP_DRAW = 3e4  # work that a draw may always take: far tails need particles, yet add no noise
_MODE_PARTICLES = 512  # to keep some in a mode that the twist does not know
_MODE_WORK = 1.5e5  # of a run that takes more still, since a rival's share is low by its variance
_EFFECTS, _MOST_EFFECTS = 4, 64  # draws of the random effects in one run
_SHORT, _SHORT_PARTICLES = 100, 16  # grid points of a trial whose filters share the work of drawing
_REFIT = 24  # particles that cost as much as refitting the chains for one such draw
_EFFECT_VARIANCE = (
    0.04  # of the usual trial's estimate, for a draw; its bias in sds is of this order
)
# Weights on whole paths compile far sooner than a filter does. They serve up to a gap, in nats,
# at which a third of the draws count, and are tried up to a work past which it is seldom so small.
_CLOSE_GAP, _CLOSE_VARIANCE, _CLOSE_WORK = 0.5, 0.1, 4000
_WHOLE_PATHS = Sampler(Method.WHOLE_PATHS, 2 * DRAWS_AT_ONCE)
_REUSED_WORK = 1.5e5  # of a run, up to which lighter ones for the draws would not repay compiling


def _affordable(budget: float, cost: float, least: int, most: int) -> int:
    return int(np.clip(2 ** int(math.log2(max(budget / cost, 1))), least, most))


def _may_be_close(problem: Problem) -> bool:
    """A log-concave posterior has no mass where the chains' draws do not look."""
    structure = problem.structure
    plain = structure.minibatch is None and not problem.layout.scaffolds
    return plain and structure.unimodal and work(structure) <= _CLOSE_WORK


def _first_particles(structure: Structure, repeated: bool) -> int:
    sparse = structure.points > _SPARSE * sum(term.size for term in structure.terms if term.paths)
    return _FEW_PARTICLES if work(structure) > LARGE_WORK or (sparse and repeated) else _PARTICLES


def _filter_for(
    problem: Problem, particles: int, repeated: bool, random: np.random.Generator
) -> tuple[Estimator, int]:
    """Also the number of runs for a pilot. One that draws lines will draw the paths later."""
    cost, sampler = work(problem.structure) * particles, Sampler(Method.FILTER, particles)
    least = 2 if work(problem.structure) > LARGE_WORK else _FEWEST_RUNS
    count = _affordable(_PILOT_WORK / 2, cost, least, _PILOT_RUNS)
    lines = int(repeated and bool(problem.structure.sampled) and cost <= _REUSED_WORK)
    most = _PILOT_RUNS if repeated else count
    return Estimator(problem, sampler, random, alike=not repeated, lines=lines, most=most), count


def pilot_ahead(problem: Problem, values: Values, chains: Chains) -> None:
    """Begin to compile what a pilot tries first, where a run is sure to make one."""
    structure, random = problem.structure, np.random.default_rng(0)
    repeated = bool(structure.hypers)
    waits = not repeated and work(structure) > LARGE_WORK
    if structure.exact or structure.minibatch or obstacle(structure) or waits:
        return
    if _may_be_close(problem):
        Estimator(problem, _WHOLE_PATHS, random, alike=True).ahead(values, chains)
    else:
        particles = _first_particles(structure, repeated)
        _filter_for(problem, particles, repeated, random)[0].ahead(values, chains)


class Pilot:
    """The tuned estimator, and its runs at the values that it was tuned at."""

    def __init__(
        self,
        problem: Problem,
        setting: Setting,
        requested: int | None,
        random: np.random.Generator,
        *,
        repeated: bool,
        modes: bool,
    ) -> None:
        """``repeated`` runs will be at many values. With ``modes``, a rival optimum is known."""
        self.problem, self.random, self.repeated = problem, random, repeated
        self.work, self.setting = work(problem.structure), setting
        self.fixed_count = requested is not None or modes
        self.trouble: str | None = None  # why the estimates cannot be trusted
        if problem.structure.effects:
            self._tune_effects(requested)
        elif (reason := obstacle(problem.structure)) is not None:
            self._tune_whole_paths(requested, reason)
        elif self.fixed_count or not (_may_be_close(problem) and self._is_close()):
            self._tune_filter(requested, modes)

    @property
    def cost(self) -> float:
        """The work of one run."""
        sampler = self.estimator.sampler
        return (
            self.work
            * (sampler.particles + _REFIT * bool(self.problem.structure.effects))
            * sampler.effects
        )

    def _affordable(self, budget: float, particles: int, least: int, most: int) -> int:
        return _affordable(budget, self.work * particles, least, most)

    def _most(self, budget: float, least: int) -> int:
        return self._affordable(budget, 1, least, _MOST_PARTICLES)

    def _try(self, particles: int, shares: Sequence[float]) -> None:
        self.estimator, count = _filter_for(self.problem, particles, self.repeated, self.random)
        shares, sampler = shares if count == _PILOT_RUNS else shares[:2], self.estimator.sampler
        self._repeat = self.estimator.at(*self.setting)
        count = max(count, self.estimator.width)
        tried = {share: self._repeat(count, share) for share in shares}
        spreads = {share: summarise(runs) for share, runs in tried.items()}
        # A filter that always misses part of the posterior is quiet, but its estimates are low.
        best = max(spreads.values(), key=lambda spread: spread.mean)

        def badness(share: float) -> float:
            own = spreads[share]
            if not np.isfinite(own.mean):
                return math.inf
            doubt = 2 * math.sqrt((own.variance + best.variance) / count)
            shortfall = max(best.mean - own.mean - doubt, 0)
            return own.variance * (1 if share == shares[0] else _OTHER_SHARE) + 2 * shortfall

        share = min(shares, key=badness)
        self.estimator.sampler = sampler._replace(share=share)
        self.runs, self.spread = tried[share], spreads[share]

    def _is_close(self) -> bool:
        """Whether the chains are so near the posterior that weights on their draws will do."""
        self.estimator = Estimator(self.problem, _WHOLE_PATHS, self.random, alike=True)
        self._repeat = self.estimator.at(*self.setting)
        self.runs = self._repeat(_PILOT_RUNS)
        self.spread = summarise(self.runs)
        gap = self.spread.estimate - bound_of(self.problem, *self.setting)
        return gap + 2 * self.spread.error < _CLOSE_GAP and self.spread.variance < _CLOSE_VARIANCE

    def _tune_filter(self, requested: int | None, modes: bool) -> None:
        particles = _first_particles(self.problem.structure, self.repeated)
        if modes:
            particles = min(_MODE_PARTICLES, self._most(_REPEATED_WORK, particles))
            particles = self._most(_MODE_WORK, particles)
        self._try(
            requested or particles, _SHARES[-1:] if modes and self.work <= LARGE_WORK else _SHARES
        )
        for _ in range(0 if requested else 2):  # each number of particles is compiled anew
            count, spread = self.estimator.sampler.particles, self.spread
            wanted = self._enough(spread.local, count, _SINGLE_WORK)
            if self.repeated:
                wanted = max(wanted, self._enough(spread.variance, count, _REPEATED_WORK))
            elif spread.variance > _LONG_SERIES * sum(
                p.trials for p in self.problem.structure.paths
            ):
                wanted = max(wanted, self._enough(spread.variance, count, 2 * _EVIDENCE_WORK))
            if wanted == count:
                break
            self._try(wanted, sorted(_SHARES, key=lambda s: s != self.estimator.sampler.share))
        if self.collapse() and self.spread.runs < _FEWEST_RUNS:  # the worst of many noisy variances
            self._add_runs(_FEWEST_RUNS)
        self.trouble = self.collapse()

    def _tune_effects(self, requested: int | None) -> None:
        structure = self.problem.structure
        particles = requested or (
            _SHORT_PARTICLES if structure.paths[0].size <= _SHORT else _PARTICLES
        )
        sampler = Sampler(Method.FILTER, particles, _SHARES[0], _EFFECTS)
        sampler = Sampler(Method.CHAINS, 1, 0.0, _EFFECTS) if structure.gaussian else sampler
        for _ in range(3):
            self.estimator = estimator_for(self.problem, sampler, self.random)
            self._repeat = self.estimator.at(*self.setting)
            runs = self._affordable(
                _PILOT_WORK / 2, round(self.cost / self.work), _FEWEST_RUNS, _PILOT_RUNS
            )
            self.runs = self._repeat(runs)
            self.spread = summarise(self.runs)
            quiet = min(self.spread.variance / _NOISY, _REPEATED_WORK / self.cost)
            growth = min(max(quiet, self.spread.local / _NOISY), _MOST_EFFECTS / sampler.effects)
            if not growth >= _OTHER_SHARE:
                break
            sampler = sampler._replace(effects=2 * math.ceil(sampler.effects * growth / 2))
        self.trouble = self.collapse()

    def collapse(self) -> str | None:
        if self.spread.local <= _COLLAPSED:
            return None
        count = self.estimator.sampler.particles
        return f"the weights of {count} particles collapse {self.spread.where}"

    def _enough(self, variance: float, count: int, budget: float) -> int:
        if variance <= _NOISY:
            return count
        needed = 2 ** math.ceil(math.log2(count * min(variance / _AIM, _MOST_GROWTH)))
        return min(needed, self._most(budget, count))

    def _tune_whole_paths(self, requested: int | None, reason: str) -> None:
        bound = bound_of(self.problem, *self.setting)
        most = self._most(_REPEATED_WORK if self.repeated else _SINGLE_WORK, DRAWS_AT_ONCE)
        count = requested or min(_PARTICLES, most)
        for _ in range(2):
            self.estimator = Estimator(
                self.problem, Sampler(Method.WHOLE_PATHS, count), self.random, alike=True
            )
            self._repeat = self.estimator.at(*self.setting)
            self.runs = self._repeat(runs := self._affordable(_PILOT_WORK, count, 2, _PILOT_RUNS))
            self.spread = summarise(self.runs)
            gap = np.nan_to_num(self.spread.estimate - bound, nan=math.inf)
            needed = _LEAST_DRAWS * math.exp(2 * np.clip(gap, 0, 20))
            if requested or needed <= count or needed > most:
                break
            count = min(most, 2 ** math.ceil(math.log2(2 * needed)))
        if (
            needed > count * (runs if gap < _EVEN_WEIGHTS else 1)
            or not self.spread.variance <= _NOISY
        ):
            self.trouble = f"{reason}, and weights on whole paths collapse"

    def moved_to(self, setting: Setting) -> None:
        self.setting, self._repeat = setting, self.estimator.at(*setting)
        self.runs = self._repeat(len(self.runs.rest), self.estimator.sampler.share)
        self.spread = summarise(self.runs)

    def _add_runs(self, total: int) -> None:
        more = self._repeat(total - self.spread.runs, self.estimator.sampler.share)
        self.runs = join_runs([self.runs, more])
        self.spread = summarise(self.runs)

    def refine(self, error: float = _EVIDENCE_ERROR) -> Spread:
        """Add runs at the current setting until the estimate has this error, or costs too much."""
        done = self.spread.runs
        most = self._affordable(_EVIDENCE_WORK, round(self.cost / self.work), done, _MOST_RUNS)
        if self.spread.error > error and np.isfinite(self.spread.error) and most > done:
            wanted = min(most, done * math.ceil((self.spread.error / error) ** 2))
            self._add_runs(wanted)
        return self.spread

    def for_draws(self) -> Sampler | None:
        """A path's bias is local, so a quiet filter needs fewer particles to draw one.

        It is ``None`` for much data whose chains are measured to be as good as exact.
        """
        sampler, spread = self.estimator.sampler, self.spread
        if self.problem.structure.effects:
            needed = (
                sampler.effects * spread.variance / self.problem.structure.groups / _EFFECT_VARIANCE
            )
            needed = max(needed, sampler.effects * spread.local / _NOISY)
            return sampler._replace(effects=2 * math.ceil(np.clip(needed, 1, _MOST_EFFECTS) / 2))
        gap = spread.estimate - bound_of(self.problem, *self.setting) + 2 * spread.error
        trials = sum(path.trials for path in self.problem.structure.paths)
        costly = self.work > LARGE_WORK and not self.repeated and not self.fixed_count
        if costly and gap < _EXACT * trials and not self.problem.layout.slack:
            return None
        if (
            sampler == _WHOLE_PATHS
            and not self.fixed_count
            and 2 * spread.variance < _DRAW_VARIANCE
        ):
            return sampler._replace(particles=DRAWS_AT_ONCE)
        if self.fixed_count or self.estimator.lines or sampler.method != Method.FILTER:
            return sampler
        needed = max(sampler.particles * spread.local / _DRAW_VARIANCE, _FEWEST_PARTICLES)
        needed = min(sampler.particles, max(needed, _CHEAP_DRAW / self.work))
        return sampler._replace(particles=min(sampler.particles, 2 ** math.ceil(math.log2(needed))))


def bound_of(problem: Problem, values: Values, solution: Solution) -> float:
    """The ELBO of the trials in a solution alone, which a minibatch's scales up."""
    structure = problem.structure
    if structure.minibatch is None:
        return float(solution.elbo)
    constant = float(_constant_terms(problem, values))
    return constant + (float(solution.elbo) - constant) / structure.weight


_constant_terms = compiled()(constant_terms)
