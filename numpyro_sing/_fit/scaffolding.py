"""Raising a scaffold where a path may need one, and lowering it as the fit settles."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._bound import Chains, Need, Options, needs, with_few_nodes, without_closed_forms
from .._jax import Numbers, compiled, mirrored_normals
from .._model import Outline, Problem, Structure, Values, read, widths_of
from .._particles import obstacle
from .._paths import RIVAL_STEPS, ROUGH, solve
from ..chain import Chain
from .widths import review_widths

_UNEVEN = 1e-3  # a ratio of variances, of states or of steps, that is worth a closer look
_ROUNDING = 1e-9  # a step's variance over its state's, under which the chain has lost digits
_FIRST_FLOOR = 1e-8  # of the prior's extent, until the posterior's is known
_PRIOR_DRAWS = 32
_MOST_FALL, _MOST_RISE = 10.0, 3.0  # of the slack in one round; the paths have to follow
_SETTLED_SLACK, _SETTLED_FLOOR = 3.0, 30.0  # factors by which they may be off
_MOST_STEPS = 0.9  # the share of them at which the slack has to be that close
_HARMLESS = 1e-8  # of a step's own variance
_FIRST_ROUNDS = 3  # before the hyperparameters move


def _is_thin(outline: Outline) -> bool:
    """Whether some direction has little noise beside another's, or beside the first spread."""
    noise = np.nan_to_num(outline.noise, posinf=0.0, neginf=0.0)
    sizes = np.linalg.eigvalsh(noise)
    uneven = np.any(sizes[:, 0] <= _UNEVEN * sizes[:, -1])
    return bool(uneven or np.any(outline.reach**2 < _UNEVEN * outline.spread**2))


def _is_doubtful(outline: Outline) -> bool:
    with np.errstate(invalid="ignore", divide="ignore"):
        usual = outline.reach**2 / outline.valid.sum(1, keepdims=True)
        short = outline.step_spread**2 < _UNEVEN * usual
    return bool(outline.known.any() or short.any() or _is_thin(outline))


def can_correct(structure: Structure, options: Options) -> bool:
    return options.num_particles != 0 and not structure.minibatch and obstacle(structure) is None


def with_scaffolds(problem: Problem, changes: Values, slack: ArrayLike = False) -> Problem:
    """A change to ``None`` takes a path's scaffold away."""
    scaffolds = {
        n: own for n, own in (problem.layout.scaffolds | changes).items() if own is not None
    }
    if problem.structure.minibatch is not None:  # any trial may come in any place
        own = scaffolds.keys() - widths_of(problem)
        scaffolds |= {name: np.max(scaffolds[name], 0, keepdims=True) for name in own}
    paths = tuple(
        path._replace(closed_form=0) if path.name in scaffolds else path
        for path in problem.structure.paths
    )
    structure = without_closed_forms(dataclasses.replace(problem.structure, paths=paths))
    layout = problem.layout._replace(scaffolds=jax.device_put(scaffolds), slack=np.bool_(slack))
    return problem.replace(structure=structure, layout=layout)


def with_floors(problem: Problem, outlines: dict[str, Outline]) -> Problem:
    """Give a first floor to each path that may need one."""
    floors = {}
    for name, outline in jax.device_get(outlines).items():
        if name not in problem.layout.scaffolds and _is_doubtful(outline):
            extent = np.fmax(np.nan_to_num(outline.reach, posinf=0.0), outline.spread)
            extent = np.where(extent > 0, extent, np.maximum(np.abs(outline.centre), 1.0))
            floors[name] = (
                _FIRST_FLOOR * (extent**2)[:, None] * np.ones_like(outline.valid[..., None])
            )
    return with_scaffolds(problem, floors) if floors else problem


@compiled(brief=True)
def _simulate(problem: Problem, values: Values, firsts: Values, seed: Numbers) -> Values:
    sdes, found = read(problem, values).sdes, {}
    for name, first in firsts.items():
        sde = sdes[name]
        noise = mirrored_normals(seed, (len(first), *sde.batch_shape, *sde.innovation_shape))
        paths = sde.integrate(first.reshape(len(first), *sde.batch_shape, -1), noise)
        found[name] = paths.reshape(len(first), -1, *sde.event_shape)
    return found


def _prior_chains(
    problem: Problem, values: Values, outlines: dict[str, Outline], random: np.random.Generator
) -> Chains:
    """Independent states with the median and the spread of simulated paths."""
    firsts, chains = {}, {}
    for name, outline in outlines.items():
        spread = np.minimum(outline.spread, np.maximum(0.1 * np.abs(outline.centre), 0.5))
        firsts[name] = outline.centre + spread * random.standard_normal(
            (_PRIOR_DRAWS, *spread.shape)
        )
    seed = random.integers(2**32, size=2, dtype=np.uint32)
    for name, draws in jax.device_get(_simulate(problem, values, firsts, seed)).items():
        draws = np.ma.masked_where(~(np.abs(draws) < 1e100), draws)
        lost = (
            draws.mask.any(-1).mean(0) > 0.25
            if draws.mask.ndim
            else np.zeros(draws.shape[1:3], bool)
        )
        mean = np.ma.median(draws, 0).filled(0.0)
        variance = (1.5 * np.ma.median(np.abs(draws - mean), 0).filled(0.0)) ** 2
        if lost.any():  # the steps are unstable at these starting values
            first = np.broadcast_to(outlines[name].centre[:, None], mean.shape).copy()
            later = mean[:, min(1, mean.shape[1] - 1)][:, None]
            first[:, 1:] = np.where(
                outlines[name].known[:, None] & ~lost[:, 1:2, None], later, first[:, 1:]
            )
            mean, variance = first, np.maximum(0.1 * np.abs(first), 0.5) ** 2
        scale = np.sqrt(variance + 1e-16 * (1 + mean**2))[..., None] * np.eye(mean.shape[-1])
        chains[name] = Chain(*jax.device_put((mean, np.zeros_like(scale), scale, scale**2)))
    return chains


def prior_medians(
    problem: Problem, values: Values, outlines: dict[str, Outline], random: np.random.Generator
) -> dict[str, np.ndarray]:
    chains = _prior_chains(problem, values, jax.device_get(outlines), random)
    return {name: np.asarray(chain.mean) for name, chain in chains.items()}


def first_slack(
    problem: Problem,
    values: Values,
    outlines: dict[str, Outline],
    options: Options,
    random: np.random.Generator,
) -> tuple[Problem, dict[str, np.ndarray]]:
    """Slack as wide as the prior for thin nonlinear paths, and that prior's medians.

    A determined path starts at its one value, unless a step finds that from anywhere.
    """
    outlines, structure = jax.device_get(outlines), problem.structure
    solved = [p.name for p in structure.paths if p.determined and not structure.conjugate]
    names = [
        path.name
        for path in problem.structure.paths
        if path.name in problem.layout.scaffolds
        and not (path.linear or path.determined)
        and _is_thin(outlines[path.name])
    ]
    if not names:
        medians = prior_medians(problem, values, outlines, random) if solved else {}
        return problem, {name: medians[name] for name in solved}
    chains = _prior_chains(problem, values, outlines, random)
    found = needs(problem, values, chains, corrected := can_correct(problem.structure, options))
    names = [name for name in names if found[name].slack.any()]
    if corrected and options[:2] == (None, None):
        problem = problem.replace(structure=with_few_nodes(problem.structure, names))
    scaffolds = {n: found[n].floor + found[n].slack for n in names}
    return with_scaffolds(problem, scaffolds, bool(names)), {
        name: np.asarray(chains[name].mean) for name in names + solved
    }


def _has_lost_digits(chain: Chain) -> bool:
    step, state = (np.einsum("...ii->...i", np.asarray(a)) for a in (chain.scale, chain.covariance))
    return not np.all(step**2 > _ROUNDING * state)


class Scaffolding(NamedTuple):
    problem: Problem
    changed: bool
    slack: tuple[str, ...]  # the paths whose scaffold is more than a floor


def _renewed(need: Need, old: np.ndarray, shared: bool) -> np.ndarray | None:
    """``None`` if the ``old`` scaffold will do."""
    floor, slack, own = need
    new = (floor + slack).max(0, keepdims=True) if shared else floor + slack
    real = np.isfinite(own) & (own + new > 0)
    with np.errstate(divide="ignore"):
        off = np.append(np.abs(np.log((own + old)[real] / (own + new)[real])), 0.0)
    far = off.max() > np.log(_SETTLED_FLOOR) or (
        slack.any() and np.quantile(off, _MOST_STEPS) > np.log(_SETTLED_SLACK)
    )
    needless = not slack.any() and np.any((new == 0) & (old > _HARMLESS * own))
    if not (np.isfinite(new).all() and (far or needless)):
        return None
    limited = np.clip(new, old / _MOST_FALL, np.maximum(_MOST_RISE * old, floor + own))
    return np.where(slack > floor, limited, new)


def review_scaffolds(
    problem: Problem, values: Values, chains: Chains, corrected: bool, settled: bool = False
) -> Scaffolding:
    """The scaffolds that these chains ask for, if they are far from the present ones."""
    present = problem.layout.scaffolds
    names = [name for name, chain in chains.items() if name in present or _has_lost_digits(chain)]
    found = needs(problem, values, chains, corrected, settled) if names else {}
    changes = review_widths(problem, values, chains)
    for path in (path for path in problem.structure.paths if path.name in names):
        need, old = found[path.name], np.asarray(present.get(path.name, 0.0))
        if path.linear or need.slack.any() or need.floor[np.isfinite(need.own)].any():
            if (new := _renewed(need, old, problem.structure.minibatch is not None)) is not None:
                changes[path.name] = new
        elif path.name in present:  # a linear path would gain nothing for the compiling
            changes[path.name] = None
    loose = tuple(name for name in names if np.any(found[name].slack > found[name].floor))
    changed = with_scaffolds(problem, changes, bool(loose)) if changes else problem
    return Scaffolding(changed, bool(changes), loose)


def lower_scaffolds(
    problem: Problem, values: Values, chains: Chains, corrected: bool
) -> tuple[Problem, Chains]:
    """At the start: fit the chains roughly, and let the scaffolds follow them."""
    for _ in range(_FIRST_ROUNDS if problem.layout.scaffolds else 0):
        found = solve(problem, values, chains, ROUGH, RIVAL_STEPS)
        if not np.isfinite(float(found.elbo)):
            break
        chains = found.chains if not problem.structure.gaussian else chains
        problem, changed, _ = review_scaffolds(problem, values, found.chains, corrected)
        if not changed:
            break
    return problem, chains
