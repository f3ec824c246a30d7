"""The forward pass of a linear Gaussian model, in closed form."""

from __future__ import annotations

import jax
import numpy as np
from scipy import stats

from .._model import Path, TermKind, columns_of, initial_term
from .._particles import one_lane
from .kalman import Gaussians, blindly
from .linear import View
from .numbers import Numbers, time_flags
from .setting import Setting
from .simulation import given_states
from .system import MOST_SUMS, System, slots_of
from .weighing import Swarms, Weighing

_KEYS = 512  # for a site that reads no state, and whose tails may have to be simulated


def is_linear(setting: Setting, numbers: Numbers, scored: bool = True) -> bool:
    """Whether a ``System`` holds the model and, if they are to be ``scored``, all its numbers."""
    problem, structure = setting.problem, setting.problem.structure
    held = {initial_term(path.name) for path in structure.paths} | set(numbers.normal_sites)
    for term in (t for t in structure.terms if t.paths or t.name in problem.layout.trials):
        if len(term.paths) > 1 or term.degree > 2:
            return False
        unfit = term.paths and (structure.effects or term.kind == TermKind.JOINT)
        if term.name not in held and (unfit or (scored and term.name in numbers.shapes)):
            return False
    coupled = numbers.real & numbers.normal & (numbers.begin < numbers.stop)
    if any(
        own.any() and numbers.kinds[name].vector for name, own in numbers.split(coupled).items()
    ):
        return False
    return (
        all(path.linear and not path.bounded for path in structure.paths)
        and all(effect.additive for effect in structure.effects)
        and not np.any(coupled & (numbers.begin < 1))  # it reads several trials
        and slots_of(numbers, np.flatnonzero(coupled)).max(initial=0) < MOST_SUMS
    )


class ByKalman:
    def __init__(self, setting: Setting, numbers: Numbers, random: np.random.Generator) -> None:
        self._setting, self._numbers, self._random = setting, numbers, random
        paths, values = setting.problem.structure.paths, one_lane(setting.values)
        self._systems = {path: System(setting, numbers, path, values) for path in paths}

    def moments(self, path: Path) -> dict[str, tuple[np.ndarray, ...]]:
        system, found = self._systems[path], {}
        for site, own in columns_of(path.members).items():
            centre = np.asarray(system.centre.states)[..., own]
            each = (a.at(slice(1, None), slice(None), own) for a in system.filtering[1::-1])
            found[site] = tuple(
                part
                for a in each
                for part in (centre + a.mean.swapaxes(0, 1), a.covariance.swapaxes(0, 1))
            )
        return found

    def _others(self) -> Weighing:
        """For the sites that are not normal, which read neither states nor effects."""
        numbers, centre = self._numbers, self._setting.centre
        wanted = numbers.seen & ~numbers.normal
        effects = np.broadcast_to(centre, (_KEYS, *centre.shape))
        swarms = Swarms({}, effects, np.zeros((_KEYS, 1)), np.zeros(len(wanted), int))
        return Weighing(self._setting, numbers, wanted, swarms, self._random)

    def _predicted(self, system: System, horizon: int | None) -> Gaussians:
        is_time = time_flags(self._setting, self._numbers, system.path)
        flagged = np.concatenate([np.zeros_like(is_time[:1]), is_time])
        if horizon is None:
            return blindly(system.steps, Gaussians(*system.steps[1:]), np.zeros_like(flagged))
        states = system.filtering.predicted
        for _ in range(min(horizon - 1, flagged.sum(0).max())):
            earlier, states = states, blindly(system.steps, states, flagged)
            states.mean[1], states.root[1] = earlier.at(1)  # given the data that belong to no time
        return states

    def residuals(self) -> np.ndarray:
        found = self._others().residuals()
        for system in self._systems.values():
            found[system.own[system.seen]] = system.innovations()[0]
        return found

    def log_densities(self, horizon: int | None) -> np.ndarray:
        found = self._others().log_densities(horizon == 1)[0]
        for system in self._systems.values():
            if horizon == 1:
                white, log_scale = system.innovations()
                logs = stats.norm.logpdf(white) - log_scale
            else:
                forms = system.forms(View.ALONE)
                law = system.marginals(self._predicted(system, horizon), forms)
                logs = (stats.norm.logpdf(forms.form.value, *law) + forms.form.log_slope)[
                    0, system.seen
                ]
            found[system.own[system.seen]] = logs
        return found

    def draws(self, count: int, horizon: int | None) -> dict[str, np.ndarray]:
        """Drawn at the centre, and then shifted by what a draw of the state adds to their mean."""
        setting, numbers, random = self._setting, self._numbers, self._random
        paths = {
            path.name: np.asarray(own.centre.states)[None] for path, own in self._systems.items()
        }
        draws = given_states(
            setting, paths, np.broadcast_to(setting.centre, (count, *setting.centre.shape)), random
        )
        shifts = np.zeros((count, len(numbers.seen)))
        for system in self._systems.values():
            (mean, root), loading = (
                self._predicted(system, horizon),
                system.forms(View.ALONE).loading[0],
            )
            states = mean[..., None] + root @ random.standard_normal((*mean.shape, count))
            stops, rows = jax.tree.map(lambda a: a[0], system.places())
            shifts[:, system.own] = sum(
                own * states[stops, rows, i].T for i, own in enumerate(loading.T)
            )
        for name, shift in numbers.split(shifts).items():
            if (kind := numbers.kinds[name]).normal:
                draws[name] = (
                    draws[name] * np.exp(shift) if kind.name == "LogNormal" else draws[name] + shift
                )
        return draws
