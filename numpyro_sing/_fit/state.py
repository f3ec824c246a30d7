"""The state of a fit."""

from __future__ import annotations

import dataclasses

import jax

from .._bound import Inducing
from .._correction import Posterior
from .._hyper import Iterate, Learner
from .._model import Layout, Problem, Values, to_values
from .._paths import values_with


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SINGState(Iterate):
    """What ``SING.init`` and ``SING.update`` return: a pytree whose fields are private.

    Its arrays are float64 whatever JAX's default is.
    """

    layout: Layout
    posterior: Posterior | None = None
    drifts: dict[str, Inducing] = dataclasses.field(default_factory=dict)  # unless factorised


def fitted_values(learner: Learner, problem: Problem, state: SINGState) -> Values:
    """The hyperparameters and random effects; sampled ones at their unconstrained mean."""
    if (posterior := state.posterior) is None:
        return learner.central_values(problem, state)
    return values_with(
        problem, to_values(problem, posterior.centre, state.centred)[0], posterior.effects
    )
