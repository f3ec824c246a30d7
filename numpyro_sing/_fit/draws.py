"""Joint draws of hyperparameters, random effects and paths, and what the model makes of them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import softmax

from .._correction import (
    Estimator,
    entry,
    estimator_for,
    new_seed,
    values_at,
    widened,
    with_drifts_given,
)
from .._hyper import MAX_INNER_STEPS
from .._jax import as_key, compiled, generator, new_key, side_by_side
from .._model import (
    Problem,
    Reading,
    Values,
    at_effects,
    is_imputation,
    per_coordinate,
    read,
    support_hint,
    with_effects,
)
from .._particles import Filters, Runs, kin_of
from .._paths import integrate
from .._warnings import ApproximationWarning, warn
from ..chain import sample
from ..data import require_memory
from ..distributions import hold_last
from .facts import describe
from .fit import Fit

_Tree = TypeVar("_Tree")
Summary = Callable[[Reading, Array], Values]
_CALL_NUMBERS, _MOST_IN_A_CALL = 2**20, 64  # of the draws at which the model is run at once
_HELD_NUMBERS = 2**24  # of the paths that are drawn before the model is run at them
_LEAST_RUNS = 128  # behind an average, if each has its own draw of the sampled sites
_RETRIES = 4  # for a filter all of whose particles left the model's domain
_EFFECT_TOLERANCE = 0.3  # nats a trial, for the Gaussians of the effects at each draw


class _Draws(NamedTuple):
    """Each has a leading axis of draws."""

    values: Values  # the hyperparameters, and any inducing values
    effects: np.ndarray  # (n, B, k), on the unconstrained scale
    paths: Values  # likewise


def latent_sites(reading: Reading, key: Array) -> Values:
    """The latent and deterministic sites, as MCMC collects them."""
    return {
        name: site["value"]
        for name, site in reading.sites.items()
        if site["type"] == "deterministic"
        or (site["type"] == "sample" and ("role" in site or is_imputation(site)))
    }


@compiled("summary", brief=True)
def _outputs(
    problem: Problem, plates: Values, draws: _Draws, keys: Array, *, summary: Summary
) -> Values:
    def one(own: _Draws, bits: Array) -> Values:
        values, paths = own.values | plates, {}
        if problem.structure.effects:
            values = with_effects(problem, values, own.effects)[0]  # type: ignore[arg-type]
        for name, sde in read(problem, values).sdes.items():
            path = own.paths[name]
            if name in problem.layout.scaffolds:  # under which a known state is not quite known
                known, value = (a.reshape(len(path), -1) for a in sde.known_first())
                path = path.at[:, 0].set(jnp.where(known, value, path[:, 0]))
            paths[name] = hold_last(path, sde.real_points)
        first, second = jax.random.split(jax.random.wrap_key_data(bits, impl="threefry2x32"))
        return summary(read(problem, values | paths, first), second)

    return jax.vmap(one)(draws, keys)


def _resampled(
    weights: np.ndarray, count: int, random: np.random.Generator, shuffled: bool
) -> np.ndarray:
    ends = np.cumsum(weights)
    chosen = np.searchsorted(ends / ends[-1], (random.random() + np.arange(count)) / count)
    return random.permutation(chosen) if shuffled else chosen


def _fitted_hyperparameters(fit: Fit) -> Values:
    values = jax.device_get(fit.values)
    return {hyper.name: values[hyper.name] for hyper in fit.state.structure.hypers}


def _hyperparameters(
    fit: Fit, count: int, random: np.random.Generator, shuffled: bool
) -> tuple[Values, np.ndarray | None]:
    """Also the run that each came from, if it came from one."""
    state, pool = fit.state, fit.correction.pool
    if not state.structure.sampled:
        fitted = _fitted_hyperparameters(fit)
        values = jax.tree.map(lambda a: np.broadcast_to(a, (count, *np.shape(a))), fitted)
        return values, pool and _resampled(softmax(pool.runs.totals), count, random, True)
    if fit.learner.guide is not None:
        each = [fit.learner.values(fit.problem, state, new_key(random))[0] for _ in range(count)]
        return jax.tree.map(lambda *arrays: np.stack(arrays), *each), None
    if (posterior := state.posterior) is None:
        raise ValueError(
            f"There is no posterior for site '{state.structure.sampled[0].name}', because the run "
            "did not finish. Go on with run(..., init_state=result.state)."
        )
    free, positions = (
        per_coordinate(state.structure, "sampled"),
        np.tile(np.asarray(posterior.centre), (count, 1)),
    )
    chosen = None
    if len(weights := np.asarray(posterior.weights)):
        order = (
            np.arange(len(weights))
            if posterior.method == "mcmc"
            else random.permutation(len(weights))
        )
        chosen = order[_resampled(weights[order], count, random, shuffled)]
        positions[:, free] = np.asarray(posterior.draws)[chosen]
    else:
        positions[:, free] += (
            random.standard_normal((count, free.sum())) @ np.asarray(posterior.scale_tril).T
        )
    return values_at(fit.problem, positions, state.centred)[0], chosen if pool else None


def _inducing_values(
    fit: Fit, values: Values, inducing: Values, count: int, random: np.random.Generator
) -> Values:
    """``count`` draws of each GP's, at one value of the hyperparameters."""
    found = {}
    for name, (mean, scale) in jax.device_get(inducing).items():
        whitened = mean + (random.standard_normal((count, mean.size)) @ scale.T).reshape(
            count, *mean.shape
        )
        found[name] = (
            whitened @ np.asarray(describe(fit.problem, values | fit.whole)["drifts"][name].root).T
        )
    return found


def _from_chains(fit: Fit, values: Values, count: int, random: np.random.Generator) -> _Draws:
    """From the Gaussians that are optimal at each value."""
    structure, fixed = fit.state.structure, not fit.state.structure.sampled
    start, drifts = fit.effects, fit.drifts if fixed else {}

    def one(own: Values, size: int, seed: int) -> _Draws:
        random, chains, effects = np.random.default_rng(seed), fit.chains, np.zeros((size, 1, 0))
        inducing, given = drifts, own
        if start is not None:
            limits = _EFFECT_TOLERANCE, MAX_INNER_STEPS
            normals = (
                start
                if fixed
                else integrate(fit.problem, own, chains, start, *limits).solution.effects
            )
            effects = np.asarray(normals.at(random.standard_normal((1, *start.mean.shape))))  # type: ignore[union-attr]
            given = at_effects(fit.problem, own, effects[0])[0]
        if start is not None or not fixed:
            chains, inducing = fit.conditional(given)
            if fit.state.drifts:
                wide = widened(fit.problem, given, chains, {n: q.mean for n, q in inducing.items()})
                inducing = inducing | {name: wide[name] for name in fit.state.drifts}
        paths = {
            name: sample(
                chain,
                random.standard_normal((size, *chain.mean.shape)),
                parallel=structure.parallel,
            )
            for name, chain in chains.items()
        }
        return _Draws(_inducing_values(fit, given, inducing, size, random), effects, paths)

    size = _call_size(fit) if fixed and start is None else 1
    calls = (
        functools.partial(one, entry(values, i), size, new_seed(random))
        for i in range(0, count, size)
    )
    each = side_by_side(calls, alone=structure.mesh is not None, new=True)
    found = jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *each)
    return found._replace(values=values | found.values)


def _estimator(fit: Fit) -> Estimator | None:
    if (tuning := fit.correction.tuning) is None:
        return None
    problem = with_drifts_given(fit.problem) if fit.state.drifts else fit.problem
    return estimator_for(problem, tuning, fit.correction.reference, fit.state.chains)


def _rows(tree: _Tree, index: np.ndarray | slice) -> _Tree:
    return jax.tree.map(lambda array: array[index], tree)


def _from_runs(
    fit: Fit, estimator: Estimator, values: Values, left: np.ndarray, random: np.random.Generator
) -> _Draws:
    """The paths that the pool's runs have ``left``, and those of new runs where that is -1."""
    count, structure = len(left), fit.state.structure
    if fit.state.drifts:
        each = [
            _inducing_values(fit, entry(values, i), fit.state.drifts, 1, random)
            for i in range(count)
        ]
        values = values | jax.tree.map(lambda *arrays: np.concatenate(arrays), *each)
    trials = structure.paths[0].trials if structure.effects else 1
    effects = np.zeros((count, trials, sum(effect.size for effect in structure.effects) // trials))
    paths = {
        path.name: np.empty((count, path.trials, path.size, path.dim)) for path in structure.paths
    }

    def place(where: np.ndarray, runs: Runs, which: np.ndarray | slice) -> None:
        if structure.effects:
            effects[where] = runs.effects[which]
        for name, own in paths.items():
            own[where] = runs.paths[name][which]

    if fit.correction.pool is not None:
        place(left >= 0, fit.correction.pool.runs, left[left >= 0])
    wanted = np.flatnonzero(left < 0)
    for _ in range(_RETRIES):
        if len(wanted):
            runs = estimator.run(_rows(values, wanted), len(wanted), new_seed(random))
            place(wanted, runs, slice(None))
            wanted = wanted[~np.isfinite(runs.totals)]
    if len(wanted):
        warn(
            f"{len(wanted)} drawn paths are unreliable: the model is not finite at any of their "
            "particles. Fit again with a larger num_particles."
            + support_hint(fit.problem, fit.values, fit.chains),
            ApproximationWarning,
        )
    return _Draws(values, effects, paths)


def _path_numbers(fit: Fit) -> int:
    return sum(chain.mean.size for chain in fit.chains.values())


def _call_size(fit: Fit) -> int:
    numbers = _path_numbers(fit) + sum(term.size for term in fit.state.structure.terms)
    return int(np.clip(_CALL_NUMBERS // numbers, 1, _MOST_IN_A_CALL))


def _batches(fit: Fit, count: int, random: np.random.Generator, shuffled: bool) -> Iterator[_Draws]:
    (values, chosen), estimator = _hyperparameters(fit, count, random, shuffled), _estimator(fit)
    left = np.full(count, -1)
    if chosen is not None:  # a run's path serves once, and a repeat of its values gets a new one
        runs, first = np.unique(chosen, return_index=True)
        left[first] = runs
    size = _call_size(fit) * max(2, _HELD_NUMBERS // (_path_numbers(fit) * _call_size(fit)))
    for own in (slice(start, start + size) for start in range(0, count, size)):
        if estimator is None:
            yield _from_chains(fit, _rows(values, own), len(left[own]), random)
        else:
            yield _from_runs(fit, estimator, _rows(values, own), left[own], random)


def check_count(count: int, numbers: float) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"num_samples must be a positive whole number, got {count!r}.")
    remedy = "Take fewer at once, with other keys, and keep only what you need of each batch."
    require_memory(16.0 * count * numbers, f"num_samples={count:,}", remedy)


def _numbers_in_a_draw(fit: Fit, summary: Summary) -> int:
    def one(values: Values, paths: Values) -> Values:
        key = as_key(0)
        return summary(read(fit.problem, values | fit.whole | paths, key), key)

    shapes = jax.eval_shape(
        one, fit.values, {name: chain.mean for name, chain in fit.chains.items()}
    )
    return sum(leaf.size for leaf in jax.tree.leaves(shapes)) + fit.state.structure.num_coordinates


def _related_batches(fit: Fit, count: int, random: np.random.Generator) -> Iterator[_Draws]:
    """With several draws from each run of a filter, which is far cheaper for an average."""
    if not isinstance(filters := _estimator(fit), Filters) or fit.state.drifts:
        yield from _batches(fit, count, random, False)
        return
    kin = kin_of(filters.tuning.particles)
    count = max(count // kin, _LEAST_RUNS if fit.state.structure.sampled else 1)
    values = _hyperparameters(fit, count, random, False)[0]
    size = max(_HELD_NUMBERS // (kin * _path_numbers(fit)), 1)
    for own in np.split(np.arange(count), range(size, count, size)):
        runs = filters.run(_rows(values, own), len(own), new_seed(random), kin)
        draws = _Draws(_rows(values, np.repeat(own, kin)), runs.effects, runs.paths)
        yield _rows(draws, np.isfinite(runs.totals))


def related_summaries(fit: Fit, key: Array, count: int, summary: Summary) -> Iterator[Values]:
    """Of about ``count`` draws that are not independent, a few at a time."""
    random = generator(key)
    return _summaries(fit, _related_batches(fit, count, random), summary, random)


def _summaries(
    fit: Fit, batches: Iterator[_Draws], summary: Summary, random: np.random.Generator
) -> Iterator[Values]:
    """Of a few draws at a time."""
    size = _call_size(fit)
    for draws in batches:
        for start in range(0, len(draws.effects), size):
            index = np.minimum(start + np.arange(size), len(draws.effects) - 1)
            keys = random.integers(2**32, size=(size, 2), dtype=np.uint32)
            found = _outputs(fit.problem, fit.whole, _rows(draws, index), keys, summary=summary)
            yield _rows(jax.device_get(found), slice(len(draws.effects) - start))


def draw(
    fit: Fit, key: Array, count: int, summary: Summary = latent_sites, shuffled: bool = True
) -> Values:
    """``summary`` of the model at each of ``count`` joint draws, stacked in NumPy arrays.

    Unless ``shuffled``, repeats of a hyperparameter are neighbours, as they are in MCMC.
    """
    check_count(count, _numbers_in_a_draw(fit, summary))
    random = generator(key)
    parts = _summaries(fit, _batches(fit, count, random, shuffled), summary, random)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def mean_of_draws(fit: Fit, key: Array, count: int, summary: Summary) -> Values:
    """The mean of what ``draw`` returns, for which the draws are not kept."""
    check_count(count, fit.state.structure.num_coordinates)
    random = generator(key)
    parts = _summaries(fit, _batches(fit, count, random, False), summary, random)
    shares = (jax.tree.map(lambda array: array.sum(0) / count, part) for part in parts)
    return functools.reduce(functools.partial(jax.tree.map, np.add), shares)


def draw_hyperparameters(fit: Fit, key: Array, count: int) -> dict[str, np.ndarray]:
    """Draws of the sampled hyperparameters alone, which need no paths."""
    check_count(count, fit.state.structure.num_coordinates)
    values = _hyperparameters(fit, count, generator(key), True)[0]
    return {hyper.name: values[hyper.name] for hyper in fit.state.structure.sampled}
