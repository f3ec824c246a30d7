"""The forward pass of a particle filter: each state's law given the data so far, or given fewer.

Half of the particles follow the prior, since the prediction is wanted, and half look to the next
observation. Resampling thins out the values of a state that has no noise, and an outlier those of
any state. When too few are left, the swarm is *renewed*: the filter runs again, under a twist that
sees all the data so far and so hardly resamples. Nothing is jittered, so the weights stay exact.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._bound import Chains, bare
from .._model import Path, Problem, Structure, Values
from ..data import require_memory
from .clouds import Clouds, finite, log_total, merged, normalised, resampled
from .families import census
from .filter import Noise, Swarm, noise_for
from .guidance import Bank, Guidance
from .legs import Leg, Relay, Track, carry, set_out
from .linearisation import Twist, Twists
from .passes import Passes
from .reference import Reference
from .tuning import SHARES, Tuning, particles_a_member, power_of_two, work

_PARTICLES = 256, 8192  # at least and at most; residuals are then good to a few hundredths
_NUMBERS = 2**25  # in the record of a pass, beyond which it takes fewer particles
_ENTRIES = 2**27  # at which the model is run for a pass's residuals, likewise; a minute's work
_HALF, _ALL = 1.0, 1e30  # shares: the odds that a particle follows the prior
_LEG, _MOST_LEGS = 16, 256  # grid points in a leg at least; each one reads the whole model
_WANTED = 1 / 24  # of the particles, or of the bank: the effective size that sets off a renewal
_FORGOTTEN = 3.0  # effective draws for each family, from which its members count as unrelated
_FRESH = 4.0  # times the wanted size: the families of a swarm from which a renewal may start
_RENEWING_PASSES, _RENEWING_WORK = 3, 1e9  # all renewals may cost the greater of these
LEAST_SIZE = 10.0  # effective draws, under which a mean is off by a third of a standard deviation


class _Start(NamedTuple):
    """A swarm at the start of a leg."""

    swarm: Swarm
    founders: np.ndarray
    evidence: np.ndarray  # of the data before
    families: np.ndarray


class _Stop(NamedTuple):
    """What a run has found at one grid point."""

    time: int
    cloud: Clouds
    size: np.ndarray
    evidence: tuple[np.ndarray, np.ndarray]  # of the data before, and of those so far
    starts: list[_Start]  # of the legs that led here


def forward_tuning(structure: Structure, least: int | None) -> Tuning:
    """As many particles as can be recorded, and at ``least`` those that the user asked for."""
    shared = particles_a_member(structure)
    twists = bool(structure.effects) / shared
    each = sum(p.points * (p.dim + 3.5 + 2 * twists * (p.dim + 1) ** 2) for p in structure.paths)
    entries = sum(term.size for term in structure.terms)
    count = max(
        power_of_two(min(_NUMBERS / each, _ENTRIES / entries), *_PARTICLES),
        2 ** math.ceil(math.log2(least or 1)),
    )
    remedy = "Take fewer trials at once, with frozen_model()."
    require_memory(24.0 * each * count, "A filter's record of its particles", remedy)
    return Tuning(count, _HALF, 1, count // shared if structure.effects else 1)


def _clouds(swarms: Swarm, seen: np.ndarray | float) -> Clouds:
    weights = np.asarray(swarms.weights)
    before = finite(np.log(weights) - np.asarray(swarms.excess))
    members = np.zeros(weights.shape, np.int32) if swarms.members is None else swarms.members
    return Clouds(
        np.asarray(swarms.states), np.asarray(members), weights, before, finite(before + seen)
    )


class ParticlePass:
    """For one path. It expects float64, and that NumPy's floating-point errors are ignored."""

    def __init__(
        self,
        problem: Problem,
        path: Path,
        values: Values,
        chains: Chains,
        tuning: Tuning,
        bank: Bank,
        random: np.random.Generator,
    ) -> None:
        self._passes = Passes(bare(problem), tuning, Reference.of(chains), 1)
        self._path, self._tuning, self._random = path, tuning, random
        self._guidance = Guidance(self._passes, path, values, bank)
        self._lanes, self.bank_weights = self._guidance.lanes, self._guidance.weights
        self._length = min(path.size, max(_LEG, -(-path.size // _MOST_LEGS)))
        self._wanted = _WANTED * (tuning.bank if problem.structure.effects else tuning.particles)
        passes = _RENEWING_WORK / work(problem.structure) / tuning.particles
        self._budget = 0.0 if path.determined else path.size * max(_RENEWING_PASSES, passes)
        self._myopic = self._guidance.twists(0)

    def _noise(self, steps: int) -> Noise:
        return noise_for(self._random, steps, self._tuning.particles * self._path.trials)

    def _set_out(
        self, twist: Twist, share: float, weights: np.ndarray, blind: bool = False
    ) -> Swarm:
        twisting = twist, np.bool_(blind)
        inputs = self._lanes, *twisting, normalised(weights), np.float64(share), self._noise(0)
        options = {"name": self._path.name, "count": self._tuning.particles}
        return jax.device_get(set_out(self._passes.problem, *inputs, **options))

    def _times(self, begin: int) -> np.ndarray:
        return np.minimum(begin + np.arange(self._length, dtype=np.int32), self._path.size - 1)

    def _carry(
        self,
        swarm: Swarm,
        times: np.ndarray,
        twists: Twists,
        shares: np.ndarray,
        relay: Relay | None,
    ) -> tuple[Swarm, Track]:
        own = Twist(*(array[times] for array in twists.later))
        leg = Leg(times, own, shares, self._noise(len(times)))  # type: ignore[arg-type]
        found = carry(self._passes.problem, self._lanes, swarm, leg, relay, name=self._path.name)
        return jax.device_get(found)

    def _stops(self, starts: list[_Start], reach: int) -> Iterator[_Stop]:
        """From the last of ``starts``, or anew. Until ``reach``, particles look that far."""
        path, count, has_effects = self._path, self._tuning.particles, self._tuning.bank > 1
        twists = self._guidance.twists(reach) if reach else self._myopic
        share = float(np.clip(1 / max(reach, 1), SHARES[1], SHARES[0]))
        unrelated = np.broadcast_to(np.arange(count)[:, None], (count, path.trials))
        if not starts:
            swarm = self._set_out(twists.first, share, self.bank_weights)
            founders = np.asarray(swarm.members) if has_effects else unrelated
            starts = [_Start(swarm, founders, np.zeros(path.trials), np.full(path.trials, np.inf))]
        swarm, founders, evidence, families = starts[-1]
        for begin in range((len(starts) - 1) * self._length, path.size, self._length):
            times = self._times(begin)
            shares = np.where(times < reach, share, _HALF)
            swarm, track = self._carry(swarm, times, twists, shares, None)
            clouds = _clouds(track.swarms, np.asarray(track.seen))
            for i, time in enumerate(range(begin, times[-1] + 1)):
                cloud = clouds.at(slice(i, i + 1))
                weights = normalised(
                    cloud.after if time >= reach else finite(np.log(cloud.shares))
                )[0]
                states = None if has_effects else cloud.states[0]
                families, size = census(states, weights, founders, self._wanted)
                earlier, evidence = evidence, evidence + np.asarray(track.increments[i])
                self._budget -= time <= reach
                if time >= reach:
                    yield _Stop(time, cloud, size, (earlier, evidence), starts)
                # A collapse that no renewal has mended is warned of, and then left behind.
                anew = (size > _FORGOTTEN * families) | ((size < LEAST_SIZE) & (time >= reach))
                if anew.any() and not has_effects:
                    founders = np.where(anew, unrelated, founders)
                founders = np.take_along_axis(founders, np.asarray(track.parents[i]), 0)
            starts = [*starts, _Start(swarm, founders, evidence, families)]

    def _renewed(
        self, stop: _Stop, stops: Iterator[_Stop], limits: np.ndarray
    ) -> tuple[_Stop, Iterator[_Stop]]:
        """From a leg before the last fresh swarm or, should that not do, from the start."""
        failed, best = stop.size < limits, (stop, stops)
        fresh = [np.all((own.families > _FRESH * limits)[failed]) for own in stop.starts]
        kept = int(np.flatnonzero(fresh)[-1])
        for starts in (stop.starts[:kept], []) if kept > 1 else ([],):
            again = self._stops(starts, stop.time)
            best = max(best, (next(again), again), key=lambda own: np.min(own[0].size / limits))
            if np.all(best[0].size[failed] > 2 * limits[failed]):
                break
        return best if best[0] is stop else (self._merged(stop, best[0]), best[1])

    def _merged(self, old: _Stop, new: _Stop) -> _Stop:
        """The density of the data comes from the old swarm, or else from the two runs' evidences,
        whose error grows with each grid point since they parted."""
        shared = sum(a is b for a, b in zip(old.starts, new.starts, strict=False))
        apart = old.time - max(shared - 1, 0) * self._length
        direct = (log_total(old.cloud.after) - log_total(old.cloud.before))[0, 0]
        sound = old.size > np.maximum(self._wanted / _WANTED / apart, LEAST_SIZE)
        density = np.where(sound, direct, new.evidence[1] - old.evidence[0])
        return new._replace(
            cloud=merged(old.cloud, new.cloud, density, self._tuning.bank, self._random)
        )

    def _first(self, bank_weights: np.ndarray) -> Clouds:
        """At the first grid point, where the particles that ignore the twist are too widely spread
        to stand for the prior. Others that follow it join them."""
        times, each = self._times(0), []
        for blind in (True, False):
            swarm = self._set_out(self._myopic.first, SHARES[0], bank_weights, blind)
            track = self._carry(swarm, times, self._myopic, np.full(len(times), _HALF), None)[1]
            each.append(_clouds(track.swarms, np.asarray(track.seen)).at(slice(1)))
        if self._path.determined:
            return each[0]
        return merged(
            each[0], each[1], np.asarray(track.increments[0]), self._tuning.bank, self._random
        )

    def _blank(self) -> Clouds:
        return Clouds.blank(
            self._path.size, self._path.dim, self._tuning.particles, self._path.trials
        )

    @functools.cached_property
    def filtered(self) -> tuple[Clouds, np.ndarray]:
        """Also the ``(T, B)`` effective sample sizes, along the worst direction."""
        path, clouds, stops = self._path, self._blank(), self._stops([], 0)
        sizes, limits = np.empty((path.size, path.trials)), np.full(path.trials, self._wanted)
        while (stop := next(stops, None)) is not None:
            if stop.time and self._budget > 0 and np.any(stop.size < limits):
                stop, stops = self._renewed(stop, stops, limits)
                limits = stop.size / 2  # what a renewal cannot reach, the next will not either
            limits = np.clip(np.maximum(limits, stop.size / 2), 1.0, self._wanted)
            clouds.put(stop.time, stop.cloud)
            sizes[stop.time] = stop.size
        clouds.put(0, self._first(self.bank_weights))
        return clouds, sizes

    def _blindly(self, given: Clouds, flagged: np.ndarray, share: float) -> Clouds:
        """Without the data, from the ``given`` predictions at the last ``flagged`` point."""

        def swarms(times: np.ndarray) -> Swarm:
            own = given.at(times)
            weights = normalised(own.before)
            members = own.members if self._tuning.bank > 1 else None
            return Swarm(own.states, members, weights, np.zeros_like(weights))  # type: ignore[arg-type]

        swarm, clouds = jax.tree.map(lambda a: a[0], swarms(np.zeros(1, int))), self._blank()
        for begin in range(0, self._path.size, self._length):
            times = self._times(begin)
            relay = Relay(swarms(np.minimum(times, len(given.states) - 1)), flagged[times])  # type: ignore[arg-type]
            swarm, track = self._carry(
                swarm, times, self._myopic, np.full(len(times), share), relay
            )
            clouds.put(begin, _clouds(track.swarms, 0.0))
        clouds.put(0, given.at(slice(1)))
        return clouds

    def predicted(self, horizon: int, is_time: np.ndarray) -> Clouds:
        """Given the data up to so many times before. ``is_time`` flags ``(T, B)`` grid points."""
        clouds = self.filtered[0]
        for left in reversed(range(1, min(horizon, is_time.sum(0).max() + 1))):
            clouds = self._blindly(clouds, is_time, _HALF if left == 1 else _ALL)
        return clouds

    def unconditional(self, bank_weights: np.ndarray) -> Clouds:
        """Given no data, for a bank that has these log weights."""
        first = self._first(bank_weights)
        never = np.zeros((self._path.size, self._path.trials), bool)
        return self._blindly(self._blindly(first, never, _ALL), ~never, _HALF)

    def by_member(self, clouds: Clouds) -> Clouds:
        """With the n-th particles of all times at one member of the bank."""
        if self._tuning.bank == 1 or self._path.determined:
            return clouds
        return resampled(clouds, self._tuning.bank, self._tuning.particles, self._random)
