"""Importance sampling of each trial's random effects, with a filter for each draw."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats
from scipy.special import logsumexp

from .._model import Problem, Values, at_effects
from .._paths import Gaussians, Solution, solve
from ..chain import sample
from .estimator import Estimator, Method, Sampler, Setting, join_runs
from .filter import Runs
from .guiding import GUIDING

_FREEDOM = 12  # of the Student-t that proposes them, whose tails keep the weights bounded
_STEPS = 3  # for the chains at a draw, which only guide its particles
_EXACT_TOLERANCE, _EXACT_STEPS = 1e-6, 10


class Drawn(NamedTuple):
    """One setting's draws. ``log_weights`` is ``(draws, B)``, and ``rest`` belongs to no trial."""

    effects: np.ndarray
    log_weights: np.ndarray
    rest: float
    paths: Any  # (draws, B, T, D), or None


def _propose(
    gaussians: Gaussians, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Mirrored pairs of draws, ``(count, B, k)``, and their log densities."""
    trials, dim = gaussians.mean.shape
    half = random.standard_normal((-(-count // 2), trials, dim))
    half *= np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (len(half), trials, 1)))
    white = np.concatenate([half, -half])[:count]
    standard = stats.multivariate_t(np.zeros(dim), df=_FREEDOM).logpdf(white).reshape(count, trials)
    return gaussians.at(white), standard - np.log(np.einsum("bii->bi", gaussians.root)).sum(1)


class EffectEstimator(Estimator):
    """Its settings have the random effects integrated out. A run has one block for each trial."""

    def __init__(
        self, problem: Problem, sampler: Sampler, random: np.random.Generator, **options: Any
    ) -> None:
        super().__init__(problem, sampler, random, **options | {"alike": False})
        self.name = problem.structure.paths[0].name

    def _given_effects(self, settings: Iterable[Setting]) -> Runs:
        if self.sampler.method == Method.FILTER:
            return super().each(settings)
        each = []
        for _, found in settings:
            local, paths = np.asarray(found.local[self.name]).sum(1), {}
            if self.lines:
                chain = found.chains[self.name]
                path = sample(
                    chain,
                    self.random.standard_normal(chain.mean.shape),
                    parallel=self.problem.structure.parallel,
                )
                paths = {self.name: np.asarray(path)[None, None]}
            each.append(
                Runs({self.name: local[None, :, None]}, np.array([found.elbo - local.sum()]), paths)
            )
        return join_runs(each)

    def draws(self, settings: Iterable[Setting]) -> list[Drawn]:
        count, problem, proposed = self.sampler.effects, self.problem, []  # type: ignore[var-annotated]
        limits = (
            (GUIDING, _STEPS)
            if self.sampler.method == Method.FILTER
            else (_EXACT_TOLERANCE, _EXACT_STEPS)
        )

        def each_draw() -> Iterator[Setting]:
            for values, solution in settings:
                hypers = {hyper.name: values[hyper.name] for hyper in problem.structure.hypers}
                for stacked, density in zip(
                    *_propose(jax.device_get(solution.effects), count, self.random), strict=True
                ):
                    own, log_jacobian, priors = at_effects(problem, hypers, stacked)
                    proposed.append(
                        (stacked, np.asarray(log_jacobian) - density, np.asarray(priors))
                    )
                    yield own, solve(problem, own, solution.chains, *limits)

        runs = self._given_effects(each_draw())
        effects, ratios, priors = map(np.array, zip(*proposed, strict=True))
        with np.errstate(invalid="ignore"):
            logs, rest = runs.blocks[self.name].sum(2) + priors + ratios, runs.rest - priors.sum(1)
        logs, paths = np.where(np.isnan(logs), -np.inf, logs), runs.paths.get(self.name)
        return [
            Drawn(
                effects[own],
                logs[own],
                np.fmax.reduce(rest[own]),
                None if paths is None else paths[own, 0],
            )
            for own in (slice(start, start + count) for start in range(0, len(logs), count))
        ]

    def chosen(self, drawn: Drawn) -> tuple[np.ndarray, np.ndarray]:
        """One draw of each trial's effects and path, by weight."""
        best = np.argmax(drawn.log_weights + self.random.gumbel(size=drawn.log_weights.shape), 0)
        trials = np.arange(len(best))
        return drawn.effects[best, trials], drawn.paths[best, trials]

    def each(self, settings: Iterable[Setting]) -> Runs:
        drawn = self.draws(settings)
        trials = logsumexp([own.log_weights for own in drawn], 1) - math.log(self.sampler.effects)
        paths = (
            {self.name: np.stack([self.chosen(own)[1][None] for own in drawn])}
            if self.lines
            else {}
        )
        return Runs({self.name: trials[..., None]}, np.array([own.rest for own in drawn]), paths)

    def at(self, values: Values, solution: Solution) -> Callable[..., Runs]:
        def repeat(count: int, share: float = self.sampler.share) -> Runs:
            return self.each([(values, solution)] * count)  # the share is not tuned

        return repeat


def estimator_for(
    problem: Problem, sampler: Sampler, random: np.random.Generator, **options: Any
) -> Estimator:
    return (EffectEstimator if problem.structure.effects else Estimator)(
        problem, sampler, random, **options
    )
