"""Exact draws of the paths.

Each is the ancestral line of a particle in a filter of its own, so that draws are independent, and
as diverse at the first time as at the last.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .._bound import Chains
from .._model import POSITIVE_REMEDY, Problem, Values
from .._paths import solve
from .._warnings import ApproximationWarning, warn
from .estimator import Estimator, Sampler, Setting
from .filter import Runs

# A tolerance, in nats, for chains that only guide particles: they move only if θ has moved far.
GUIDING, _STEPS = 0.3, 100
_AT_ONCE = 64  # draws of the hyperparameters whose paths are held together
_RETRIES = 8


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
    estimator = Estimator(problem, sampler, random, alike=drawn is None, draw=True)

    def setting(values: Values) -> Setting:
        return values, solve(problem, values, chains, GUIDING, 0 if drawn is None else _STEPS)

    if drawn is None:
        repeat = estimator.at(*(only := setting(fitted)))
        for _ in range(shape[0]):
            yield fitted, _completed(estimator, repeat(shape[1]), lambda _: only)
        return
    while batch := list(itertools.islice(drawn, _AT_ONCE)):
        runs = estimator.each(map(setting, batch))
        paths = _completed(estimator, runs, lambda i, batch=batch: setting(batch[i]))  # type: ignore[misc]
        for i, values in enumerate(batch):
            yield values, {name: own[i : i + 1] for name, own in paths.items()}
