"""Where the chains start."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from jaxtyping import Array

from .._bound import Chains, measure
from .._model import Outline, PathKind, Problem, Structure, Values, explain
from ..chain import Chain
from .global_search import can_search, search_globally
from .iteration import ROUGH, solve
from .solution import Solution

RIVAL_STEPS = 40
# Entries of all the covariances, from which a closed form saves more time than it takes to compile.
_MANY_ENTRIES = 5_000_000


def narrow_chains(
    means: dict[str, np.ndarray], outlines: dict[str, Outline], width: float = 1.0
) -> Chains:
    """Independent states close around ``means``, so that the first step is nearly Newton's."""
    chains = {}
    for name, mean in means.items():
        outline = jax.device_get(outlines[name])
        last = np.minimum(np.arange(mean.shape[1]), outline.valid.sum(1)[:, None] - 1)
        mean = np.take_along_axis(np.asarray(mean, float), last[..., None], 1)
        sd = np.minimum(outline.step_spread[:, None], 0.1 * np.maximum(1.0, np.abs(mean)))
        sd = width * np.where(sd > 0, sd, 1e-3)
        sd[:, 0] = np.minimum(
            sd[:, 0], 0.3 * width * np.where(outline.known, np.inf, outline.spread)
        )
        scale = sd[..., None] * np.eye(mean.shape[-1])
        chains[name] = Chain(*jax.device_put((mean, np.zeros_like(scale), scale, scale**2)))
    return chains


def _usable(solution: Solution) -> bool:
    failed = np.asarray(solution.finished) & ~np.asarray(solution.converged)
    return bool(np.isfinite(float(solution.elbo))) and not failed.any()


def _finite_start(
    problem: Problem, values: Values, means: Values, outlines: dict[str, Outline]
) -> Chains:
    for width in (1.0, 1e-2, 1e-4):
        chains = narrow_chains(means, outlines, width)
        if _usable(solve(problem, values, chains, 0.0, 0)):
            return chains
    raise explain(problem, values, chains)


def _as_walks(structure: Structure) -> Structure | None:
    """For a large model whose random walk has a Gaussian posterior, which one step finds."""
    paths = tuple(
        path._replace(kind=PathKind.WALK)
        if path.kind == PathKind.GENERAL and not (path.noise_varies or path.gp)
        else path
        for path in structure.paths
    )
    walks = dataclasses.replace(structure, paths=paths)
    large = sum(path.points * path.dim**2 for path in paths) >= _MANY_ENTRIES
    return walks if large and walks.conjugate else None


def _before_walk(
    problem: Problem, values: Values, means: Values, outlines: dict[str, Outline]
) -> Chains:
    """A walk in closed form needs no step under the dynamics, so a finite ELBO is test enough."""
    if _as_walks(problem.structure) is not None:
        chains = narrow_chains(means, outlines)
        if np.isfinite(measure(problem, values, chains).total):
            return chains
    return _finite_start(problem, values, means, outlines)


def follow_data(problem: Problem, values: Values, chains: Chains) -> tuple[Chains, float]:
    """Fit a random walk, with as much noise as the data ask for, in place of the dynamics."""
    best, factor, steps = None, 1.0, RIVAL_STEPS
    if (walks := _as_walks(problem.structure)) is not None:
        problem, steps = problem.replace(structure=walks), 1
    for noise in 30.0 ** np.arange(5):
        relaxed = problem.replace(relaxation=np.array([0.0, noise]))
        solution = solve(relaxed, values, chains, ROUGH, steps)
        if best is not None and not solution.elbo > best + 1:
            break
        best, chains, factor = float(solution.elbo), solution.chains, noise
        del solution
    return chains, factor


def _means(chains: Chains) -> dict[str, np.ndarray]:
    return {name: np.asarray(chain.mean) for name, chain in chains.items()}


def first_chains(
    problem: Problem,
    values: Values,
    means: Values,
    outlines: dict[str, Outline],
    random: np.random.Generator,
    *,
    given: bool,
) -> Chains:
    """Chains with a finite ELBO, in the basin of a good optimum. ``given`` means are kept."""
    structure = problem.structure
    if given or structure.unimodal:
        return _finite_start(problem, values, means, outlines)
    if not structure.concave and can_search(structure):
        chains = _finite_start(problem, values, means, outlines)
        (name,) = means
        found = search_globally(problem, values, means[name], random)
        best = np.full(structure.groups, -np.inf)
        for first in (chains, *(narrow_chains({name: path}, outlines) for path in found)):
            tried = solve(problem, values, first, ROUGH, 3)
            elbo = np.asarray(tried.local[name]).sum(1)
            chains, best = select((elbo > best)[:, None], tried.chains, chains), np.fmax(best, elbo)
        return chains
    if all(path.kind != PathKind.GENERAL for path in structure.paths):
        return _finite_start(problem, values, means, outlines)
    chains = follow_data(problem, values, _before_walk(problem, values, means, outlines))[0]
    if np.isfinite(structure.paths[0].drift_degree) and structure.paths[0].dim > 4:
        return chains
    followed = narrow_chains(_means(chains), outlines)
    if _usable(solve(problem, values, followed, 0.0, 0)):
        return followed
    return _finite_start(problem, values, means, outlines)


def select(where: np.ndarray, new: Chains, old: Chains) -> Chains:
    def pick(a: Array, b: Array) -> Array:
        return jax.device_put(np.where(where.reshape(where.shape + (1,) * (a.ndim - 2)), a, b))

    return jax.tree.map(pick, new, old)
