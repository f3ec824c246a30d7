"""The user's model, with what a fit has decided or learned put into it."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import float64
from .._model import Choices, Fill, Message, warn_if_changed
from .fit import Fit
from .penalties import WithoutPenalties, find_penalties
from .trial_sites import Reuse, TrialSites, find_trial_sites


def _checked(fit: Fit, model: Callable[..., object], user: str) -> Callable[..., object]:
    """``model``, with a warning now or at a later call if it is no longer the fitted one."""
    problem = fit.problem

    def check(anew: bool) -> None:
        with jax.core.eval_context(), float64():
            warn_if_changed(problem, user, anew=anew)

    @functools.wraps(problem.program.model, updated=())
    def checked(*args: object, **kwargs: object) -> object:
        check(anew=False)
        return model(*args, **kwargs)

    check(anew=True)
    return checked


def gridded_model(fit: Fit) -> Callable[..., object]:
    model = fit.state.structure.choices.applied_to(fit.problem.program.model)
    return _checked(fit, model, "gridded_model")


def frozen_model(fit: Fit, exclude: Iterable[str], new_effects: bool) -> Callable[..., object]:
    with float64():
        values = jax.device_get(fit.values)
        for name, (mean, _) in fit.drifts.items():
            values[name] = np.asarray(mean) @ np.asarray(fit.facts["drifts"][name].root).T
    exclude = {exclude} if isinstance(exclude, str) else set(exclude)
    if unknown := exclude - set(values):
        raise ValueError(
            f"Cannot exclude {sorted(unknown)}: the fitted sites are {sorted(values)}."
        )
    with float64():
        certain, possible = find_trial_sites(fit, values)
        exclude |= set(certain if new_effects else ())
        kept = {name: value for name, value in values.items() if name not in exclude}
        penalties = find_penalties(fit.problem, values | fit.whole, kept)
    reused = TrialSites(*([name for name in own if name in kept] for own in (certain, possible)))
    reuse = Reuse(fit.problem, values | fit.whole, reused) if any(reused) else None
    points = fit.state.structure.choices.points
    model = Choices(points=points).applied_to(fit.problem.program.model)

    def fitted(site: Message) -> object:
        name = site["name"]
        if name not in kept or site["type"] not in ("sample", "param"):
            return None
        _check_frozen_shape(site, kept[name], name in certain)
        return jax.tree.map(jnp.asarray, kept[name])

    def frozen(*args: object, **kwargs: object) -> object:
        with (
            contextlib.nullcontext() if reuse is None else reuse.watching(args, kwargs),
            WithoutPenalties(penalties),
            Fill(fitted, lambda site: site.get("name") in kept),
        ):
            return model(*args, **kwargs)

    return _checked(fit, frozen, "frozen_model")


def _check_frozen_shape(site: Message, value: np.ndarray, is_effect: bool) -> None:
    if site["type"] == "sample":
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    else:
        shape = getattr(site["args"][0], "shape", None) if site["args"] else None
    if shape is not None and shape != np.shape(value)[1 if site.get("scan_order") else 0 :]:
        remedy = f"Infer it anew with frozen_model(exclude=['{site['name']}'])"
        remedy += ", or all the random effects with frozen_model(new_effects=True)" * is_effect
        raise ValueError(
            f"Site '{site['name']}' was fitted with shape {np.shape(value)} and now has shape "
            f"{shape}. {remedy}."
        )
