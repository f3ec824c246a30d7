"""Variational EM in which a NumPyro guide holds the sampled hyperparameters."""

from __future__ import annotations

import weakref
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_value
from numpyro.infer.autoguide import AutoGuide, AutoNormal
from numpyro.infer.util import compute_log_probs
from numpyro.optim import optax_to_numpyro

from .._jax import Traced, apart_from_float32, as_key, compiled, from_key_bits, key_bits, widen
from .._model import (
    Message,
    Problem,
    Program,
    Structure,
    Survey,
    Values,
    constrain,
    flatten,
    support_of,
    survey,
    trace_with,
    unflatten,
)
from .blocked import is_one_block
from .collapsed import NEWTON_LIMIT, TIGHT, Collapsed
from .em import EM, Optimizer
from .em_stopping import newton_gain
from .guide_search import search_guide
from .learner import Iterate, StepSize
from .progress import Progress

_RATE, _PATIENCE = 0.05, 200  # of the default optimiser, and the steps in which that halves
_NEAR = 0.1  # nats a value; the mean of a skewed posterior lies this far under its mode


class GuidedEM(EM):
    """Each update draws from the guide. Without one, it makes an ``AutoNormal``.

    Where that has many values and no optimiser is given, a run fits it by the search instead.
    """

    shortest_window, chain_steps = 100, 30

    def __init__(
        self, step_size: StepSize, optim: Optimizer | None, guide: Callable[..., object] | None
    ) -> None:
        adam = optax.adam(lambda step: _RATE / (1 + step / _PATIENCE), b2=0.99)
        super().__init__(step_size, optim or optax_to_numpyro(adam), 1)
        self.guide, self._is_default = guide, guide is None and optim is None
        self.guide_sites: Values = {}  # the transforms that constrain them
        self._traced: weakref.WeakKeyDictionary[Program, Traced] = weakref.WeakKeyDictionary()

    def blank(self, problem: Problem, found: Survey, key: Array, given: Values) -> PyTree:
        structure = problem.structure
        if self.guide is None:
            self.guide = AutoNormal(None, init_loc_fn=init_to_value(values=found.values))
        if isinstance(self.guide, AutoGuide) and self.guide.prototype_trace is None:
            self.guide.model = _without_paths(
                structure.choices.applied_to(problem.program.model), structure
            )
        own, transforms = _guide_parameters(self.guide, problem, key, given)
        self.guide_sites = self.guide_sites or transforms
        free = {h.name: found.free[h.name] for h in structure.hypers if not h.sampled}
        return self.optim.init(free | own)

    def _guide_params(self, free: Values) -> Values:
        return {name: transform(free[name]) for name, transform in self.guide_sites.items()}

    def guide_params(self, state: Iterate) -> Values:
        return self._guide_params(self.optim.get_params(state.search))

    def constrained(self, problem: Problem, free: Values, key: Array) -> tuple[Values, Array]:
        hypers = problem.structure.hypers
        own = {hyper.name: free[hyper.name] for hyper in hypers if hyper.name in free}
        values = constrain(problem, hypers, own, True, {})[0]
        inputs = problem.data, values | self._guide_params(free)
        draws, entropy = self._traced_guide(problem, inputs)(key_bits(key), *inputs)
        return values | draws, entropy

    def _traced_guide(self, problem: Problem, inputs: tuple[list[Array], Values]) -> Traced:
        """From a key, the data and the parameters to a draw, and minus its log density."""

        def draw(bits: Array, data: list[Array], params: Values) -> tuple[Values, Array]:
            guide = handlers.seed(self.guide, from_key_bits(bits))
            with handlers.block():
                terms, sites = compute_log_probs(guide, *program.arguments.with_data(data), params)
            names = (hyper.name for hyper in problem.structure.sampled)
            draws = {name: jnp.asarray(sites[name]["value"], float) for name in names}
            return draws, -sum(terms.values(), jnp.zeros(()))

        if (program := problem.program) not in self._traced:
            self._traced[program] = apart_from_float32(
                lambda: Traced.of(draw, np.zeros(2, np.uint32), *inputs), self.guide
            )[0]
        return self._traced[program]

    def central_values(self, problem: Problem, state: Iterate) -> Values:
        return _mean_draw(problem, self.optim.get_params(state.search), learner=self)

    def climb(self, run: Progress) -> Progress:
        hypers, free = run.state.structure.hypers, self.optim.get_params(run.state.search)
        if not self._is_default or is_one_block(run.problem):
            return super().climb(run)
        means = {h.name: f"{h.name}_auto_loc" if h.sampled else h.name for h in hypers}
        scales = {h.name: f"{h.name}_auto_scale" for h in hypers if h.sampled}

        def place(centre: np.ndarray, sds: np.ndarray) -> PyTree:
            moved = {means[name]: own for name, own in unflatten(hypers, centre).items()}
            each = unflatten(hypers, sds)
            moved |= {own: self.guide_sites[own].inv(each[name]) for name, own in scales.items()}
            return self.optim.init(free | jax.device_put(moved))

        centre = flatten(hypers, {name: free[own] for name, own in means.items()})
        return self.with_chains_fitted(search_guide(run, centre, place))[0]

    def is_near_optimum(self, run: Progress) -> bool:
        problem, state = run.problem, run.state
        if (size := state.structure.num_coordinates) > NEWTON_LIMIT:
            return True
        free = survey(problem, state.rng_key, self.central_values(problem, state), inferred=()).free
        collapsed = Collapsed(problem, state.centred)
        point = collapsed.at(flatten(state.structure.hypers, free), state.chains, TIGHT)
        return newton_gain(collapsed, point, collapsed.fixed_chain_curvature(point))[0] < _NEAR * (
            3 + size
        )


@compiled("learner")
def _mean_draw(problem: Problem, free: Values, *, learner: GuidedEM) -> Values:
    keys = jax.random.split(as_key(0), 256)
    draws = jax.vmap(lambda key: learner.constrained(problem, free, key)[0])(keys)
    return jax.tree.map(lambda array: array.mean(0), draws)


def _without_paths(model: Callable[..., object], structure: Structure) -> Callable[..., object]:
    """The model with only the sites that a guide covers in sight."""
    shown = {hyper.name for hyper in structure.sampled}

    def hidden(site: Message) -> bool:
        return site["type"] in ("sample", "deterministic") and site["name"] not in shown

    return handlers.block(handlers.seed(model, rng_seed=0), hide_fn=hidden)


def _guide_parameters(
    guide: Callable[..., object], problem: Problem, key: Array, given: Values
) -> tuple[Values, dict]:
    """The guide's unconstrained starting parameters and their transforms."""
    args, kwargs = problem.program.arguments.with_data(problem.data)
    sites = trace_with(
        lambda: guide(*args, **kwargs),
        lambda site: given.get(site["name"]) if site["type"] == "param" else None,
        key,
    )
    structure = problem.structure
    for name in structure.collapsed & set(sites):
        raise ValueError(f"Site '{name}' is inferred by SING itself. Remove it from the guide.")
    for name in {hyper.name for hyper in structure.sampled} - set(sites):
        raise ValueError(f"Site '{name}' is latent, but the guide lacks it. Sample it there too.")
    own = {hyper.name for hyper in structure.hypers}
    found = {n: site for n, site in sites.items() if site["type"] == "param" and n not in own}
    transforms = {name: biject_to(support_of(site)) for name, site in found.items()}
    free = {n: transforms[n].inv(jax.tree.map(widen, site["value"])) for n, site in found.items()}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float64), free), transforms
