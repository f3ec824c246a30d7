"""A model without its paths."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro
from numpyro.primitives import Messenger, apply_stack
from tqdm.auto import tqdm

from .._bound import Options
from .._hyper import Monitor, Progress, collapsed_likelihood
from .._jax import contents, float64, has_tracers
from .._model import (
    Choices,
    Fill,
    Message,
    Structure,
    Values,
    digest,
    placeholder,
    split_arguments,
    supplied,
)
from .climb import begin_climb
from .earlier_state import rebind
from .engine import Engine
from .finish import finish_with_the_bound
from .first_state import first_state
from .refinement import refine
from .state import SINGState

_STEPS = 100  # for the first search of the mode


class _Messages(Messenger):
    """Keeps each site under the name that the model gave it, whatever outer handlers make of it."""

    def __enter__(self) -> dict[str, Message]:
        super().__enter__()
        self.sent: dict[str, Message] = {}
        return self.sent

    def process_message(self, msg: Message) -> None:
        if "name" in msg and (msg["type"] == "param" or msg["name"] not in self.sent):
            self.sent[msg["name"]] = msg


def _run_without_paths(call: Callable[[], object], structure: Structure) -> Values:
    """Hide the paths and what reads them, and return the hyperparameters' values.

    Sites that the model itself lacks stay visible: NUTS adds its log Jacobians as such.
    """
    names = {hyper.name for hyper in structure.hypers}
    removed = (
        structure.collapsed | {term.name for term in structure.terms} | set(structure.imputed)
    ) - names
    _refuse_outer_conditions(removed)

    def hidden(site: Message) -> bool:
        if site["type"] == "deterministic":
            return site["name"] not in structure.path_free
        return site["type"] == "sample" and site["name"] in removed

    with Fill(lambda s: placeholder(s) if hidden(s) else None, hidden), _Messages() as sent:
        call()
    values = {
        name: jax.tree.map(lambda v: jnp.asarray(v, float), supplied(sent[name])) for name in names
    }
    for hyper in (
        hyper for hyper in structure.sampled if not hyper.bounded or len(hyper.shapes[0]) == 0
    ):
        if (shape := values[hyper.name].shape) != hyper.shapes[0]:
            raise ValueError(
                f"Site '{hyper.name}' has shape {shape} here and {hyper.shapes[0]} in the model "
                "alone. Put plates inside the model that marginalize is given."
            )
    return values


def _refuse_outer_conditions(removed: set[str]) -> None:
    """Handlers outside cannot reach a site that is integrated out. They tell control flow of it."""
    told: list[tuple[str, object]] = []
    settings = {"rng_key": None, "substitute_stack": told}
    with contextlib.suppress(NotImplementedError):  # raised by a plate
        apply_stack({"type": "control_flow", "args": (), "kwargs": settings, "value": ()})
    for kind, data in told:
        for name in removed & set(data) if kind == "condition" and isinstance(data, dict) else ():
            raise ValueError(
                f"Site '{name}' is inside the collapsed bound, where an outer handlers.condition "
                "cannot reach it. Condition the model first, and marginalize that."
            )


class _Marginal:
    def __init__(self, model: Callable[..., object], options: Options) -> None:
        self.engine = Engine(model, options=options)
        self.state: SINGState | None = None
        self.seen: int | None = None

    def _has_changed(self, state: SINGState, args: tuple, kwargs: dict) -> bool:
        arguments = split_arguments(args, kwargs, state.structure.passing)
        problem = self.engine.binder.bind(arguments, state.structure.choices, anew=False)
        return problem.program.identity != state.structure.source

    def _warm_up(self, args: tuple, kwargs: dict) -> SINGState:
        """Chains at the mode for these data, from which every later evaluation starts."""
        if has_tracers((args, kwargs)):
            if self.state is None:
                raise ValueError("Call the model of marginalize with concrete arguments first.")
            return self.state
        with jax.core.eval_context():
            seen = digest(contents([args, kwargs]))
            if (
                self.state is None
                or seen != self.seen
                or self._has_changed(self.state, args, kwargs)
            ):

                def begin(given: Values | None, choices: Choices | None) -> Progress:
                    begun = first_state(
                        self.engine, jax.random.key(0), args, kwargs, given, choices
                    )
                    _refuse(begun[1])
                    return begin_climb(self.engine, *begun, _STEPS, Monitor(tqdm(disable=True)))

                finish = functools.partial(finish_with_the_bound, self.engine)
                found = refine(begin, None, self.engine.options, finish)
                self.state, self.seen = found.run.state, seen
        return self.state

    def __call__(self, *args: object, **kwargs: object) -> None:
        with float64():
            state = self._warm_up(args, kwargs)
        model = state.structure.choices.applied_to(self.engine.binder.model)
        values = _run_without_paths(lambda: model(*args, **kwargs), state.structure)
        with float64():
            problem = rebind(self.engine, state, args, kwargs)[0]
        numpyro.factor("collapsed_bound", collapsed_likelihood(values, (problem, state.chains)))


def _refuse(state: SINGState) -> None:
    if state.structure.minibatch is not None:
        raise ValueError("marginalize needs all trials at once. Remove subsample_size.")
    for term in state.structure.terms:
        if term.paths and term.name in {hyper.name for hyper in state.structure.sampled}:
            raise ValueError(
                f"Site '{term.name}' has a prior that depends on a path, so it cannot remain when "
                "the path is removed. Sample standardised noise instead, and add the path to it."
            )


def marginalize(
    model: Callable[..., object],
    *,
    expectation: str | None = None,
    num_nodes: int | None = None,
    parallel: bool | None = None,
) -> Callable[..., None]:
    """The model without its paths, for NUTS or SVI over the hyperparameters alone.

    The collapsed bound stands in for the paths, the observations and any GP drift, as a factor
    named ``collapsed_bound``. It is the exact log-likelihood of a linear Gaussian model.
    Deterministic sites that read a path are dropped. The keywords are those of ``SING``.
    """
    marginal = _Marginal(model, Options(expectation, num_nodes, parallel).checked())

    @functools.wraps(model, updated=())
    def marginalized(*args: object, **kwargs: object) -> None:
        marginal(*args, **kwargs)

    return marginalized
