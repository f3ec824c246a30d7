"""A model with its settings, and one update in whichever way the hyperparameters are learned."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer import init_to_value
from numpyro.infer.autoguide import AutoNormal

from . import _search, _stochastic
from ._collapsed import TIGHT, Collapsed
from ._coordinates import flatten, to_values
from ._prepare import Binder, Earlier, Options, Prepared, prepare, read_given
from ._problem import Problem, Structure, Values
from ._state import SINGState
from ._step import solve
from ._stochastic import Learner

SEARCH_LIMIT = 500  # unconstrained hyperparameters


class Engine:
    """A model with its settings. All methods expect float64 to be enabled."""

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Any = None,
        optim: Any = None,
        optim_steps: int | None = None,
        step_size: Any = None,
        options: Options = Options(),  # noqa: B008
    ) -> None:
        self.binder, self.options, self.step_size = Binder(model), options, step_size
        self.guide, self.optim, self.optim_steps = guide, optim, optim_steps
        self._learners: dict[Any, Learner] = {}

    def fixed(self, step: Any) -> Any:
        """The plain step size, or zero for an adaptive one."""
        if self.step_size is None:
            return 0.0
        return self.step_size(step) if callable(self.step_size) else self.step_size

    def bind(self, state: SINGState, args: tuple, kwargs: dict, anew: bool = False) -> Problem:
        problem = self.binder.bind(args, kwargs, traced=state.structure.traced, anew=anew)
        return problem.replace(structure=state.structure, owners=state.owners)

    def prepare(
        self,
        key: Array,
        args: tuple,
        kwargs: dict,
        init_params: Any = None,
        earlier: Earlier | None = None,
    ) -> Prepared:
        return prepare(
            self.binder, args, kwargs, key, read_given(init_params), self.options, earlier
        )

    def checksum(self, problem: Problem, state: SINGState) -> float:
        """The ELBO of the state's chains, which changes with the model and with the data."""
        values = self.central_values(problem, state)
        batches = _stochastic.all_batches(state.structure)
        return float(
            np.mean(
                [
                    _stochastic.solve_batch(problem, values, state.chains, b, 0.0, 0)[0].elbo
                    for b in batches
                ]
            )
        )

    def learner(self, structure: Structure) -> Learner:
        return self._learners[structure.hypers]

    def is_stochastic(self, structure: Structure) -> bool:
        size = sum(hyper.size for hyper in structure.hypers)
        chosen = self.optim is not None or (self.guide is not None and structure.sampled)
        network = size > 100 and any(len(hyper.shapes) > 1 for hyper in structure.hypers)
        return bool(structure.minibatch or network or size > SEARCH_LIMIT or (size and chosen))

    def first_optim_state(self, prepared: Prepared, key: Array, given: Values) -> Any:
        problem, structure = prepared.problem, prepared.problem.structure
        known = self._learners.get(structure.hypers)
        guide = known.guide if known else self.guide if structure.sampled else None
        sampled = sum(hyper.size for hyper in structure.sampled)
        if guide is None and sampled and (structure.minibatch or sampled > SEARCH_LIMIT):
            guide = AutoNormal(None, init_loc_fn=init_to_value(values=prepared.survey.values))
        free = dict(prepared.survey.free)
        transforms: Values = {}
        if guide is not None:
            _stochastic.adopt(guide, problem)
            free = {h.name: free[h.name] for h in structure.hypers if not h.sampled}
            own, transforms = _stochastic.guide_parameters(guide, problem, key, given)
            free |= own
        if known is None:
            optim = self.optim or _stochastic.default_optimizer(guide is not None)
            steps = self.optim_steps or (10 if guide is None and self.optim is None else 1)
            known = Learner(
                optim, guide, 1 if guide is not None else steps, transforms, self.optim is None
            )
            self._learners[structure.hypers] = known
        return known.optim.init(free)

    def position(self, state: SINGState) -> Any:
        """The unconstrained hyperparameters as one vector, where no guide holds them."""
        if state.search is not None:
            return state.search.position
        free = self.learner(state.structure).optim.get_params(state.optim_state)
        return flatten(state.structure.hypers, free)

    def values(self, problem: Problem, state: SINGState, key: Any = None) -> tuple[Values, Any]:
        """The current hyperparameters, and what is added to the ELBO at them in the objective."""
        if state.optim_state is not None:
            learner = self.learner(state.structure)
            free = learner.optim.get_params(state.optim_state)
            key = state.rng_key if key is None else key
            return _stochastic.draw_values(problem, free, key, learner=learner)
        if state.search is None:
            return {}, 0.0
        return to_values(problem, state.search.position, state.centred)

    def central_values(self, problem: Problem, state: SINGState) -> Values:
        """The current hyperparameters; under a guide, the mean of its draws."""
        if state.optim_state is None or self.learner(state.structure).guide is None:
            return self.values(problem, state)[0]
        learner = self.learner(state.structure)
        return _stochastic.central_values(
            problem, learner.optim.get_params(state.optim_state), learner=learner
        )

    def update(self, problem: Problem, state: SINGState) -> tuple[SINGState, Array]:
        fixed, structure = self.fixed(state.step), state.structure
        after = state.replace(step=_next(state.step), posterior=None)
        if state.optim_state is not None:
            state, loss = _stochastic.em_step(problem, self.learner(structure), state, fixed)
            return state.replace(step=after.step, posterior=None), loss
        if state.search is not None:
            collapsed = Collapsed(problem, state.centred, fixed)
            search, chains = _search.advance(collapsed, state.search, state.chains)
            return after.replace(search=search, chains=chains), -search.value
        solution = solve(
            problem, {}, state.chains, TIGHT, 1, step_sizes=state.step_sizes, fixed=fixed
        )
        return after.replace(chains=solution.chains, step_sizes=solution.step_sizes), _negative(
            solution.elbo
        )

    def loss(self, problem: Problem, state: SINGState) -> Array:
        if state.posterior is not None:
            return _negative(state.posterior.elbo)
        values, extra = self.values(problem, state)
        batch = (
            _stochastic.draw_step(problem, state.rng_key, state.step)[0]
            if state.structure.minibatch
            else {}
        )
        drawn = state.optim_state is not None and self.learner(state.structure).guide is not None
        limits = (1e-5, 30 if drawn else 0)
        return -(
            _stochastic.solve_batch(problem, values, state.chains, batch, *limits)[0].elbo + extra
        )


_next = jax.jit(lambda step: step + 1)
_negative = jax.jit(jnp.negative)
