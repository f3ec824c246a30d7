"""The fitted sites whose values belong to the fitted trials, and the warning for reusing them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpyro import handlers

from .._jax import contents, digest, float64, has_tracers
from .._model import Problem, Values, is_read_by_trial
from .._warnings import SINGWarning, warn
from ..distributions import ask
from .fit import Fit
from .fitted_data import compare_arguments, has_same_observations


class TrialSites(NamedTuple):
    certain: list[str]  # each trial has values of its own
    possible: list[str]  # only a shape, or some of the trials' plates, suggests so


def find_trial_sites(fit: Fit, values: Values) -> TrialSites:
    """Random effects, however they were inferred, and ``param`` sites that act as such."""
    problem, structure = fit.problem, fit.state.structure
    statements = problem.program.traces[-1].statements

    def plates(name: str) -> dict[str, int]:
        frames: Sequence = statements[name].facts.get("cond_indep_stack", ())  # type: ignore[assignment]
        return {frame.name: frame.size for frame in frames}

    batches = [(fit.batch_shape(path), plates(path.members[0].name)) for path in structure.paths]
    found = TrialSites([effect.name for effect in structure.effects], [])
    for hyper in structure.hypers:
        name, own = hyper.name, plates(hyper.name).keys()
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(values[name])]
        is_shaped = is_inside = shares_a_plate = False
        for batch, around in (pair for pair in batches if pair[0]):
            shared = [size for plate, size in around.items() if plate in own]
            shares_a_plate |= bool(shared)
            is_inside |= bool(shared) and math.prod(shared) == math.prod(batch)
            leads = all(shape[: len(batch)] == batch for shape in shapes)
            is_shaped |= leads and (math.prod(batch) > 1 or bool(shared))
        if hyper.sampled and is_inside:
            found.certain.append(name)
        elif is_shaped and (is_own := is_read_by_trial(problem, values, hyper)) is not False:
            (found.certain if is_own else found.possible).append(name)
        elif hyper.sampled and shares_a_plate:
            found.possible.append(name)
    return found


class Reuse:
    """Warns if a frozen model gives its trials' values to other trials than the fitted ones."""

    # With slots, ``contents`` of a frozen model does not look into the fit that it came from.
    __slots__ = ("_problem", "_values", "_message", "_verdicts")

    def __init__(self, problem: Problem, values: Values, sites: TrialSites) -> None:
        self._problem, self._values = problem, values
        self._verdicts: dict[int, bool] = {}
        has = "may have" if sites.possible else "have"
        remedies = ["new_effects=True"] * bool(sites.certain)
        remedies += [f"exclude={sites.possible}"] * bool(sites.possible)
        self._message = (
            f"The sites {sites.certain + sites.possible} {has} values for each fitted trial or "
            "subject, which frozen_model gives in order to these, though their data are not known "
            "to be the fitted ones. For new subjects, infer them anew with "
            f"frozen_model({', '.join(remedies)})."
        )

    def __repr__(self) -> str:
        """It enters the digest of a traced model, and so has no address."""
        return f"Reuse({self._message!r})"

    @contextlib.contextmanager
    def watching(self, args: tuple, kwargs: dict) -> Iterator[None]:
        """Around a call of the model. SING traces the arguments, and checks the data afterwards."""
        if ask("frozen_model").inferring:
            with handlers.infer_config(config_fn=lambda site: {"data_check": self._check}):
                yield
        else:
            yield
            if has_tracers((args, kwargs)) or not self._are_fitted(args, kwargs):
                warn(self._message, SINGWarning)

    def _check(self, problem: Problem, values: Values) -> None:
        if not has_same_observations(self._problem, self._values, problem, values):
            warn(self._message, SINGWarning)

    def _are_fitted(self, args: tuple, kwargs: dict) -> bool:
        with jax.core.eval_context(), float64():
            if (mark := digest(contents([args, kwargs]))) not in self._verdicts:
                found = compare_arguments(self._problem, self._values, args, kwargs)
                self._verdicts[mark] = found is not None and all(found.values())
        return self._verdicts[mark]
