"""A state together with its data and its correction."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from jaxtyping import PyTree

from .._bound import Chains, Inducing
from .._correction import Correction
from .._hyper import MAX_INNER_STEPS, Learner, Search
from .._jax import has_tracers, in_float64, rounding_matters
from .._model import Path, Problem, Values, digest, per_coordinate
from .._paths import Gaussians, solve, solve_batch
from ..data import Clock
from .engine import Engine
from .facts import describe
from .state import SINGState, fitted_values

_TOLERANCE = 1e-3  # nats, for chains that are drawn from


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """All methods expect float64 to be enabled."""

    engine: Engine
    problem: Problem
    state: SINGState
    correction: Correction = Correction()
    clocks: tuple[Clock, ...] = ()  # of the times among the arguments that were once datetimes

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

    def batch_shape(self, path: Path) -> tuple[int, ...]:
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

    @property
    def facts(self) -> dict[str, dict[str, PyTree]]:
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
                self.problem, values, chains, batch, _TOLERANCE, MAX_INNER_STEPS
            )
        return chains, solution.inducing


def needs_float64(fit: Fit) -> bool:
    """Whether the caller's precision would visibly move a path or a hyperparameter."""
    if in_float64() or has_tracers(fit.state):
        return False
    chains, state = fit.chains.values(), fit.state
    pairs = [(c.mean, np.sqrt(np.einsum("...ii->...i", np.asarray(c.covariance)))) for c in chains]
    if isinstance(state.search, Search):
        real = ~per_coordinate(state.structure, "bounded")
        spread = state.search.curvature.as_diagonal()[real] ** -0.5
        pairs.append((np.asarray(state.search.position)[real], spread))
    return any(rounding_matters(*pair) for pair in pairs)
