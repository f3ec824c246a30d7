"""The curvature of many hyperparameters: parts measured with the chains fixed, and recent steps.

The chains follow the hyperparameters, so the collapsed bound is flatter than those parts, and
limited-memory BFGS learns by how much. A step that finds it steeper shows a part to be out of date.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._bound import Chains, sample_scores
from .._jax import Numbers
from .._model import PathKind, Problem, Values, find_blocks, per_coordinate
from .collapsed import NEWTON_LIMIT, SEARCH_LIMIT, Collapsed, Point
from .dense import Dense, bfgs_update
from .host import either, numbers
from .parts import Inverse, Probed, Scored, put
from .search import Aim, Estimate, Tried

_MEMORY, _MEMORY_NUMBERS = 60, 2e7  # the most steps that are remembered, and numbers in them
# Old steps mislead while the surface still changes, but a long search is in a valley that needs
# them. So it remembers a few, or else this share of all that it has taken.
_SHORT_MEMORY, _MEMORY_SHARE = 15, 0.15
_RECENT = 3  # steps, from which the scale of the parts is taken
# How much steeper than the parts a step may find the bound before they are measured again; and
# before the steps are forgotten too, as they are of a surface that has turned since.
_STALE, _TURNED = 2.0, 10.0
_LEAST_AGE = 3  # steps between probes, each of which costs about as much
_FLAT, _POWELL = 0.01, 0.2  # of the expected curvature: under the first, the second is assumed
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 1e-4
_GOOD, _POOR = 0.4, 0.2  # of the gain that the slope promises; the top of a parabola has half
# A logarithm that is far from its start goes on by at most so many of EM's steps; or by this much,
# times the ratio of its slope to what the remembered steps gained.
_BRAKE_STEPS, _BRAKE_SHARE = 4.0, 0.1
_INNER_SHARE = 4  # times fewer steps on the chains than a dense estimate needs, as errors age out


class Blocked(NamedTuple):
    """An ``Estimate``."""

    probed: tuple[Probed, ...]
    scored: Scored | None
    steps: Numbers  # (memory, n), the newest last, and zero where there is none
    falls: Numbers  # of the gradient along them
    steepness: Numbers  # of each, over that of the parts
    length: Numbers  # the share of a step that is tried, after refusals
    age: Numbers  # of the probed parts, in steps; infinite before anything is measured
    taken: Numbers  # steps in all
    logarithms: Numbers  # flags, one for each coordinate
    travel: Numbers  # the sum of the accepted steps

    @property
    def parts(self) -> tuple[Probed | Scored, ...]:
        return self.probed if self.scored is None else (*self.probed, self.scored)

    def _probed_again(self, collapsed: Collapsed, point: Point) -> Blocked:
        if not self.probed:
            return self._replace(age=np.zeros(()))
        gradient = collapsed.gradient(point.position, point.solution)
        probed = tuple(part.measured(collapsed, point, gradient) for part in self.probed)
        return self._replace(probed=probed, age=np.zeros(()))

    def _scored_again(self, collapsed: Collapsed, point: Point) -> Blocked:
        return self._replace(scored=self.scored and self.scored.measured(collapsed, point))

    def _forgetful(self) -> Blocked:
        nothing = np.zeros(self.steps.shape)
        return self._replace(steps=nothing, falls=nothing, steepness=np.zeros(len(nothing)))

    def measured(self, collapsed: Collapsed, point: Point) -> Blocked:
        found = self._probed_again(collapsed, point)._scored_again(collapsed, point)
        return found._forgetful()._replace(length=np.ones(()))

    def resumed(self, collapsed: Collapsed, point: Point) -> Blocked:
        known = self._replace(length=np.ones(()))
        return known if np.isfinite(float(self.age)) else self.measured(collapsed, point)

    def _inverse(self, gradient: Numbers, reach: Numbers) -> Inverse:
        each = [(part.places, part.inverse(gradient, reach)) for part in self.parts]

        def apply(vector: Numbers) -> Numbers:
            found = vector
            for index, inverse in each:
                found = put(found, index, inverse(vector))
            return found

        return apply

    def _newton(self, inverse: Inverse, gradient: Numbers) -> Numbers:
        """The two loops of limited-memory BFGS, as triangular systems."""
        xp, steps, falls = numbers(), self.steps, self.falls
        known, recent = self.steepness > 0, self.steepness[-_RECENT:]
        products = xp.triu(steps @ falls.T) + xp.diag(1.0 * ~known)
        logs = xp.log(xp.where(recent > 0, recent, 1.0))
        scale = xp.exp(-logs.sum() / xp.maximum((recent > 0).sum(), 1))
        shares = xp.linalg.solve(products, steps @ gradient)
        step = scale * inverse(gradient - shares @ falls)
        return step + xp.linalg.solve(products.T, xp.diag(products) * shares - falls @ step) @ steps

    def _braked(self, step: Numbers, gradient: Numbers, reach: Numbers) -> Numbers:
        """A variance may vanish only once little is to be gained elsewhere.

        While a drift is half learned, the best noise of an output is often none. The bound is flat
        there, so the noise would not come back, and it would pin the paths and the loadings.
        """
        xp, away = numbers(), numbers().sign(self.travel)
        gained = xp.sum(self.steps * self.falls) + np.finfo(float).eps
        rate = xp.maximum(_BRAKE_STEPS / self._diagonal(), _BRAKE_SHARE / gained)
        most = rate * xp.maximum(away * gradient, 0.0)
        diving = self.logarithms & (xp.abs(self.travel) > reach) & (away * step > most)
        braked = xp.where(diving, away * most, step)
        return xp.where(gradient @ braked > 0, braked, step)

    def _aim(self, inverse: Inverse, gradient: Numbers, reach: Numbers) -> Aim:
        """Each block is held to its own reach, so that a wild one does not slow the others."""
        xp, full = numbers(), self._braked(self._newton(inverse, gradient), gradient, reach)
        step, worst = full, 1.0
        for part in self.parts:
            excess = xp.max(xp.abs(full[part.places]) / part.limits(reach), 1, initial=1.0)
            step = put(step, part.places, full[part.places] / excess[:, None])
            worst = xp.maximum(worst, excess.max())
        step = xp.where(gradient @ step > 0, step, full / worst)
        return Aim(self.length * step, gradient @ full)

    def aimed(self, gradient: Numbers, reach: Numbers) -> tuple[Blocked, Aim]:
        return self, self._aim(self._inverse(gradient, reach), gradient, reach)

    def _damped(self, tried: Tried) -> Blocked:
        """A step that the parts alone chose shows how far they can be trusted."""
        if self.scored is None:
            return self
        xp, share = numbers(), tried.gain / tried.promised
        factor = xp.where(share > _GOOD, 0.5, xp.where(share > _POOR, 1.0, 4.0))
        factor = xp.where((self.steepness[-1] > 0) | ~(tried.promised > 0), 1.0, factor)
        damping = xp.clip(factor * self.scored.damping, _LEAST_DAMPING, 1 / _LEAST_DAMPING)
        return self._replace(scored=self.scored._replace(damping=damping))

    def _renewed(self, collapsed: Collapsed, tried: Tried, shares: Numbers) -> Blocked:
        """``shares`` of the step's steepness, one for each coordinate, tell the stale parts."""
        scored = 0.0 if self.scored is None else shares[self.scored.places].sum()
        probed, new = shares.sum() - scored, ~numbers().isfinite(self.age)
        due = (probed > _STALE) & (probed > scored) & (self.age >= _LEAST_AGE)
        flags = tried.accepted & (due | new), tried.accepted & ((scored > _STALE) | new)
        own = either(flags[0], lambda: self._probed_again(collapsed, tried.point), self)
        return either(flags[1], lambda: own._scored_again(collapsed, tried.point), own)

    def after(self, collapsed: Collapsed, tried: Tried) -> tuple[Blocked, Aim]:
        xp, step, (gradient, reach) = numbers(), tried.aim.step, tried[-2:]
        expected, before = (
            self.length * tried.promised,
            xp.asarray(tried.point.gradient) + tried.fall,
        )
        bend = step @ tried.fall
        lift = xp.where(bend < _FLAT * expected, (_POWELL * expected - bend) / tried.promised, 0.0)
        fall = tried.fall + lift * before
        telling = xp.isfinite(fall).all() & (tried.promised > 0) & (step @ fall > 0)
        fall, bend = xp.where(telling, fall, 0.0), xp.where(telling, step @ fall, 1.0)

        old = self._damped(tried)._replace(age=self.age + tried.accepted, taken=self.taken + 1)
        old = old._replace(travel=self.travel + xp.where(tried.accepted, step, 0.0))
        inverse = old._inverse(gradient, reach)
        own = old._renewed(collapsed, tried, fall * inverse(fall) / bend)
        inverse = inverse if own is old else own._inverse(gradient, reach)
        steepness = fall @ inverse(fall) / bend

        def remembering() -> Blocked:
            memory = zip(own[2:5], (step, fall, steepness), strict=True)
            ages = np.arange(len(own.steps))[::-1]
            kept = ages < xp.maximum(_SHORT_MEMORY, _MEMORY_SHARE * own.taken)
            steps, falls, each = ((xp.concatenate([a[1:], b[None]]).T * kept).T for a, b in memory)
            return own._replace(steps=steps, falls=falls, steepness=each)

        turned = ~(steepness < _TURNED)
        found = either(turned, own._forgetful, either(telling, remembering, own))
        anew = tried.accepted | (turned & (self.steepness[-1] > 0))
        found = found._replace(length=xp.where(anew, 1.0, self.length * tried.cut))
        return found, found._aim(inverse, gradient, reach)

    def inner_steps(self, collapsed: Collapsed) -> int:
        return collapsed.rough_steps // _INNER_SHARE

    def as_matrix(self) -> np.ndarray:
        matrix = np.zeros((self.steps.shape[1],) * 2)
        for part in self.parts:
            matrix[part.places[:, :, None], part.places[:, None]] = part.as_blocks()
        known = np.asarray(self.steepness) > 0
        for step, fall in zip(self.steps[known], self.falls[known], strict=True):
            with np.errstate(all="ignore"):
                matrix = np.asarray(bfgs_update(matrix, step, fall))
        return matrix

    def _diagonal(self) -> Numbers:
        diagonal: Numbers = np.zeros(self.steps.shape[1])
        for part in self.parts:
            diagonal = put(diagonal, part.places, part.diagonal())
        return diagonal

    def as_diagonal(self) -> np.ndarray:
        return np.asarray(self._diagonal())

    def summary(self) -> Numbers:
        return self.as_diagonal()

    def from_summary(self, summary: np.ndarray) -> Blocked:
        """The parts are measured again at the next step."""
        diagonal = np.asarray(summary if summary.ndim == 1 else np.diag(summary))
        probed = tuple(
            part._replace(blocks=diagonal[part.places, None] * np.eye(part.places.shape[1]))
            for part in self.probed
        )
        scored = self.scored and self.scored._replace(
            unit=diagonal[self.scored.places[0]] / self.scored.damping
        )
        return self._replace(probed=probed, scored=scored)


def is_one_block(problem: Problem) -> bool:
    """Whether the whole curvature costs little, or the posterior will need it anyway."""
    structure = problem.structure
    return structure.num_coordinates <= (SEARCH_LIMIT if structure.sampled else NEWTON_LIMIT)


def blank_estimate(problem: Problem, values: Values, extra: int = 0) -> Estimate:
    """With the shapes that the model's blocks call for, and nothing measured.

    The ``extra`` coordinates follow the model's own.
    """
    structure, size = problem.structure, problem.structure.num_coordinates + extra
    if is_one_block(problem):
        return Dense(np.eye(size))
    groups, dynamics, rest = find_blocks(problem, values)
    # Scores know nothing of a GP's posterior, or of the path that drives another.
    drawn = not any(path.gp or path.kind == PathKind.DRIVEN for path in structure.paths)
    scored = None
    if drawn and sum(map(len, dynamics)) > NEWTON_LIMIT:
        scored = Scored.blank(problem, np.sort(np.concatenate(dynamics)), _FIRST_DAMPING)
    leaves = sorted(rest if scored else rest + dynamics, key=len)
    few = int(np.sum(np.cumsum([len(leaf) for leaf in leaves]) <= SEARCH_LIMIT))
    probed = [Probed.blank(group) for group in groups]
    probed += [Probed.blank(np.concatenate(leaves[:few])[None])] if few else []
    probed += [Probed.blank(leaf[:, None], pooled=True) for leaf in leaves[few:]]
    probed += [Probed.blank(np.arange(size - extra, size)[None])] if extra else []
    nothing = np.zeros((int(np.clip(_MEMORY_NUMBERS / size, _RECENT, _MEMORY)), size))
    unknown = np.zeros(len(nothing)), np.ones(()), np.array(np.inf), np.zeros(())
    logarithms = np.pad(per_coordinate(structure, "bounded"), (0, extra))
    return Blocked(tuple(probed), scored, nothing, nothing, *unknown, logarithms, np.zeros(size))


def scores_ahead(problem: Problem, estimate: Estimate, chains: Chains) -> None:
    """Begin to compile what measuring the estimate needs besides the gradient."""
    if isinstance(estimate, Blocked) and estimate.scored and not problem.structure.minibatch:
        point = np.zeros(problem.structure.num_coordinates), np.True_
        sample_scores.ahead(problem, *point, {}, chains, estimate.scored.places[0], np.int64(0))
