"""Drawing observations: given states, and from the model alone."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import compiled, from_key_bits
from .._model import Problem, Reading, Structure, Values, read, supplied, with_effects
from .._particles import power_of_two
from ..distributions import dynamics_of, split_entries
from .numbers import Numbers, entries_of
from .setting import Setting, coordinates_of

_BATCH_NUMBERS = 2**20  # of the entries and states that are computed at once
_MOST_IN_A_BATCH = 512
_PRIOR_DRAWS = 512  # of the effects, to place a proposal


def numbers_in_a_run(structure: Structure) -> int:
    """The entries and states of one run of the whole model."""
    return sum(t.size for t in structure.terms) + sum(p.points * p.dim for p in structure.paths)


def batch_size(problem: Problem) -> int:
    """The runs of the whole model that are made at once; a power of two."""
    return power_of_two(_BATCH_NUMBERS / numbers_in_a_run(problem.structure), 1, _MOST_IN_A_BATCH)


def seeds(random: np.random.Generator, count: int) -> np.ndarray:
    return random.integers(2**32, size=(count, 2), dtype=np.uint32)


def batches(problem: Problem, count: int) -> Iterator[tuple[np.ndarray, int]]:
    """Indices of one length that cover ``count`` runs, and how many of them are not repeats."""
    size = batch_size(problem)
    for start in range(0, count, size):
        yield np.minimum(start + np.arange(size), count - 1), min(size, count - start)


def reading_at(problem: Problem, values: Values, paths: Values, effects: Array) -> Reading:
    values = with_effects(problem, values, effects)[0] if problem.structure.effects else values
    return read(problem, values | paths)


def _observations(reading: Reading, key: Array) -> Values:
    """NaN where the distribution is not defined, since a sampler of counts would not say so."""
    found = {}
    for i, name in enumerate(entries_of(reading)):
        site = reading.sites[name]
        entries = split_entries(site.get("stated", site["fn"]), site["value"])
        logs = entries._replace(counted=None, gaps=None).log_prob()
        draws = jnp.asarray(
            entries.base.expand(logs.shape).sample(jax.random.fold_in(key, i)), float
        )
        found[name] = jnp.where(
            jnp.expand_dims(jnp.isnan(logs), range(logs.ndim, draws.ndim)), jnp.nan, draws
        )
    return found


@compiled(brief=True)
def _given_states(
    problem: Problem, values: Values, paths: Values, effects: Array, keys: Array
) -> Values:
    def one(paths: Values, effects: Array, bits: Array) -> Values:
        return _observations(reading_at(problem, values, paths, effects), from_key_bits(bits))

    return jax.vmap(one)(paths, effects, keys)


def _drawn(problem: Problem, values: Values, key: Array, with_paths: bool) -> Values:
    """With new effects, and perhaps paths, each given the sites before it."""
    effects = {effect.name for effect in problem.structure.effects}
    for i, (name, statement) in enumerate(problem.program.traces[0].statements.items()):
        is_path = statement.facts.get("role") == "path"
        if name in effects or (is_path and with_paths):
            site = read(problem, values).sites[name]
            draw = site["fn"].sample(jax.random.fold_in(key, i))
            draw = (
                dynamics_of(site["fn"]).free(draw)
                if is_path
                else supplied(statement.facts | {"value": draw})
            )
            values = values | {name: draw}
    return values


@compiled()
def _from_the_prior(problem: Problem, values: Values, keys: Array) -> Values:
    def one(bits: Array) -> Values:
        first, second = jax.random.split(from_key_bits(bits))
        return _observations(read(problem, _drawn(problem, values, first, True)), second)

    return jax.vmap(one)(keys)


@compiled(brief=True)
def _prior_effects(problem: Problem, values: Values, keys: Array) -> Array:
    def one(bits: Array) -> Array:
        return coordinates_of(problem, _drawn(problem, values, from_key_bits(bits), False))

    return jax.vmap(one)(keys)


def prior_effects(setting: Setting, random: np.random.Generator) -> np.ndarray:
    """``(n, B, k)`` draws of the effects' coordinates."""
    return np.asarray(_prior_effects(setting.problem, setting.values, seeds(random, _PRIOR_DRAWS)))


def _stacked(
    problem: Problem, count: int, batch: Callable[[np.ndarray], Values]
) -> dict[str, np.ndarray]:
    each = (
        jax.tree.map(lambda a, n=n: np.asarray(a)[:n], batch(index))
        for index, n in batches(problem, count)
    )
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *each)


def given_states(
    setting: Setting, paths: Values, effects: np.ndarray, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """One draw of all the data for each of the ``effects``, and of the paths in turn."""

    def batch(index: np.ndarray) -> Values:
        own = {name: path[index % len(path)] for name, path in paths.items()}
        return _given_states(
            setting.problem, setting.values, own, effects[index], seeds(random, len(index))
        )

    return _stacked(setting.problem, len(effects), batch)


def from_the_prior(
    setting: Setting, count: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Whole data sets, with new random effects and paths."""
    draw = functools.partial(_from_the_prior, setting.problem, setting.values)
    return _stacked(setting.problem, count, lambda index: draw(seeds(random, len(index))))


def for_each_draw(numbers: Numbers, array: np.ndarray, draws: Values) -> dict[str, np.ndarray]:
    """An ``array`` that ends in an axis of numbers, made to broadcast against each site's draws."""
    parts = numbers.split(array).items()
    return {
        n: a.reshape(a.shape + (1,) * (draws[n].ndim - 1 - len(numbers.shapes[n])))
        for n, a in parts
    }
