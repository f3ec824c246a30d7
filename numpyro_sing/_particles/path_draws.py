"""Exact draws of the paths.

Each comes from a filter of its own, so that draws are independent, and as diverse at the first time
as at the last. Only where that would take minutes does one filter give several.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from .._bound import Chains
from .._model import POSITIVE_REMEDY, Problem, Values, at_effects
from .._paths import Gaussians, integrate, solve
from .._warnings import ApproximationWarning, warn
from .effects import EffectEstimator
from .estimator import Estimator, Method, Sampler, Setting, work
from .filter import Runs
from .guiding import GUIDING, has_landed, has_stayed, takes_a_leap

_STEPS = 100
_AT_ONCE = 128  # draws of the hyperparameters whose paths are held together
_CONDITIONAL = 1e-3  # nats, for chains that are drawn from
_RETRIES = 8
_DRAW_WORK = 1.5e8  # steps of particles, some ten seconds' worth, past which filters are shared
_MOST_LINES = 16
_PROBES = 24  # draws of the hyperparameters that show whether the chains need refitting at all


def _completed(estimator: Estimator, runs: Runs, setting: Callable[[int], Setting]) -> Values:
    """The paths, with a new run for each in which every particle left the model's domain."""
    for i in np.flatnonzero(~np.isfinite(runs.totals)):
        again = estimator.at(*setting(int(i)))(_RETRIES)
        if not (good := np.flatnonzero(np.isfinite(again.totals))).size:
            warn(
                "A drawn path is unreliable: the model is not finite at any of its particles. Fit "
                f"again with a larger num_particles. {POSITIVE_REMEDY}",
                ApproximationWarning,
            )
        for name, paths in runs.paths.items():
            paths[i] = again.paths[name][good[0] if good.size else 0]
    return runs.paths


def _worth_taking(paths: Values) -> int:
    """How many of a filter's lines to keep: half as many again as differ at nine times in ten."""
    distinct = (
        1 + np.sum(np.diff(np.sort(own[..., 0], 1), axis=1) != 0, 1) for own in paths.values()
    )
    return max(1, round(min(1.5 * np.quantile(counts, 0.1) - 0.5 for counts in distinct)))


def _draws_at(
    problem: Problem, sampler: Sampler, setting: Setting, count: int, random: np.random.Generator
) -> Iterator[Values]:
    cost = count * work(problem.structure) * sampler.particles / _DRAW_WORK
    lines = min(
        2 ** math.ceil(math.log2(max(cost, 1))), _MOST_LINES, max(sampler.particles // 2, 1)
    )
    lines = lines if sampler.method == Method.FILTER else 1
    estimator = Estimator(problem, sampler, random, alike=True, lines=lines)
    repeat = estimator.at(*setting)
    while True:
        paths = _completed(estimator, repeat(estimator.width), lambda _: setting)
        for index in np.ndindex(estimator.width, min(lines, _worth_taking(paths))):
            yield {name: own[index] for name, own in paths.items()}


def exact_paths(
    problem: Problem,
    sampler: Sampler,
    fitted: Values,
    chains: Chains,
    drawn: Iterator[Values] | None,
    shape: tuple[int, int],
    random: np.random.Generator,
) -> Iterator[tuple[Values, Values]]:
    """Hyperparameters and paths, for ``shape`` sets of so many draws.

    With ``drawn`` hyperparameters, each set is one draw. Without, all are at the ``fitted`` ones.
    """

    def setting(values: Values) -> Setting:
        if drawn is None:
            return values, solve(problem, values, chains, GUIDING, 0)
        if takes_a_leap(problem):
            leap = solve(problem, values, chains, GUIDING, 1, fixed=1.0)
            if has_landed(problem, leap):
                return values, leap
        return values, solve(problem, values, chains, sampler.tolerance, _STEPS)

    if drawn is None:
        each = _draws_at(problem, sampler, setting(fitted), math.prod(shape), random)
        for _ in range(shape[0]):
            yield fitted, jax.tree.map(lambda *a: np.stack(a), *itertools.islice(each, shape[1]))
        return
    estimator = Estimator(problem, sampler, random, alike=False, lines=1)
    plain = problem.structure.unimodal and not problem.layout.scaffolds
    stayed = 0 if plain and sampler.method == Method.FILTER else -1  # in a row, from the first

    def quick_setting(values: Values) -> Setting:
        nonlocal stayed
        if unmoved is not None and stayed == _PROBES:
            return values, unmoved
        found = setting(values)
        stayed = stayed + 1 if stayed >= 0 and has_stayed(chains, found[1].chains) else -1
        return found

    unmoved = solve(problem, fitted, chains, GUIDING, 0) if stayed == 0 else None
    while batch := list(itertools.islice(drawn, _AT_ONCE)):
        runs = estimator.each(map(quick_setting, batch))
        paths = _completed(estimator, runs, lambda i, batch=batch: setting(batch[i]))  # type: ignore[misc]
        for i, values in enumerate(batch):
            yield values, {name: own[i] for name, own in paths.items()}


def effects_and_paths(
    problem: Problem,
    sampler: Sampler | None,
    drawn: Iterator[Values],
    chains: Chains,
    effects: Gaussians,
    random: np.random.Generator,
) -> Iterator[tuple[Values, Chains, Values]]:
    """For each draw of the hyperparameters: the values with random effects, chains, and paths.

    Without a ``sampler``, the effects come from their Gaussians, and the paths are left to draw.
    """

    def setting(values: Values) -> Setting:
        if not problem.structure.sampled:
            return values, fitted
        return values, integrate(problem, values, chains, effects, GUIDING, _STEPS).solution

    first = next(drawn)
    drawn, fitted = (
        itertools.chain([first], drawn),
        integrate(problem, first, chains, effects, GUIDING, _STEPS).solution,
    )
    if sampler is None:
        for values, found in map(setting, drawn):
            stacked = found.effects.at(random.standard_normal(effects.mean.shape))  # type: ignore[union-attr]
            values = at_effects(problem, values, stacked)[0]
            yield values, solve(problem, values, found.chains, _CONDITIONAL, _STEPS).chains, {}
        return
    estimator = EffectEstimator(problem, sampler, random, lines=1)
    while batch := list(itertools.islice(drawn, estimator.width)):
        for values, own in zip(batch, estimator.draws(map(setting, batch)), strict=True):
            stacked, path = estimator.chosen(own)
            yield at_effects(problem, values, stacked)[0], chains, {estimator.name: path}
