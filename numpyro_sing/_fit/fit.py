"""A state together with its data: parameters, paths and joint draws."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._bound import Chains, Inducing
from .._hyper import MAX_INNER_STEPS, Learner, Search
from .._jax import (
    compiled,
    float64,
    generator,
    has_tracers,
    in_float64,
    new_key,
    rounding_matters,
    side_by_side,
)
from .._model import (
    Problem,
    Reading,
    Values,
    digest,
    is_imputation,
    per_coordinate,
    read,
    to_values,
)
from .._particles import effects_and_paths, exact_paths, widened, with_drifts_given
from .._paths import Gaussians, solve, solve_batch
from ..chain import sample
from ..data import Clock
from ..distributions import hold_last
from .engine import Engine
from .facts import describe
from .state import Correction, SINGState, fitted_values

Summary = Callable[[Reading, Array], Any]
_CHUNK_NUMBERS = 2**20


@compiled("summary")
def _draw(
    problem: Problem,
    values: Values,
    chains: Chains,
    inducing: dict[str, Inducing],
    keys: Array,
    paths: Values,
    *,
    summary: Summary,
) -> Any:
    """``summary`` for each key, with draws of the chains unless ``paths`` are given."""
    facts = describe.function(problem, values)

    def one(bits: Array, paths: Values) -> Any:
        key = jax.random.wrap_key_data(bits, impl="threefry2x32")
        keys, drawn = iter(jax.random.split(key, len(chains) + len(inducing) + 1)), {}
        for name, chain in chains.items():
            noise = jax.random.normal(next(keys), chain.mean.shape)
            path = (
                paths[name] if paths else sample(chain, noise, parallel=problem.structure.parallel)
            )
            if name in facts["known"]:
                known, value = (a.reshape(len(path), -1) for a in facts["known"][name])
                path = path.at[:, 0].set(jnp.where(known, value, path[:, 0]))
            drawn[name] = hold_last(path, facts["valid"][name])
        for name, (mean, scale) in inducing.items():
            whitened = mean + (scale @ jax.random.normal(next(keys), (mean.size,))).reshape(
                mean.shape
            )
            drawn[name] = whitened @ facts["drifts"][name].root.T
        return summary(
            read(problem, values | drawn, jax.random.fold_in(key, 2**31 - 1)), next(keys)
        )

    return jax.vmap(one)(keys, paths)


def latent_sites(reading: Reading, key: Array) -> Values:
    """The latent and deterministic sites, as MCMC collects them."""
    return {
        name: site["value"]
        for name, site in reading.sites.items()
        if site["type"] == "deterministic"
        or (site["type"] == "sample" and ("role" in site or is_imputation(site)))
    }


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """All methods expect float64 to be enabled."""

    engine: Engine
    problem: Problem
    state: SINGState
    pending: Correction | Callable[[], Correction] = Correction()  # see ``correction``
    clocks: tuple[Clock, ...] = ()  # of the times among the arguments that were once datetimes

    @functools.cached_property
    def correction(self) -> Correction:
        """Measured by the run, or now if the run could leave that until it was needed."""
        with float64():
            return self.pending if isinstance(self.pending, Correction) else self.pending()

    @property
    def learner(self) -> Learner:
        return self.engine.learner(self.state.structure)

    @property
    def chains(self) -> Chains:
        return (self.state.posterior or self.state).chains

    @property
    def effects(self) -> Gaussians | None:
        return (self.state.posterior or self.state).effects

    @property
    def whole(self) -> Values:
        """Plate indices under which the model sees every trial."""
        batch = self.state.structure.minibatch
        return {} if batch is None else {batch.plate: np.arange(batch.total)}

    def batch_shape(self, path: Any) -> tuple[int, ...]:
        batch = self.state.structure.minibatch
        return path.batch_shape if batch is None else (batch.total,)

    @property
    def values(self) -> Values:
        """The fitted hyperparameters; sampled ones are at their unconstrained posterior mean."""
        return fitted_values(self.learner, self.problem, self.state)

    @property
    def inducing(self) -> dict[str, Inducing]:
        if not any(path.gp for path in self.state.structure.paths):
            return {}
        return solve(self.problem, self.values, self.chains, 0.0, 0).inducing

    @property
    def drifts(self) -> dict[str, Inducing]:
        """The posteriors that results show, which allow for the paths' uncertainty."""
        return self.inducing | self.state.drifts

    def _with_drifts(self, values: Values, random: np.random.Generator) -> Values:
        gps, values = describe(self.problem, values)["drifts"], dict(values)
        for name, (mean, scale) in jax.device_get(self.state.drifts).items():
            whitened = mean + (scale @ random.standard_normal(mean.size)).reshape(mean.shape)
            values[name] = whitened @ np.asarray(gps[name].root).T
        return values

    def _given(self, values: Values) -> tuple[Chains, dict[str, Inducing]]:
        """Like ``conditional``, with the drifts that results show."""
        chains, inducing = self.conditional(values)
        if not self.state.drifts:
            return chains, inducing
        wide = widened(self.problem, values, chains, {name: q.mean for name, q in inducing.items()})
        return chains, inducing | {name: wide[name] for name in self.state.drifts}

    @property
    def facts(self) -> dict[str, Any]:
        return describe(self.problem, self.values | self.whole)

    @functools.cached_property
    def fingerprint(self) -> int:
        """A number, exact in float32, that tells this fit's data from other data."""
        return digest([self.problem.program.identity, *self.problem.data]) % 2**24

    def conditional(
        self, values: Values, chains: Chains | None = None
    ) -> tuple[Chains, dict[str, Inducing]]:
        """The optimal chains and inducing values at other hyperparameters."""
        chains = self.chains if chains is None else chains
        for batch in self.state.structure.all_batches():
            solution, chains = solve_batch(
                self.problem, values, chains, batch, 1e-3, MAX_INNER_STEPS
            )
        return chains, solution.inducing

    def _hyperparameter_draws(
        self, random: np.random.Generator, count: int, shuffled: bool = True
    ) -> Iterator[Values]:
        if self.learner.guide is not None:
            for _ in range(count):
                yield self.learner.values(self.problem, self.state, new_key(random))[0]
            return
        if (posterior := self.state.posterior) is None:
            raise ValueError(
                f"There is no posterior for site '{self.state.structure.sampled[0].name}', because "
                "the run did not finish. Go on with run(..., init_state=result.state)."
            )
        free, position = per_coordinate(self.state.structure, "sampled"), np.array(posterior.centre)
        if len(posterior.weights):
            order = np.arange(len(posterior.weights))
            order = order if shuffled or posterior.method == "mcmc" else random.permutation(order)
            ends = np.cumsum(np.asarray(posterior.weights)[order])
            chosen = np.searchsorted(ends / ends[-1], (random.random() + np.arange(count)) / count)
            draws = np.asarray(posterior.draws)[
                random.permutation(chosen) if shuffled else order[chosen]
            ]
        else:
            draws = (
                position[free]
                + random.standard_normal((count, free.sum())) @ np.asarray(posterior.scale_tril).T
            )
        for draw in draws:
            position = position.copy()
            position[free] = draw
            yield to_values(self.problem, position, self.state.centred)[0]

    def hyperparameter_draws(self, key: Array, count: int) -> dict[str, np.ndarray]:
        """Draws of the sampled hyperparameters alone, which need no chains."""
        draws = jax.device_get(list(self._hyperparameter_draws(generator(key), count)))
        return {
            h.name: np.stack([draw[h.name] for draw in draws]) for h in self.state.structure.sampled
        }

    def draws(
        self, key: Array, count: int, summary: Summary = latent_sites, shuffled: bool = True
    ) -> Any:
        """``summary`` of the model at each of ``count`` joint draws, stacked in NumPy arrays.

        Unless ``shuffled``, repeats of a hyperparameter are neighbours, as they are in MCMC.
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"num_samples must be a positive whole number, got {count!r}.")
        sampled = self.state.structure.sampled
        random = generator(key)
        numbers = sum(chain.mean.size for chain in self.chains.values())
        numbers += sum(term.size for term in self.state.structure.terms)
        one_by_one = sampled or self.effects or (self.state.drifts and self.correction.sampler)
        size = 1 if one_by_one else math.ceil(count / math.ceil(count * numbers / _CHUNK_NUMBERS))
        keys = random.integers(2**32, size=(-(-count // size), size, 2), dtype=np.uint32)
        drawn = self._hyperparameter_draws(random, count, shuffled) if sampled else None
        settings: Any
        sampler = self.correction.sampler
        if self.effects is not None:
            hypers = {hyper.name: self.values[hyper.name] for hyper in self.state.structure.hypers}
            each = effects_and_paths(
                self.problem,
                sampler,
                drawn or itertools.repeat(hypers, count),
                self.chains,
                self.effects,
                random,
            )
            settings = (
                (own, chains, {}, jax.tree.map(lambda a: a[None], paths))
                for own, chains, paths in each
            )
        elif sampler is not None:
            problem = self.problem
            if self.state.drifts:
                each_draw = drawn or itertools.repeat(self.values, count)
                problem, drawn = (
                    with_drifts_given(problem),
                    (self._with_drifts(v, random) for v in each_draw),
                )
            exact = exact_paths(
                problem, sampler, self.values, self.chains, drawn, (len(keys), size), random
            )
            settings = ((own, self.chains, {}, paths) for own, paths in exact)
        elif drawn is not None:
            settings = ((values, None, None, {}) for values in drawn)
        else:
            settings = [(self.values, self.chains, self.drifts, {})] * len(keys)

        def draw(keys: Any, values: Values, chains: Any, inducing: Any, paths: Values) -> Any:
            given = self._given(values) if chains is None else (chains, inducing)
            return _draw(self.problem, values | whole, *given, keys, paths, summary=summary)

        whole, alone = self.whole, self.state.structure.mesh is not None
        calls = (functools.partial(draw, k, *own) for k, own in zip(keys, settings, strict=True))
        parts = side_by_side(calls, alone=alone, new=True)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


def needs_float64(fit: Fit) -> bool:
    """Whether the caller's precision would visibly move a path or a hyperparameter."""
    if in_float64() or has_tracers(fit.state):
        return False
    chains, state = fit.chains.values(), fit.state
    pairs = [(c.mean, np.sqrt(np.einsum("...ii->...i", np.asarray(c.covariance)))) for c in chains]
    if isinstance(state.search, Search):
        real = ~per_coordinate(state.structure, "bounded")
        spread = np.diag(np.asarray(state.search.curvature))[real] ** -0.5
        pairs.append((np.asarray(state.search.position)[real], spread))
    return any(rounding_matters(*pair) for pair in pairs)
