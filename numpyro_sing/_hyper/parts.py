"""The curvature with the chains held fixed, in parts that are cheap to measure and to invert."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._bound import SCORES_A_CALL, sample_scores
from .._jax import Numbers
from .._model import Problem, per_coordinate
from .._paths import take_trials
from .collapsed import Collapsed, Point, definite, nudge
from .host import for_each, numbers

# Scores for each coordinate, which give the information within a factor of two in any direction.
_SCORES_A_VALUE, _MOST_SCORES = 8, 4096
_NETWORK_SCORES = 256  # a network's information lies in a few dozen directions
_SCORE_NUMBERS = 2e7
# Moving a block by its reach is taken to cost this many nats, or else the share of a usual block's
# curvature. Without it, the weights of an output that has no data are free to wander and overflow.
_TETHER, _TETHER_SHARE = 10.0, 0.01

Inverse = Callable[[Numbers], Numbers]


def put(vector: Numbers, index: Numbers, values: Numbers) -> Numbers:
    """A copy with those entries replaced."""
    if numbers() is not np:
        return jax.numpy.asarray(vector).at[index].set(values)
    (vector := np.array(vector))[index] = values
    return vector


class Probed(NamedTuple):
    """Blocks that do not meet, so that one difference of gradients gives a column of each."""

    places: Numbers  # (blocks, size) coordinates
    blocks: Numbers  # (blocks, size, size)
    pooled: Numbers  # they are the single entries of an array, and share the mean of their sizes

    @classmethod
    def blank(cls, index: np.ndarray, pooled: bool = False) -> Probed:
        return cls(index, np.ones((len(index), 1, 1)) * np.eye(index.shape[1]), np.array(pooled))

    def measured(self, collapsed: Collapsed, point: Point, gradient: Numbers) -> Probed:
        """``gradient`` is that of ``Collapsed.gradient`` at the point."""
        xp, index = numbers(), self.places
        position = xp.asarray(point.position)
        # Random signs cancel what does pass between blocks.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], index.shape)
        shifts = nudge(position)[index]
        shifts = signs * xp.where(self.pooled, shifts.mean(), shifts)

        def column(own: tuple[Numbers, Numbers]) -> Numbers:
            moved = put(position, own[0], position[own[0]] + own[1])
            return (gradient - collapsed.gradient(moved, point.solution))[index] / own[1][:, None]

        columns = for_each(column, (index.T, shifts.T), alone=collapsed.spans_devices)
        blocks = xp.nan_to_num(columns.swapaxes(0, 1), posinf=0, neginf=0)
        blocks = xp.where(self.pooled, blocks.mean(0), blocks)
        return self._replace(blocks=definite(blocks, collapsed.reach(position)[index]))

    def inverse(self, gradient: Numbers, reach: Numbers) -> Inverse:
        """Damped, so that no block's step goes far beyond its reach."""
        xp, reach, eye = numbers(), reach[self.places], np.eye(self.places.shape[1])
        usual = xp.median(xp.einsum("kii->ki", self.blocks), 0)
        damping = xp.minimum(_TETHER / reach**2, _TETHER_SHARE * usual)
        damping += xp.abs(gradient[self.places]) / reach
        inverses = xp.linalg.inv(self.blocks + damping[..., None] * eye)
        return lambda vector: xp.einsum("kij,kj->ki", inverses, vector[self.places])

    def limits(self, reach: Numbers) -> Numbers:
        return reach[self.places]

    def as_blocks(self) -> np.ndarray:
        return np.asarray(self.blocks)

    def diagonal(self) -> Numbers:
        return numbers().einsum("kii->ki", self.blocks)


def _networks(problem: Problem) -> set[str]:
    return {hyper.name for hyper in problem.structure.hypers if len(hyper.shapes) > 1}


def _num_scores(problem: Problem, index: Numbers) -> int:
    steering = {hyper.name for hyper in problem.structure.hypers if hyper.in_dynamics}
    count = min(_SCORES_A_VALUE * index.size, _MOST_SCORES, _SCORE_NUMBERS / index.size)
    count = _NETWORK_SCORES if steering & _networks(problem) else count
    return SCORES_A_CALL * int(np.ceil(count / SCORES_A_CALL))


class Scored(NamedTuple):
    """One block for the dynamics and the first states: rootᵀ root + prior + damping × unit.

    The damping is Levenberg and Marquardt's. It stands for what the scores miss.
    """

    places: Numbers  # (1, size) coordinates
    root: Numbers
    prior: Numbers
    unit: Numbers
    bounded: Numbers
    damping: Numbers

    @classmethod
    def blank(cls, problem: Problem, index: np.ndarray, damping: float) -> Scored:
        root = np.zeros((min(_num_scores(problem, index), len(index)), len(index)))
        bounded, ones = per_coordinate(problem.structure, "bounded")[index], np.ones(len(index))
        return cls(index[None], root, 0 * ones, ones, bounded, np.array(damping))

    def measured(self, collapsed: Collapsed, point: Point) -> Scored:
        xp, problem, index = numbers(), collapsed.problem, self.places[0]
        count, batches = _num_scores(problem, index), problem.structure.all_batches()
        effects = {effect.name: point.values[effect.name] for effect in problem.structure.effects}
        position = point.position[: problem.structure.num_coordinates]

        def call(own: tuple[ArrayLike, dict[str, Numbers]]) -> tuple[Numbers, Numbers]:
            (number, batch), chains = own, point.solution.chains
            chains = take_trials(chains, *batch.values()) if batch else chains
            given = position, collapsed.centred, effects | batch, chains
            return sample_scores(problem, *given, index, number)

        calls = np.arange(count // SCORES_A_CALL)
        chosen = (batches[number * len(batches) // len(calls)] for number in calls)
        each = calls, jax.tree.map(lambda *arrays: np.stack(arrays), *chosen)
        rows, priors = for_each(call, each, alone=False)
        rows = xp.nan_to_num(rows.reshape(count, -1), posinf=0, neginf=0) / np.sqrt(count)
        unit = self._unit(problem, xp.sum(rows**2, 0))
        if count > len(index):
            scale = xp.sqrt(unit)
            gram = (rows / scale).T @ (rows / scale) + 1e-9 * np.eye(len(index))
            rows = xp.linalg.cholesky(gram).T * scale
        prior = xp.abs(xp.nan_to_num(priors[0], posinf=0, neginf=0))
        return self._replace(root=rows, prior=prior, unit=unit)

    def _unit(self, problem: Problem, diagonal: Numbers) -> Numbers:
        """A network's weights share one, and a value that no score has met takes its site's."""
        xp, hypers = numbers(), problem.structure.hypers
        sites = np.repeat(np.arange(len(hypers)), [hyper.size for hyper in hypers])
        member = xp.asarray(sites)[self.places[0], None] == np.arange(len(hypers))
        means = member @ (diagonal @ member / xp.maximum(member.sum(0), 1))
        shared = (member & np.array([len(hyper.shapes) > 1 for hyper in hypers])).any(1)
        return xp.where(means > 0, xp.where(shared | (diagonal == 0), means, diagonal), 1.0)

    def inverse(self, gradient: Numbers, reach: Numbers) -> Inverse:
        """By Woodbury's identity."""
        xp = numbers()
        scale = 1 / xp.sqrt(self.prior + self.damping * self.unit)
        rows = self.root * scale
        core = xp.linalg.inv(np.eye(len(rows)) + rows @ rows.T)

        def apply(vector: Numbers) -> Numbers:
            scaled = scale * vector[self.places[0]]
            return (scale * (scaled - core @ (rows @ scaled) @ rows))[None]

        return apply

    def limits(self, reach: Numbers) -> Numbers:
        """Only a logarithm has a natural scale; a drift's coefficients depend on the units.

        Half its reach changes a variance, and the information with it, sevenfold.
        """
        return numbers().where(self.bounded, reach[self.places] / 2, np.inf)

    def as_blocks(self) -> np.ndarray:
        diagonal = self.prior + self.damping * self.unit
        return np.asarray(self.root.T @ self.root + np.diag(diagonal))[None]

    def diagonal(self) -> Numbers:
        return ((self.root**2).sum(0) + self.prior + self.damping * self.unit)[None]
