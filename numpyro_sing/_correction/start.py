"""Where the correction starts: the bound's optimum, a frame about it, and an estimator."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._hyper import (
    MARGINAL_LIMIT,
    NEWTON_LIMIT,
    TIGHT,
    Collapsed,
    Point,
    can_measure,
    maximise_marginal,
)
from .._model import Values, per_coordinate
from .._particles import Filters, Reference, Tuning, Wishes, first_tuning, obstacle, one_lane
from .density import Frame
from .estimators import ByChains, Estimator
from .posterior import sampling_frame
from .records import GaussianFit
from .summit import frame_from

_TOLERANCE = 1e-4  # nats, for the chains at a point that is not differenced


class Start(NamedTuple):
    """Random effects and sampled sites are integrated out, where they can be."""

    fit: GaussianFit
    collapsed: Collapsed
    mode: Point
    curvature: np.ndarray  # in all coordinates
    frame: Frame
    sampled: np.ndarray  # flags for the coordinates
    is_marginal: bool  # ``param`` sites stand beside sampled ones, and have moved for them


def start_of(fit: GaussianFit) -> Start:
    """For a fit whose hyperparameters no guide holds."""
    state, structure = fit.state, fit.problem.structure
    collapsed = Collapsed(fit.problem, state.centred, effects=state.effects)
    sampled = per_coordinate(structure, "sampled").astype(bool)
    mixed = 0 < sampled.sum() <= min(len(sampled) - 1, MARGINAL_LIMIT) and can_measure(structure)
    known = fit.learner.searches and len(sampled) <= NEWTON_LIMIT and not mixed
    tolerance = _TOLERANCE if known else TIGHT
    mode = collapsed.at(fit.learner.position(state), state.chains, tolerance, gradient=not known)
    curvature = np.asarray(
        fit.learner.curvature(collapsed, mode, state, np.ones(len(sampled), bool))
    )
    if mixed:
        mode, curvature, _ = maximise_marginal(collapsed, mode, curvature)
        fit = fit._replace(state=state.at(mode), values=mode.values, solution=mode.solution)
    if sampled.all():
        frame = sampling_frame(collapsed, mode, curvature)
    else:
        frame = frame_from(
            np.asarray(mode.position), curvature, sampled, collapsed.reach(mode.position)
        )
    return Start(fit, collapsed.from_point(mode), mode, curvature, frame, sampled, mixed)


def fitted_lane(fit: GaussianFit) -> Values:
    """The values of the fit as one lane, without any random effects."""
    effects = {effect.name for effect in fit.problem.structure.effects}
    return one_lane({name: value for name, value in fit.values.items() if name not in effects})


def bound_of(fit: GaussianFit) -> ByChains:
    """An estimator that is wanted for its surrogate alone."""
    return ByChains(fit.problem, Tuning(0, 0.0), fit.state.chains, fit.state.effects)


def first_estimator(fit: GaussianFit, wishes: Wishes) -> Estimator:
    tuning = first_tuning(fit.problem.structure, wishes)
    if obstacle(fit.problem.structure):
        return ByChains(fit.problem, tuning, fit.solution.chains, None)
    return Filters(fit.problem, tuning, Reference.of(fit.solution.chains, fit.state.effects))
