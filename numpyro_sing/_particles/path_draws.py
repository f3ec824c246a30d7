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
from .._model import POSITIVE_REMEDY, Problem, Values
from .._paths import solve
from .._warnings import ApproximationWarning, warn
from .estimator import Estimator, Method, Sampler, Setting, work
from .filter import Runs

# A tolerance, in nats, for chains that only guide particles: they move only if θ has moved far.
GUIDING, _STEPS = 0.3, 100
_AT_ONCE = 64  # draws of the hyperparameters whose paths are held together
_RETRIES = 8
_DRAW_WORK = 1.5e8  # steps of particles, some ten seconds' worth, past which filters are shared
_MOST_LINES = 16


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
        return values, solve(problem, values, chains, GUIDING, 0 if drawn is None else _STEPS)

    if drawn is None:
        each = _draws_at(problem, sampler, setting(fitted), math.prod(shape), random)
        for _ in range(shape[0]):
            yield fitted, jax.tree.map(lambda *a: np.stack(a), *itertools.islice(each, shape[1]))
        return
    estimator = Estimator(problem, sampler, random, alike=False, lines=1)
    while batch := list(itertools.islice(drawn, _AT_ONCE)):
        runs = estimator.each(map(setting, batch))
        paths = _completed(estimator, runs, lambda i, batch=batch: setting(batch[i]))  # type: ignore[misc]
        for i, values in enumerate(batch):
            yield values, {name: own[i] for name, own in paths.items()}
