"""Moving a GP drift to the peak of its exact posterior.

The bound favours drifts under which a Gaussian fits the path well, such as a point attractor. By
Fisher's identity, the exact gradient is the mean of the transitions' over exact draws of the path.
"""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import softmax

from .._bound import Chains, Inducing
from .._jax import compiled
from .._model import Problem, Values, read
from .._particles import Filters, Reference, Tuning, as_repeats, obstacle, one_lane, spread_of
from .._paths import RIVAL_STEPS, solve
from .density import new_seed
from .drift_information import widened
from .pilot import collapse

_MOST_WORK = 150_000  # grid points times inducing points; a round then takes a few seconds
_MOST_VALUES = 100  # inducing values; the noise of the gradient grows with their number
_LEAST_WIDENING = 1.3  # of an sd, under which the paths are as good as seen and the mean stands
_TUNING, _RUNS = Tuning(16, 0.1), 64
_TOLERANCE = 0.3  # nats, for chains that only guide particles
_RATES = 0.7, 0.7, 0.7, 0.7, 0.5, 1 / 3, 1 / 4, 1 / 5  # the last ones average the noise out
_TRUST = 2.0  # standard deviations, for a step along any axis
_NOISE, _MOST_BATCHES = 0.5, 4  # standard deviations of a step, above which more paths are drawn


def with_drifts_given(problem: Problem) -> Problem:
    """The problem in which the inducing values are among the ``values``."""
    paths = tuple(path._replace(gp=None) for path in problem.structure.paths)
    return problem.replace(structure=dataclasses.replace(problem.structure, paths=paths))


@compiled()
def _score(
    problem: Problem, values: Values, means: Values, paths: Values, weights: Values
) -> Values:
    """``paths`` are ``(runs, B, T, D)``, and ``weights`` ``(runs, B)``. One for each run."""
    sdes = read(problem, values).sdes

    def total(means: Values, paths: Values, weights: Values) -> Array:
        found = jnp.zeros(())
        for path in (path for path in problem.structure.paths if path.gp):
            sde, own = sdes[path.name], paths[path.name]
            sde = sde.with_gp(dataclasses.replace(sde.gp, whitened=means[path.gp]))  # type: ignore[index]
            each = sde.transition_log_prob(own.reshape(*sde.batch_shape, *sde.event_shape))
            found += jnp.sum(each.ravel() * weights[path.name])
        return found

    return jax.lax.map(lambda run: jax.grad(total)(means, *run), (paths, weights))


def _step(
    problem: Problem,
    values: Values,
    now: dict[str, Inducing],
    filters: Filters,
    given: Values,
    random: np.random.Generator,
) -> dict[str, np.ndarray] | None:
    """Newton's step in standard deviations, or ``None`` if the filter fails."""
    means, each = {name: own.mean for name, own in now.items()}, []
    for _ in range(_MOST_BATCHES):
        runs = filters.run(one_lane(given), _RUNS, new_seed(random))
        if collapse(filters, spread_of(as_repeats(runs))):
            return None
        ends = np.cumsum([path.trials for path in problem.structure.paths])[:-1]
        shares = np.split(_RUNS * softmax(runs.blocks.sum((1, 3)), 0), ends, 1)
        weights = {p.name: own for p, own in zip(problem.structure.paths, shares, strict=True)}
        scores = jax.device_get(_score(problem, values, means, runs.paths, weights))
        each.append(
            {n: (scores[n] - means[n]).reshape(_RUNS, -1) @ np.asarray(now[n].scale) for n in now}
        )
        steps = {name: np.concatenate([batch[name] for batch in each]) for name in now}
        if all(own.std(0).max() < _NOISE * math.sqrt(len(own)) for own in steps.values()):
            break
    return (
        {name: own.mean(0) for name, own in steps.items()}
        if all(np.isfinite(s).all() for s in steps.values())
        else None
    )


def _can_move(problem: Problem, factorised: dict[str, Inducing], wide: dict[str, Inducing]) -> bool:
    structure = problem.structure
    small = all(
        structure.points * len(q.mean.T) <= _MOST_WORK and q.mean.size <= _MOST_VALUES
        for q in wide.values()
    )
    if (
        not small
        or obstacle(with_drifts_given(problem).structure)
        or problem.layout.slack
        or structure.minibatch
    ):
        return False
    ratios = (np.linalg.solve(factorised[name].scale, wide[name].scale) for name in wide)
    return any(np.linalg.norm(ratio, 2) > _LEAST_WIDENING for ratio in ratios)


def drift_posteriors(
    problem: Problem,
    values: Values,
    chains: Chains,
    roots: Values,
    random: np.random.Generator | None,
) -> tuple[dict[str, Inducing], Tuning | None]:
    """Also the tuning of the filter that draws paths given the drifts, which needs ``random``."""
    factorised = jax.device_get(solve(problem, values, chains, 0.0, 0).inducing)
    first = now = widened(problem, values, chains, {name: q.mean for name, q in factorised.items()})
    if random is None or not _can_move(problem, factorised, now):
        return first, None
    given = with_drifts_given(problem)
    for rate in _RATES:
        own = values | {name: q.mean @ roots[name].T for name, q in now.items()}
        chains = solve(given, own, chains, _TOLERANCE, RIVAL_STEPS).chains
        now = widened(problem, values, chains, {name: q.mean for name, q in now.items()})
        filters = Filters(given, _TUNING, Reference.of(chains))
        if (steps := _step(problem, values, now, filters, own, random)) is None:
            return first, None
        for name, (mean, scale) in now.items():
            step = rate * steps[name] / max(1.0, np.abs(steps[name]).max() / _TRUST)
            now[name] = Inducing(mean + (scale @ step).reshape(mean.shape), scale)
    return now, _TUNING
