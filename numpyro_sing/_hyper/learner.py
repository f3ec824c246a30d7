"""What the ways of learning hyperparameters have in common."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Collection
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._bound import Chains
from .._jax import Numbers, is_tracing
from .._model import Problem, Structure, Survey, Values
from .._paths import Gaussians, integrate, solve, values_with
from .collapsed import MAX_INNER_STEPS, Collapsed, Point, measure_curvature
from .storing import stored


@dataclasses.dataclass(frozen=True)
class Iterate:
    """The part of a state that an update changes."""

    structure: Structure
    chains: Chains
    step_sizes: Array
    step: Array
    rng_key: Array
    centred: Array
    relaxation: Array  # of the noise variance, which the learner anneals to one
    search: PyTree  # the learner's own: where the hyperparameters are, and how it goes on
    effects: Gaussians | None  # of the random effects

    def replace(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, **changes)

    def at(self, point: Point) -> Self:
        """With the chains and the random effects of ``point``."""
        return self.replace(chains=point.solution.chains, effects=point.solution.effects)


State = TypeVar("State", bound=Iterate)
StepSize = (
    float | Callable[[ArrayLike], float | Numbers] | None
)  # a number, a schedule, or adaptive


class Learner(abc.ABC):
    """A way of learning hyperparameters. Its methods take any ``Iterate``, and return its kind."""

    # A guide holds the sampled sites, which otherwise get their posterior afterwards.
    guide: Callable[..., object] | None = None
    guide_sites: Collection[str] = ()  # the guide's own parameters
    searches = False  # by quasi-Newton steps, with an estimate of the curvature

    def __init__(self, step_size: StepSize) -> None:
        self.step_size = step_size

    def fixed(self, step: ArrayLike) -> ArrayLike:
        """The plain step size of the chains, or zero for an adaptive one."""
        if self.step_size is None:
            return 0.0
        return self.step_size(step) if callable(self.step_size) else self.step_size

    @abc.abstractmethod
    def blank(self, problem: Problem, found: Survey, key: Array, given: Values) -> PyTree:
        """A ``search`` at the starting values, as far as it can be made without chains."""

    def anneals(self, problem: Problem) -> bool:
        """Whether to begin with relaxed noise, where a nonlinear drift is learned."""
        return False

    def restored(self, structure: Structure, blank: PyTree, arrays: dict[str, Array]) -> PyTree:
        """The ``search`` that was stored, or ``False`` if another kind of learner stored it."""
        wanted = stored(blank)
        if jax.tree.map(np.shape, wanted) != jax.tree.map(np.shape, arrays):
            return False
        return jax.tree.unflatten(jax.tree.structure(blank), [arrays[name] for name in wanted])

    def begin(self, problem: Problem, state: State) -> State:
        """Complete a state whose ``search`` is blank."""
        return state

    @abc.abstractmethod
    def update(self, problem: Problem, state: State) -> tuple[State, Numbers]:
        """One step, and its loss. It can be traced, and leaves the count of steps alone."""

    @abc.abstractmethod
    def climb(self, run: Any) -> Any:
        """A ``Progress`` after updates, until the stopping rule is met or the steps run out."""

    @abc.abstractmethod
    def values(
        self, problem: Problem, state: Iterate, key: ArrayLike | None = None
    ) -> tuple[Values, float | Numbers]:
        """The current hyperparameters, and what is added to the ELBO at them in the objective."""

    def central_values(self, problem: Problem, state: Iterate) -> Values:
        """The current values; of random effects and under a guide, the mean."""
        return values_with(problem, self.values(problem, state)[0], state.effects)

    def loss(self, problem: Problem, state: Iterate) -> Array:
        values, extra = self.values(problem, state)
        if state.effects is not None:
            return -(
                integrate(
                    problem, values, state.chains, state.effects, 1e-6, MAX_INNER_STEPS
                ).solution.elbo
                + extra
            )
        return -(solve(problem, values, state.chains, 1e-5, 0).elbo + extra)

    def position(self, state: Iterate) -> Numbers:
        """The unconstrained hyperparameters as one vector, where no guide holds them."""
        return np.zeros(0)

    def curvature(
        self, collapsed: Collapsed, mode: Point, state: Iterate, free: np.ndarray
    ) -> np.ndarray:
        """Minus the Hessian at ``mode``, in the ``free`` coordinates."""
        guess = np.diag(1e4 / collapsed.reach(mode.position)[free] ** 2)
        return measure_curvature(collapsed, mode, guess, free).matrix

    def placed(self, problem: Problem, state: State, point: Point) -> State:
        """The state with its hyperparameters and chains moved to ``point``."""
        return state.at(point)

    def forget(self, search: PyTree, stale: ArrayLike) -> PyTree:
        """Drop what was learned of the objective if it is ``stale``, which may be traced."""
        return search

    def guide_params(self, state: Iterate) -> Values:
        return {}


def take_step(learner: Learner, problem: Problem, state: State) -> tuple[State, Numbers]:
    state, loss = learner.update(problem, state)
    step = state.step + 1 if is_tracing() else jax.device_put(np.asarray(state.step) + 1)
    return state.replace(step=step), loss
