"""Why a fit may have to stay that of the bound. Each reason completes "approximate, because"."""

from __future__ import annotations

from .._hyper import NEWTON_LIMIT, can_measure
from .._model import Structure
from .._particles import Wishes, first_tuning, obstacle, run_work
from .records import GaussianFit

_MOST_WORK = 5e8  # of one run, so that a pilot takes a minute or two
_GP_POINTS = 2000  # with more, weights on whole paths under a GP drift always collapse


def why_not_filter(structure: Structure, wishes: Wishes) -> str | None:
    if (reason := obstacle(structure)) or wishes.particles:
        return reason
    costly = run_work(structure, first_tuning(structure, wishes), 1) > _MOST_WORK
    return "a filter over so many states and data would cost too much" if costly else None


def why_not_measured(fit: GaussianFit, wishes: Wishes) -> str | None:
    """Why neither a filter nor weights on whole paths can tell the likelihood."""
    structure = fit.problem.structure
    reason = why_not_filter(structure, wishes)
    if obstacle(structure) is None or fit.slack or structure.effects:
        return reason
    if any(path.gp for path in structure.paths):
        return reason if structure.points > _GP_POINTS else None
    # Whole paths come from the chains, so no weight would ever show another mode.
    return None if structure.unimodal else f"{reason}, and the posterior may have several modes"


def why_not_moved(fit: GaussianFit) -> str | None:
    """Why the hyperparameters stay where the bound has put them, though the gap can be measured."""
    structure = fit.problem.structure
    if any(path.gp for path in structure.paths):
        return obstacle(structure)
    if structure.minibatch is not None:
        return "the trials come in minibatches"
    if fit.learner.guide is not None:
        return "a guide holds the sampled sites"
    if not can_measure(structure):
        return f"its {structure.num_coordinates} hyperparameters are too many to move"
    if structure.num_coordinates > NEWTON_LIMIT and not fit.learner.searches:
        return f"its {structure.num_coordinates} hyperparameters are learned by EM"
    return None
