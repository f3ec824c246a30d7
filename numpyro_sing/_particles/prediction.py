"""Each state's law given the data before it, and given those so far, from one forward pass."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._bound import Chains, linear_steps
from .._jax import compiled, stream
from .._model import Path, Problem, Values, initial_term, read
from ..data import require_memory
from ..distributions import Dynamics
from .filter import sweep
from .twist import Twist, stand_ins, twists

_PARTICLES = 256, 2048  # at least and at most; residuals are then good to a few hundredths
_NUMBERS = 2**25  # in the record of a pass, beyond which it takes fewer particles
_SHARE = 1.0  # half the particles ignore the next observation, since its prediction is wanted


class Particles(NamedTuple):
    states: np.ndarray  # (B, T, N, D)
    before: np.ndarray  # (B, T, N): log weights without the data of their own grid point
    after: np.ndarray


class Moments(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


@compiled("count", shared=True)
def _forward(
    problem: Problem, values: Values, twist: dict[str, Twist], seed: Any, *, count: int
) -> dict[str, Any]:
    def record(states: Array, _: Array, before: Array, after: Array) -> tuple[Array, ...]:
        return states, before, after

    found = {}
    for i, path in enumerate(problem.structure.paths):
        settings = jnp.array(_SHARE), stream(seed, i), count, 1
        found[path.name] = sweep(
            problem, values, path, twist[path.name], settings, record, lambda s: s.records
        )[0]
    return found


def predictive_particles(
    problem: Problem, values: Values, chains: Chains, random: np.random.Generator
) -> dict[str, Particles]:
    each = sum(path.points * (path.dim + 2) for path in problem.structure.paths)
    count = int(np.clip(2 ** int(math.log2(max(_NUMBERS / each, 1))), *_PARTICLES))
    require_memory(
        32.0 * each * count,
        "A filter's record of its particles",
        "Take fewer trials at once, with frozen_model().",
    )
    twist, seed = (
        twists(problem, values, chains, myopic=True),
        random.integers(2**32, size=2, dtype=np.uint32),
    )
    found = jax.device_get(_forward(problem, values, twist, seed, count=count))
    return {name: Particles(*parts) for name, parts in found.items()}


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
