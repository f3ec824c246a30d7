"""Each state's law given the data before it, and given those so far, from one forward pass."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._bound import Chains, expect_local, expect_quadratic, linear_steps
from .._jax import compiled
from .._model import Path, Problem, TermKind, Values, initial_term, read
from ..chain import Chain
from ..data import require_memory
from ..distributions import Dynamics
from .filters import Filters
from .reference import Reference
from .runs import one_lane
from .tuning import Tuning

_PARTICLES = 256, 8192  # at least and at most; residuals are then good to a few hundredths
_NUMBERS = 2**25  # in the record of a pass, beyond which it takes fewer particles
_SHARE = 1.0  # half the particles ignore the next observation, since its prediction is wanted


class Particles(NamedTuple):
    states: np.ndarray  # (B, T, N, D)
    before: np.ndarray  # (B, T, N): log weights without the data of their own grid point
    after: np.ndarray


class Moments(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


def predictive_particles(
    problem: Problem, values: Values, chains: Chains, random: np.random.Generator
) -> dict[str, Particles]:
    """Any random effects are among the ``values``, and taken for known."""
    each = sum(path.points * (path.dim + 2) for path in problem.structure.paths)
    count = int(np.clip(2 ** int(math.log2(max(_NUMBERS / each, 1))), *_PARTICLES))
    require_memory(
        32.0 * each * count,
        "A filter's record of its particles",
        "Take fewer trials at once, with frozen_model().",
    )
    problem = problem.replace(structure=problem.structure.with_effects_known())
    filters = Filters(problem, Tuning(count, _SHARE), Reference.of(chains), most_lanes=1)
    found = filters.swarms(one_lane(values), random)
    return {
        name: Particles(states.transpose(3, 0, 2, 1), *(np.moveaxis(own, -1, 0) for own in logs))
        for name, (states, *logs) in jax.tree.map(np.asarray, found).items()
    }


def stand_ins(
    problem: Problem, values: Values, path: Path, valid: Array | None, chain: Chain
) -> tuple[Array, Array]:
    """The slope and precision of the expected log-likelihood, the first state's prior included."""
    structure, masks = problem.structure, {path.name: valid}
    parts: list[tuple | None] = [(jnp.zeros_like(chain.mean), jnp.zeros_like(chain.gain))]
    if structure.terms_of(TermKind.QUADRATIC, path.name):
        parts.append(expect_quadratic(problem, values, masks, path, chain)[2:])
    if structure.terms_of(TermKind.LOCAL, path.name):
        parts.append(expect_local(problem, values, masks, path, chain, True)[1])
    return jax.tree.map(lambda *each: sum(each) / structure.weight, *parts)


@compiled(brief=True)
def _linear_model(problem: Problem, values: Values, chains: Chains) -> dict[str, Any]:
    """The steps, the likelihood's slope and precision at the chain's mean, and the first state."""
    structure, sdes, found = problem.structure, read(problem, values).sdes, {}
    firsts = {initial_term(path.name) for path in structure.paths}
    for path in structure.paths:
        sde, chain = sdes[path.name], chains[path.name]

        def seen(first: bool, sde: Dynamics = sde, path: Path = path) -> Any:
            terms = tuple(term for term in structure.terms if (term.name in firsts) == first)
            own = problem.replace(structure=dataclasses.replace(structure, terms=terms))
            return stand_ins(own, values, path, sde.real_points, chains[path.name])

        steps = (jnp.broadcast_to(a, (path.trials, *a.shape[1:])) for a in linear_steps(sde))
        found[path.name] = chain.mean, *steps, *seen(False), [part[:, 0] for part in seen(True)]
    return found


def _kalman(*arrays: Any) -> tuple[Moments, Moments]:
    centre, change, offset, root, slope, precision, (first_slope, first_precision) = arrays
    eye, each = np.eye(centre.shape[-1]), []
    gain, noise = eye + change, root @ root.swapaxes(-1, -2)
    covariance = np.linalg.inv(first_precision)
    mean = centre[:, 0, :, None] + covariance @ first_slope[..., None]
    for t in range(centre.shape[1]):
        if t:
            mean = gain[:, t] @ mean + offset[:, t, :, None]
            covariance = gain[:, t] @ covariance @ gain[:, t].swapaxes(1, 2) + noise[:, t]
        before = mean[..., 0], covariance
        covariance = np.linalg.solve(eye + covariance @ precision[:, t], covariance)
        covariance = 0.5 * (covariance + covariance.swapaxes(1, 2))
        mean = mean + covariance @ (
            slope[:, t, :, None] + precision[:, t] @ (centre[:, t, :, None] - mean)
        )
        each.append((*before, mean[..., 0], covariance))
    parts = [np.stack(part, 1) for part in zip(*each, strict=True)]
    return Moments(*parts[:2]), Moments(*parts[2:])


def kalman_moments(
    problem: Problem, values: Values, chains: Chains
) -> dict[str, tuple[Moments, Moments]]:
    """For a linear Gaussian model: the exact moments before and after each point's data."""
    return {
        name: _kalman(*own)
        for name, own in jax.device_get(_linear_model(problem, values, chains)).items()
    }
