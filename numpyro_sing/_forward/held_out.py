"""The predictive density and the mean of entries that a fit has not seen, given all that it has."""

from __future__ import annotations

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats

from .._fit import Fit, draw_hyperparameters, related_summaries
from .._jax import new_key
from .._model import Reading, Values, whole_entries
from .._particles import one_lane, power_of_two
from ..distributions import (
    expectation,
    is_normal,
    log_densities,
    normal_form,
    present,
    split_entries,
)
from .by_kalman import is_linear
from .kalman import smoothed
from .linear import View
from .numbers import Numbers, numbers_of
from .setting import Setting
from .simulation import numbers_in_a_run
from .system import System
from .weighing import Average

_LANES, _LANE_NUMBERS = (32, 512), 2**22  # draws of the sampled sites, as far as so many numbers go
_DRAWS, _DRAWN_NUMBERS = (256, 2048), 2**28  # of paths, likewise; a usual error is then 0.03 nats


class Scores(NamedTuple):
    """Each has an entry for each of a site's numbers, in some shape."""

    log_density: np.ndarray
    mean: np.ndarray  # for each component of a vector, even if that is one number
    size: np.ndarray  # the effective number of draws behind the density


def _in_closed_form(
    setting: Setting, numbers: Numbers, random: np.random.Generator
) -> dict[str, Scores]:
    structure, values = setting.problem.structure, one_lane(setting.values)
    if structure.sampled:
        size = sum(p.points * (p.dim + setting.centre.shape[1]) ** 2 for p in structure.paths)
        lanes = power_of_two(_LANE_NUMBERS / (size + len(numbers.seen)), *_LANES)
        values = jax.tree.map(lambda a: np.repeat(a, lanes, 0), values)
        values |= draw_hyperparameters(setting.fit, new_key(random), lanes)
    found = np.full((3, len(numbers.seen)), np.nan)
    logged = np.array([kind.name == "LogNormal" for kind in numbers.kinds.values()])[numbers.site]
    for path in structure.paths:
        system, average = System(setting, numbers, path, values), Average()
        forms = system.forms(View.HELD_OUT)
        mean, sd = system.marginals(smoothed(system.filtering), forms)
        average.add(stats.norm.logpdf(forms.form.value, mean, sd) + forms.form.log_slope)
        mean = np.where(logged[system.own], np.exp(mean + sd**2 / 2), mean).mean(0)
        size = average.size if system.lanes > 1 else np.full(len(mean), np.inf)
        found[:, system.own] = average.log_mean, mean, size
    return {name: Scores(*own) for name, own in numbers.split(found).items()}


def _at_a_draw(reading: Reading, key: Array) -> Values:
    found = {}
    for i, (name, site) in enumerate(own for own in reading.sites.items() if "whole" in own[1]):
        entries, given = whole_entries(site), present(split_entries(site["fn"], site["value"]))
        if entries.base.event_dim and is_normal(entries.base):
            mean = normal_form(entries, given).loc
        else:
            mean = expectation(entries.base, given.shape, jax.random.fold_in(key, i))
        found[name] = log_densities(entries, given), jnp.broadcast_to(mean, given.shape)
    return found


def _by_draws(fit: Fit, random: np.random.Generator) -> dict[str, Scores]:
    count = power_of_two(_DRAWN_NUMBERS / numbers_in_a_run(fit.state.structure), *_DRAWS)
    densities: dict[str, Average] = collections.defaultdict(Average)
    totals, drawn = {}, 0  # type: ignore[var-annotated]
    for batch in related_summaries(fit, new_key(random), count, _at_a_draw):
        for name, (logs, mean) in batch.items():
            densities[name].add(logs.reshape(len(logs), -1))
            totals[name] = totals.get(name, 0.0) + mean.sum(0)
        drawn += len(logs)
    if not drawn:
        raise ValueError(
            "The model is not finite at any particle. Bound its states with `support`."
        )
    return {
        name: Scores(
            own.log_mean,
            totals[name] / drawn,
            own.size,
        )
        for name, own in densities.items()
    }


@np.errstate(all="ignore")
def held_out_scores(fit: Fit, sites: list[str], random: np.random.Generator) -> dict[str, Scores]:
    """Of all the entries of ``sites``. They mean something only for those that were hidden."""
    if all(path.linear for path in fit.state.structure.paths) and all(
        term.degree <= 2 for term in fit.state.structure.terms if term.paths
    ):
        numbers = numbers_of(setting := Setting.of(fit))
        if is_linear(setting, numbers) and all(numbers.kinds[name].normal for name in sites):
            return _in_closed_form(setting, numbers, random)
    return _by_draws(fit, random)


def places_of(fit: Fit) -> dict[str, np.ndarray]:
    """For each site: the trial and the stop of each of its numbers, along a first axis."""
    numbers = numbers_of(Setting.of(fit))
    return numbers.split(np.stack([numbers.trial, numbers.stop]))
