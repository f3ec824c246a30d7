"""The state of a fit."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax

from .._bound import Inducing
from .._hyper import Iterate, Learner, Posterior
from .._model import Layout, Problem, Values, to_values
from .._particles import Sampler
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


class Correction(NamedTuple):
    """How the bound stands to the likelihood. ``None`` is for what is not known."""

    log_evidence: float | None = None
    error: float | None = None
    gap: float | None = None
    corrected: bool = False
    sampler: Sampler | None = None  # draws exact paths, where the chains do not
    information: list[list[float]] | None = None  # of the ``param`` sites, if not the bound's own


def fitted_values(learner: Learner, problem: Problem, state: SINGState) -> Values:
    """The hyperparameters and random effects; sampled ones at their unconstrained mean."""
    if (posterior := state.posterior) is None:
        return learner.central_values(problem, state)
    return values_with(
        problem, to_values(problem, posterior.centre, state.centred)[0], posterior.effects
    )
