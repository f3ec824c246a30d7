"""``init`` and one ``update``, in whichever way the hyperparameters are learned."""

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
from ._elbo import Chains
from ._failure import explain
from ._prepare import Binder, Earlier, Options, Prepared, centres, prepare, read_given
from ._problem import Problem, Structure, Values
from ._random import generator, new_key
from ._start import follow_data, start
from ._state import SINGState
from ._step import solve
from ._stochastic import Learner
from ._survey import outlines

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

    def resume(self, state: SINGState, args: tuple, kwargs: dict) -> tuple[Problem, SINGState]:
        """Check ``state`` against these arguments, which need not be those it was made with."""
        means = {name: chain.mean for name, chain in state.chains.items()}
        earlier = Earlier("init_state", state.structure.signature(), means, state.structure.rules())
        prepared = self.prepare(state.rng_key, args, kwargs, earlier=earlier)
        problem, structure = prepared.problem, prepared.problem.structure
        fresh = (
            self.first_optim_state(prepared, state.rng_key, {})
            if self.is_stochastic(structure)
            else None
        )
        if jax.tree.structure(fresh) != jax.tree.structure(state.optim_state):
            raise ValueError(
                "init_state was made with another guide or optimiser. Use the same ones."
            )
        step_sizes = (
            state.step_sizes
            if len(state.step_sizes) == structure.groups
            else jnp.ones(structure.groups)
        )
        return problem, state.replace(
            structure=structure, owners=problem.owners, step_sizes=step_sizes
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
        free, transforms = dict(prepared.survey.free), {}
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

    def init(
        self, key: Array, args: tuple, kwargs: dict, init_params: Any
    ) -> tuple[Problem, SINGState]:
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
        start_key, guide_key = (new_key(generator(key, stream)) for stream in range(2))
        prepared = self.prepare(start_key, args, kwargs, init_params)
        problem, structure = prepared.problem, prepared.problem.structure
        optim_state = None
        if self.is_stochastic(structure):
            optim_state = self.first_optim_state(prepared, guide_key, read_given(init_params))
        self._check_names(structure, optim_state, init_params or {})
        anneal = (
            optim_state is not None
            and self.step_size is None
            and self.learner(structure).guide is None
        )
        anneal &= any(hyper.in_dynamics for hyper in structure.hypers) and not prepared.given_paths
        anneal &= any(path.kind == "general" for path in structure.paths)
        chains, relaxation = _start(prepared, generator(key, 2), anneal)
        step_sizes, step, centred = jax.device_put(
            (np.ones(structure.groups), np.int64(0), np.True_)
        )
        state = SINGState(
            structure,
            problem.owners,
            chains,
            step_sizes,
            step,
            key,
            centred,
            jax.device_put(np.float64(relaxation)),
            optim_state=optim_state,
        )
        if optim_state is None and structure.hypers:
            state = self.begin_search(
                problem, state, flatten(structure.hypers, prepared.survey.free)
            )
        return problem, state

    def _check_names(self, structure: Structure, optim_state: Any, given: Values) -> None:
        known = [site.name for site in (*structure.hypers, *structure.paths)]
        if optim_state is not None:
            known += list(self.learner(structure).transforms)
        for name in given:
            if name not in known and "sing_" not in name:
                raise ValueError(
                    f"init_params has '{name}', which is not one of the sites {known}."
                )

    def begin_search(self, problem: Problem, state: SINGState, position: Any) -> SINGState:
        collapsed = Collapsed(problem, state.centred, self.fixed(state.step))
        point = collapsed.at(position, state.chains, 1e-4)
        if not np.isfinite(point.value) or not np.isfinite(point.gradient).all():
            raise explain(problem, to_values(problem, position, state.centred)[0], state.chains)
        search = _search.begin(collapsed, point, collapsed.fixed_chain_curvature(point))
        return state.replace(search=search, chains=point.solution.chains)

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


def _start(prepared: Prepared, random: np.random.Generator, anneal: bool) -> tuple[Chains, float]:
    """The first chains, and with ``anneal`` the factor on the noise that they ask for."""
    problem, minibatch = prepared.problem, prepared.problem.structure.minibatch
    parts, factors = [], [1.0]
    for batch in _stochastic.all_batches(problem.structure):
        values = prepared.survey.values | batch
        found = outlines(problem, values) if batch else prepared.survey.outlines
        means = centres(
            prepared._replace(survey=prepared.survey._replace(outlines=found)), *batch.values()
        )
        chains = start(
            problem, values, means, found, random, given=anneal or bool(prepared.given_paths)
        )
        if anneal:
            chains, factor = follow_data(problem, values, chains)
            factors.append(factor)
        if minibatch is None:
            return chains, max(factors)
        parts.append(jax.device_get(chains))
    assert minibatch is not None
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays)[: minibatch.total], *parts)
    return jax.device_put(joined), max(factors)
