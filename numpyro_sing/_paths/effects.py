"""Integrating the random effects out of the collapsed bound, for all trials at once.

Each trial's effects get a Gaussian, and its chain is refitted at each node of that Gaussian. So the
path follows the effects, which a posterior that kept them apart would take for known.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._bound import Chains, evaluate
from .._jax import Numbers, compiled, has_tracers
from .._model import Problem, Structure, Values, at_effects, stack_effects, with_effects
from .gaussian import Ascent, Gaussians, axis_nodes
from .iteration import solve
from .solution import Solution

_STEPS, _TRACED_STEPS = 40, 4  # on the Gaussians; under a caller's jit their number is fixed
_ROUGH = 1e-3  # a tolerance from which the value alone is wanted, and the last gain can be trusted
_TRUSTED_GAIN = 0.3  # nats in all; the promise of such a gain is kept to a few percent
_LEAST_GAIN = 1e-8  # nats a trial, which leaves a gradient good enough to be differenced
# The chains' tolerance over the effects'. What a chain leaves undone pulls on the effects as if the
# path were known, which is far harder than the data do.
_INNER, _LOOSEST, _TIGHTEST = 1e-3, 1e-4, 1e-12
_ASTRAY = 6.0  # median distances from the median; four standard deviations of a normal population
_FIRST_SD = 0.05  # narrow, so that the first step is Newton's


def first_effects(structure: Structure, free: Values) -> Gaussians | None:
    if not structure.effects:
        return None
    mean = stack_effects(structure, free)
    return Gaussians(
        mean, _FIRST_SD * np.maximum(np.abs(mean), 1.0)[..., None] * np.eye(mean.shape[1])
    )


def among_the_others(effects: Gaussians) -> Gaussians | None:
    """A second start for the trials whose effects lie far from the others', if there are any."""
    mean, root = jax.device_get(effects)
    centre, own = np.median(mean, 0), np.linalg.norm(root, axis=2)
    spread = np.hypot(np.median(np.abs(mean - centre), 0), np.median(own, 0))
    if not (far := np.any(np.abs(mean - centre) > _ASTRAY * spread, 1)).any():
        return None
    narrow = np.minimum(_FIRST_SD * np.maximum(np.abs(centre), 1.0), spread) * np.eye(len(centre))
    return Gaussians(
        np.where(far[:, None], centre, mean), np.where(far[:, None, None], narrow, root)
    )


def values_with(problem: Problem, values: Values, effects: Gaussians | None) -> Values:
    """With the random effects, if there are any, at their mean."""
    return values if effects is None else at_effects(problem, values, effects.mean)[0]


@compiled(shared=True)
def effect_slopes(
    problem: Problem, values: Values, stacked: Array, chains: Chains
) -> tuple[Values, Array]:
    """The gradient of the ELBO in the hyperparameters and in the effects' coordinates."""

    def total(free: Values, stacked: Array) -> Array:
        own, log_jacobian = with_effects(problem, free, stacked)
        return evaluate(problem, own, chains, gradient=False).total + log_jacobian.sum()

    return jax.grad(total, (0, 1))(
        {h.name: values[h.name] for h in problem.structure.hypers}, stacked
    )


def effect_slopes_ahead(problem: Problem, values: Values, chains: Chains) -> None:
    """Begin to compile. ``values`` are those of all sites, as constrained."""
    structure = problem.structure
    hypers, trials = {h.name: values[h.name] for h in structure.hypers}, structure.paths[0].trials
    stacked = np.zeros(sum(effect.size for effect in structure.effects)).reshape(trials, -1)
    at_effects.ahead(problem, hypers, stacked)
    effect_slopes.ahead(problem, hypers, stacked, chains)


class Integrated(NamedTuple):
    solution: Solution
    values: Values  # with the effects at their mean
    gradient: Values


def integrate(
    problem: Problem,
    values: Values,
    chains: Chains,
    start: Gaussians,
    tolerance: Any,
    steps: ArrayLike,
) -> Integrated:
    """Like ``solve``, with ``tolerance`` for each trial, and from the Gaussians ``start``."""
    traced = has_tracers((problem, values, chains, start, tolerance))
    xp: ModuleType = jnp if traced else np
    (name,), (nodes, weights) = chains, axis_nodes(start.mean.shape[1])
    inner = xp.clip(_INNER * tolerance, _TIGHTEST, _LOOSEST)

    def visit(stacked: Numbers, chains: Chains) -> tuple[tuple[PyTree, ...], Chains]:
        own, log_jacobian, priors = at_effects(problem, values, stacked)
        found = solve(problem, own, chains, inner, steps)
        parts = (
            found.local[name],
            found.elbo,
            log_jacobian,
            priors,
            effect_slopes(problem, values, stacked, found.chains),
        )
        local, elbo, log_jacobian, priors, slopes = parts if traced else jax.device_get(parts)
        trials = local.sum(1) + priors
        return (trials + log_jacobian, elbo - trials.sum(), *slopes), found.chains

    def step(
        ascent: Ascent, warm: list[Chains]
    ) -> tuple[Ascent, tuple[Numbers, Values], list[Chains]]:
        points = ascent.trial.at(nodes[:, None])
        if traced:
            found = jax.lax.map(lambda point: visit(point, chains)[0], points)
        else:
            each, warm = map(list, zip(*map(visit, points, warm), strict=True))
            found = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
        value, *shared = jax.tree.map(lambda array: xp.tensordot(weights, array, 1), found[:3])
        return ascent.after(value, nodes, weights, found[3], 10 * inner + 1e-9), tuple(shared), warm

    ascent, warm = (
        Ascent.from_start(start if traced else jax.device_get(start)),
        [chains] * len(nodes),
    )
    if traced:
        ascent, shared = jax.lax.scan(lambda a, _: step(a, warm)[:2], ascent, length=_TRACED_STEPS)
        shared = jax.tree.map(lambda array: array[-1], shared)
    with np.errstate(all="ignore"):
        for _ in range(0 if traced else _STEPS):
            before, (ascent, shared, warm) = ascent.gain.sum(), step(ascent, warm)
            if _is_enough(ascent, tolerance) or _ROUGH > ascent.gain.sum() > 0.9 * before:
                break
            warm = warm if np.isfinite(ascent.gain).all() else [chains] * len(nodes)
    settled = xp.isfinite(ascent.gain)
    effects = jax.tree.map(
        lambda a, b: xp.where(settled.reshape(-1, *(1,) * (a.ndim - 1)), a, b),
        ascent.trial,
        ascent.best,
    )
    own, gain = values_with(problem, values, effects), xp.where(settled, ascent.gain, 0.0)
    rough = not traced and tolerance >= _ROUGH  # then a node's chains are near enough to start from
    centre = solve(problem, own, warm[0], inner, 0 if rough else steps)
    near = settled & (gain < xp.maximum(tolerance, _ROUGH))
    solution = centre._replace(
        elbo=shared[0] + xp.sum(ascent.value + xp.minimum(gain, _TRUSTED_GAIN)),
        effects=effects,
        converged=xp.asarray(centre.converged) & near,
        decrement=xp.asarray(centre.decrement) + xp.where(settled, gain, np.inf),
    )
    return Integrated(solution, own, shared[1])


def _is_enough(ascent: Ascent, tolerance: float) -> bool:
    if _ROUGH <= tolerance < _TRUSTED_GAIN:
        return bool(ascent.gain.sum() < _TRUSTED_GAIN)
    return bool(ascent.gain.max() < max(tolerance, _LEAST_GAIN))
