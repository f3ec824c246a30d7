"""Whether inducing points serve the fitted paths, and placing ones that do."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from .._bound import Chains, gp_step
from .._jax import Numbers, compiled
from .._model import Choices, Problem, Values, read
from .._paths import solve
from .._warnings import ApproximationWarning, warn
from ..chain.linalg import cholesky, invert_lower, matvec
from ..distributions import Dynamics, Steps
from ..drifts import GPDrift, Kernel
from .facts import describe

_STATES = 2000  # pairs of drawn states at which the points are judged
_NOISE_SHARE = 0.1  # of a step's variance; what the points leave open then inflates its sd by 5%
_PRIOR_SHARE = 0.1  # of the kernel's variance, as with points 1.7 lengthscales apart
# Shares of the kernel's variance that placed points leave open anywhere, and on average before
# they are moved. The margin lets a lengthscale shrink and the paths move.
_PLACED, _MOVED = 3e-4, 2e-3
_LEAST_POINTS, _MOST_POINTS = 8, 200  # the least is for each state
_TEST_CENTRES, _TEST_LEVEL = 12, 1e-6  # for each state; and the chance of a false alarm


class Visited(NamedTuple):
    """At steps of the paths that share a GP."""

    inputs: Any  # (n, 2, E): the GP's arguments at mirrored draws of the state
    cost: Numbers  # (n,): the variance that the points leave open, over the step's own
    misses: Numbers  # (n, D): the posterior mean of the step's standard normal noise
    real: Numbers


@compiled(brief=True)
def _visit(problem: Problem, values: Values, chains: Chains, means: Values) -> dict[str, Visited]:
    sdes, found, random = read(problem, values).sdes, {}, np.random.default_rng(0)
    for path in (path for path in problem.structure.paths if path.gp and path.size > 1):
        sde, chain = sdes[path.name], chains[path.name]
        sde = sde.with_gp(dataclasses.replace(sde.gp, whitened=means[path.gp]))  # type: ignore[index]

        def at(
            before: Array,
            after: Array,
            covariance: Array,
            step: Steps,
            noise: Array,
            sde: Dynamics = sde,
        ) -> tuple[Array, ...]:
            states = before + jnp.array([[1.0], [-1.0]]) * matvec(cholesky(covariance), noise)
            miss = (
                after - before - step.dt * jax.vmap(sde.velocity, (0, None))(states, step).mean(0)
            )
            whiten = invert_lower(cholesky(step.dt * sde.noise_covariance(before, step)))
            inputs = jax.vmap(lambda state: gp_step(sde, state, step)[2])(states)
            return (
                inputs,
                -2 * sde.unexplained_step(before, step) / len(before),
                matvec(whiten, miss),
            )

        steps = path.trials * (path.size - 1)
        trial, time = np.divmod(
            np.linspace(0, steps - 1, min(steps, 5 * _STATES)).astype(int), path.size - 1
        )
        rows = jax.tree.map(lambda a, i=(trial, time + 1): a[i], sde.items(sde.batch_shape))
        states = chain.mean[trial, time], chain.mean[trial, time + 1], chain.covariance[trial, time]
        noise = jnp.asarray(random.standard_normal((len(time), path.dim)))
        inputs, cost, misses = jax.vmap(at)(*states, rows, noise)
        valid = sde.real_points
        found[path.name] = Visited(
            inputs,
            cost,
            misses,
            jnp.ones(len(time), bool) if valid is None else valid[trial, time + 1],
        )
    return found


def _visits(
    problem: Problem, values: Values, chains: Chains
) -> Iterator[tuple[GPDrift, list[Visited]]]:
    if not any(path.gp for path in problem.structure.paths):
        return
    means = {name: q.mean for name, q in solve(problem, values, chains, 0.0, 0).inducing.items()}
    found = jax.device_get(_visit(problem, values, chains, means))
    for name, gp in describe(problem, values)["drifts"].items():
        each = (found[p.name] for p in problem.structure.paths if p.gp == name and p.name in found)
        if visits := [Visited(*(part[own.real] for part in own)) for own in each if own.real.any()]:
            yield gp, visits


def _inputs(visits: list[Visited]) -> np.ndarray:
    inputs = np.concatenate([own.inputs for own in visits])
    return inputs[:: -(-len(inputs) // _STATES)].reshape(-1, inputs.shape[-1])


def _spread_out(states: np.ndarray, chosen: list[int], count: int) -> list[int]:
    """Add the state furthest from those ``chosen``, until there are ``count``."""
    scaled, chosen = states / (states.std(0) + 1e-300), list(chosen or [0])
    distance = cdist(scaled, scaled[chosen]).min(1)
    while len(chosen) < count and distance.max() > 0:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
    return chosen


def _misses_a_pattern(gp: GPDrift, visit: Visited) -> bool:
    """Whether the steps' noise depends on the state, by a test on more and narrower bumps."""
    states = visit.inputs.mean(1)
    scaled = states / (states.std(0) + 1e-300)
    centres = scaled[_spread_out(states, [], _TEST_CENTRES * states.shape[1])]
    if not hasattr(gp.kernel, "lengthscale") or len(centres) < max(len(gp.points), 2):
        return False
    width = np.median(np.sort(cdist(centres, centres), 1)[:, 1])
    basis = np.linalg.qr(np.exp(-0.5 * (cdist(scaled, centres) / width) ** 2))[0]
    explained = (basis.T @ visit.misses) ** 2
    return bool(chi2.sf(explained.sum(), explained.size) < _TEST_LEVEL)


@jax.jit
def _open_share(gp: GPDrift, states: Array) -> Array:
    return gp.conditional_variance(states).sum() / gp.kernel.diagonal(states).sum()


def _fault(gp: GPDrift, visits: list[Visited], most_open: float) -> str | None:
    cost, share = (
        np.concatenate([own.cost for own in visits]).mean(),
        float(_open_share(gp, _inputs(visits))),
    )
    if share > most_open or cost > _NOISE_SHARE:
        return (
            f"along them they leave {share:.1%} of the kernel's variance open, which adds "
            f"{cost:.0%} to that of a step"
        )
    if any(_misses_a_pattern(gp, visit) for visit in visits):
        return "the steps show a pattern that is too fine for them"
    return None


def check_inducing(problem: Problem, values: Values, chains: Chains) -> None:
    for gp, visits in _visits(problem, values, chains):
        if fault := _fault(gp, visits, _PRIOR_SHARE):
            low, high = (
                np.array2string(end, precision=2)
                for end in np.quantile(_inputs(visits), [0.005, 0.995], 0)
            )
            warn(
                f"Site '{gp.name}': the inducing points do not serve the paths: {fault}. So the "
                "drift is too smooth, and a learned diffusion too large. Leave `inducing_points` "
                f"out, so that SING places them, or give more, from {low} to {high}.",
                ApproximationWarning,
            )


_column = jax.jit(lambda kernel, states, index: kernel(states, states[index][None])[:, 0])


def _place(kernel: Kernel, states: np.ndarray, least: int) -> np.ndarray:
    """Take the state at which most of the kernel is left open, again and again."""
    left, chosen = np.array(kernel.diagonal(states) + np.zeros(len(states))), []  # type: ignore[var-annotated]
    enough, factor = _PLACED * left.mean(), np.zeros((0, len(states)))
    while len(chosen) < _MOST_POINTS and left.max() > enough:
        chosen.append(int(left.argmax()))
        row = np.asarray(_column(kernel, states, chosen[-1])) - factor[:, chosen[-1]] @ factor
        factor = np.concatenate([factor, row[None] / math.sqrt(left[chosen[-1]])])
        left = left - factor[-1] ** 2
    return states[
        _spread_out(states, chosen, min(max(least, _LEAST_POINTS * states.shape[1]), _MOST_POINTS))
    ]


def are_stand_ins(choices: Choices) -> bool:
    return any(len(points) == 1 and not points.any() for points in choices.points.values())


def better_points(problem: Problem, values: Values, chains: Chains) -> Choices | None:
    """Other inducing points, for the GPs that leave them to SING and are poorly served."""
    choices, moved = problem.structure.choices, {}
    for gp, visits in _visits(problem, values, chains) if choices.points else ():
        if gp.name in choices.points and (are_stand_ins(choices) or _fault(gp, visits, _MOVED)):
            finer = any(_misses_a_pattern(gp, visit) for visit in visits)
            moved[gp.name] = _place(gp.kernel, _inputs(visits), 2 * len(gp.points) * finer)
    return choices.replace(points=choices.points | moved) if moved else None
