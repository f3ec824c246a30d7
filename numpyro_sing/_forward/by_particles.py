"""The forward pass of any model that a particle filter can follow."""

from __future__ import annotations

import math

import jax
import numpy as np
from jaxtyping import Array

from .._jax import compiled
from .._model import Path, Problem, Values, columns_of, terms_by_trial, with_effects
from .._particles import (
    LEAST_SIZE,
    Bank,
    Clouds,
    ParticlePass,
    draw_bank,
    finite,
    forward_tuning,
    normalised,
    resampled,
)
from .._warnings import ApproximationWarning, warn
from .numbers import Numbers, time_flags
from .setting import Setting
from .simulation import for_each_draw, given_states, prior_effects
from .weighing import Swarms, Weighing

_REMEDY = "Look for an outlier or a misfit there, or fit with a larger num_particles."
_SPARE = 2  # simulations for each draw that is kept, so that few repeat


@compiled("names", brief=True)
def _baseline(problem: Problem, values: Values, bank: Array, *, names: tuple[str, ...]) -> Array:
    """``(bank, B)``: the log density of the sites that read random effects and no path."""

    def one(effects: Array) -> Array:
        return terms_by_trial(problem, with_effects(problem, values, effects)[0], names)

    return jax.vmap(one)(bank)


def _moments(states: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of ``(B, T, N, D)`` states with ``(T, N, B)`` log weights; NaN if none has a weight."""
    weights = np.moveaxis(normalised(logs), -1, 0)[..., None]
    states, total = np.where(weights > 0, states, 0.0), weights.sum(2, keepdims=True)
    mean = np.sum(weights * states, 2, keepdims=True) / total
    states -= mean
    return mean[:, :, 0], (weights * states).mT @ states


class ByParticles:
    def __init__(self, setting: Setting, numbers: Numbers, random: np.random.Generator) -> None:
        self._setting, self._numbers, self._random = setting, numbers, random
        structure, fit = setting.problem.structure, setting.fit
        self._tuning = tuning = forward_tuning(structure, fit.engine.options.num_particles)
        self._passes: dict[Path, ParticlePass] = {}
        for path in structure.paths:
            bank = Bank(np.zeros((1, path.trials, 0)), np.zeros((1, path.trials)))
            if structure.effects:
                laws = setting.posterior(random), prior_effects(setting, random)
                bank = draw_bank(*laws, tuning.bank, random)
            given = setting.problem, path, setting.values, fit.chains, tuning, bank, random
            self._passes[path], self._bank = ParticlePass(*given), bank.effects

    def _checked(self, path: Path) -> ParticlePass:
        if (poor := self._passes[path].filtered[1] < LEAST_SIZE).any():
            point, trial = np.argwhere(poor)[0]
            warn(
                f"Site '{path.name}': the filter's particles collapse to a few, in weight or in "
                f"spread, first at grid point {point} of trial {trial}, so its results are "
                f"rough from there on. {_REMEDY}",
                ApproximationWarning,
            )
        return self._passes[path]

    def moments(self, path: Path) -> dict[str, tuple[np.ndarray, ...]]:
        clouds = self._checked(path).filtered[0]
        found: dict[str, tuple[np.ndarray, ...]] = {}
        for site, own in columns_of(path.members).items():
            states, bounds = (
                clouds.states[:, own].transpose(3, 0, 2, 1),
                self._setting.fit.facts["bounds"][site],
            )
            states = states if bounds is None else np.asarray(bounds.natural(states))
            found[site] = *_moments(states, clouds.after), *_moments(states, clouds.before)
        return found

    def _prior(self, path: Path) -> np.ndarray:
        """The log weights of the bank, before any data."""
        problem, logs = self._setting.problem, self._passes[path].bank_weights
        if not (
            names := tuple(name for name in self._numbers.shapes if name in problem.layout.trials)
        ):
            return logs
        return finite(
            logs - np.asarray(_baseline(problem, self._setting.values, self._bank, names=names))
        )

    def _predicted(self, path: Path, horizon: int | None) -> Clouds:
        if horizon is None:
            return self._passes[path].unconditional(self._prior(path))
        return self._checked(path).predicted(
            horizon, time_flags(self._setting, self._numbers, path)
        )

    def _swarms(self, clouds: dict[Path, Clouds]) -> Swarms:
        """Of clouds whose n-th particles are at one member of the bank."""
        numbers, paths, logs = self._numbers, {}, []
        for path, own in clouds.items():
            members = own.members[0, :, 0]
            paths[path.name] = own.states.transpose(2, 3, 0, 1)
            by_stop = np.concatenate([self._prior(path)[None, members], own.before])
            logs.append(by_stop.transpose(1, 2, 0).reshape(len(members), -1))
        sizes = np.array([path.size + 1 for path in clouds])
        starts = np.cumsum([0, *(own.shape[1] for own in logs)])
        stops = starts[numbers.path] + numbers.trial * sizes[numbers.path] + numbers.stop
        return Swarms(paths, self._bank[members], np.concatenate(logs, 1), stops)

    def _by_member(self, horizon: int | None) -> Swarms:
        return self._swarms(
            {p: own.by_member(self._predicted(p, horizon)) for p, own in self._passes.items()}
        )

    def _weighing(self, horizon: int | None) -> Weighing:
        numbers = self._numbers
        return Weighing(
            self._setting, numbers, numbers.seen, self._by_member(horizon), self._random
        )

    def residuals(self) -> np.ndarray:
        return self._weighing(1).residuals()

    def log_densities(self, horizon: int | None) -> np.ndarray:
        logs, sizes = self._weighing(horizon).log_densities(horizon == 1)
        if (poor := sizes < LEAST_SIZE / 2).any():
            name, index = self._numbers.name_of(poor)
            warn(
                f"Site '{name}': {poor.sum()} log densities rest on a few particles, and are "
                f"likely too low. The first is at index {index}. {_REMEDY}",
                ApproximationWarning,
            )
        return logs

    def draws(self, count: int, horizon: int | None) -> dict[str, np.ndarray]:
        setting, random = self._setting, self._random

        def evenly(clouds: Clouds) -> Clouds:
            found = resampled(clouds._replace(shares=normalised(clouds.before)), 1, count, random)
            order = random.permuted(
                np.broadcast_to(np.arange(count)[:, None], found.shares.shape), axis=1
            )
            states = np.take_along_axis(found.states, order[:, None], 2)
            return found._replace(states=np.where(found.shares[:, None] > 0, states, np.nan))

        if not setting.problem.structure.effects:
            swarms = self._swarms(
                {path: evenly(self._predicted(path, horizon)) for path in self._passes}
            )
            return given_states(setting, swarms.paths, swarms.effects, random)
        # A run of the model has one value of the effects, so its observations are resampled.
        swarms = self._by_member(horizon)
        rounds = math.ceil(_SPARE * count / len(swarms.logs))
        draws = given_states(setting, swarms.paths, np.tile(swarms.effects, (rounds, 1, 1)), random)
        logs = np.tile(swarms.logs, (rounds, 1))[None]
        labels = np.broadcast_to(np.arange(1.0 * logs.shape[1])[:, None], logs.shape)
        chosen = evenly(
            Clouds(labels[:, None], np.zeros(logs.shape, np.int32), logs, logs, logs)
        ).states[0, 0]
        chosen = for_each_draw(self._numbers, chosen[:, swarms.stops], draws)
        taken = {
            n: np.take_along_axis(draws[n], np.nan_to_num(a).astype(int), 0)
            for n, a in chosen.items()
        }
        return {name: np.where(np.isnan(chosen[name]), np.nan, own) for name, own in taken.items()}
