"""Second starts, for trials or stretches that are stuck in a poor optimum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.ndimage import binary_dilation, label

from .._bound import Chains
from .._model import Outline, Problem, Values
from ..chain import Chain, marginal_covariance
from .global_search import can_search, search_globally
from .iteration import ROUGH, solve
from .solution import Solution
from .starts import RIVAL_STEPS, narrow_chains, select

_BETTER, _TIED, _STUCK = 0.5, 2.0, 5.0  # nats
_APART = 4.0  # standard deviations


class Rivalry(NamedTuple):
    """The outcome of other starts: better chains if any, and the points where optima tie."""

    chains: Chains | None
    tied: np.ndarray
    stuck: bool = False  # a trial gained so much that yet another start may help


def _rivals(
    problem: Problem,
    values: Values,
    best: Chains,
    outlines: dict[str, Outline],
    random: np.random.Generator,
) -> Iterator[tuple[Chains, int]]:
    """Other starts, each with the steps it is worth."""
    structure, ((name, chain),) = problem.structure, best.items()
    if can_search(structure):
        found = search_globally(problem, values, np.asarray(chain.mean), random)
        yield narrow_chains({name: found[0]}, outlines), RIVAL_STEPS
    if not structure.concave:  # the commonest symmetry, which a random search misses half the time
        yield {name: chain._replace(mean=jax.device_put(-np.asarray(chain.mean)))}, 4


def _stretches(best: Solution, rival: Solution, by_time: bool) -> tuple[np.ndarray, np.ndarray]:
    """Per point: whether the rival is better, or tied, on the stretch where the two part."""
    ((name, own),), (other,) = best.chains.items(), rival.chains.values()
    variance = np.einsum("...ii->...i", np.asarray(own.covariance) + np.asarray(other.covariance))
    gap = np.max(np.abs(np.asarray(own.mean) - np.asarray(other.mean)) / np.sqrt(variance), -1)
    along_time = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]], bool)
    parted = binary_dilation(~(gap < 0.05), along_time) if by_time else np.ones(gap.shape, bool)
    stretch, count = label(parted, along_time)
    gains = np.asarray(rival.local[name]) - np.asarray(best.local[name])
    gain = np.bincount(stretch.ravel(), gains.ravel(), count + 1)[stretch]
    settled = np.asarray(rival.converged)[:, None]
    return parted & (gain > _BETTER), parted & settled & (np.abs(gain) < _TIED) & (gap > _APART)


def challenge(
    problem: Problem,
    values: Values,
    fit: Solution,
    outlines: dict[str, Outline],
    random: np.random.Generator,
) -> Rivalry:
    """Fit from other starts, and take over every stretch on which one of them does better."""
    structure = problem.structure
    tied = np.zeros((structure.paths[0].trials, structure.paths[0].size), bool)
    if structure.unimodal or not structure.separable:
        return Rivalry(None, tied)
    best, (name,) = fit, fit.local
    for chains_tried, steps in _rivals(problem, values, fit.chains, outlines, random):
        rival = solve(problem, values, chains_tried, ROUGH, steps)
        better, ties = _stretches(best, rival, structure.time_resolved)
        tied |= ties
        if better.any():
            spliced = select(better, rival.chains, best.chains)
            spliced = {name: _consistent(spliced[name])}
            merged = solve(problem, values, spliced, ROUGH, RIVAL_STEPS)
            gain = (np.asarray(merged.local[name]) - np.asarray(best.local[name])).sum(1)
            if np.any(gain > _BETTER):
                kept = select(gain[:, None] > _BETTER, merged.chains, best.chains)
                best = solve(problem, values, kept, ROUGH, 0)
    gain = (np.asarray(best.local[name]) - np.asarray(fit.local[name])).sum(1)
    return Rivalry(None if best is fit else best.chains, tied, bool(gain.max() > _STUCK))


@jax.jit
def _consistent(chain: Chain) -> Chain:
    return chain._replace(covariance=marginal_covariance(chain.gain, chain.scale, parallel=None))
