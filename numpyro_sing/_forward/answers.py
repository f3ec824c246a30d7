"""What a result's methods make of the forward pass."""

from __future__ import annotations

import dataclasses
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Array

from .._bound import bare
from .._fit import Fit, check_count
from .._jax import generator
from .._model import Path, Resolution, TermKind
from .._warnings import SINGWarning, warn
from ..distributions import grid_site
from .by_kalman import ByKalman, is_linear
from .by_particles import ByParticles
from .numbers import Numbers, numbers_of
from .setting import Setting
from .simulation import for_each_draw, from_the_prior


class _Pass(Protocol):
    def moments(self, path: Path) -> dict[str, tuple[np.ndarray, ...]]:
        """For each of its sites: the filtered mean and covariance, and then the predicted ones."""

    def residuals(self) -> np.ndarray:
        """Of each number, and NaN for those that are not seen."""

    def log_densities(self, horizon: int | None) -> np.ndarray:
        """Likewise."""

    def draws(self, count: int, horizon: int | None) -> dict[str, np.ndarray]: ...


@dataclasses.dataclass(frozen=True)
class Filtered:
    """Float64 arrays of shape ``(*batch, T, D)``, in natural units; NaN in the padding.

    Attributes:
        mean: of each state, given the data up to and at its time.
        variance: likewise.
        predicted_mean: given the data before its time.
        predicted_variance: likewise.
        covariance: ``(*batch, T, D, D)``, whose diagonal is ``variance``.
        predicted_covariance: likewise.
    """

    mean: np.ndarray
    variance: np.ndarray
    predicted_mean: np.ndarray
    predicted_variance: np.ndarray
    covariance: np.ndarray | None = None
    predicted_covariance: np.ndarray | None = None


def _refuse_coupled(setting: Setting, numbers: Numbers, scored: bool) -> None:
    structure = setting.problem.structure
    names = [term.name for term in structure.terms_of(TermKind.JOINT)]
    if scored and (coupled := numbers.seen & (numbers.begin < numbers.stop)).any():
        names.append(numbers.name_of(coupled)[0])
    if not names:
        return
    remedy = "Make what it sums a state, as `accumulate` does, or observe each time alone."
    if any(len(term.paths) > 1 for term in structure.terms):
        remedy = "Give the paths the same times, so that they are fitted as one."
    elif any(method.has_sums for method in setting.fit.facts["methods"].values()):
        remedy = (
            "If it adds up parts of a sum, give latent_sde `restarts`, which flags the ends of its "
            "intervals alone, and observe the sum there. Otherwise observe each time alone."
        )
    raise ValueError(
        f"Site '{names[0]}' couples times or grids, so no filter can follow it. {remedy}"
    )


def _forward(fit: Fit, key: Array, scored: bool = True) -> tuple[_Pass, Numbers]:
    """Unless the numbers are to be ``scored``, only the states are wanted."""
    setting, random = Setting.of(fit), generator(key)
    numbers = numbers_of(setting)
    if not (linear := is_linear(setting, numbers, scored)):
        _refuse_coupled(setting, numbers, scored)
        if any(t.paths and t.resolution != Resolution.TIME for t in fit.state.structure.terms):
            setting = setting.with_effects_known()
    setting.warn_of_known_effects()
    return (ByKalman if linear else ByParticles)(setting, numbers, random), numbers


def _check_horizon(horizon: object) -> None:
    whole = isinstance(horizon, int | np.integer) and not isinstance(horizon, bool)
    if horizon is not None and not (whole and horizon >= 1):  # type: ignore[operator]
        raise ValueError(
            f"`horizon` counts times, so it must be a whole number from 1, got {horizon!r}. "
            "With None, no data are conditioned on."
        )


def _warn_of_nan(numbers: Numbers, flags: np.ndarray, what: str) -> None:
    if (flags := flags & numbers.seen).any():
        name, index = numbers.name_of(flags)
        warn(
            f"Site '{name}': some {what} are NaN, first at index {index}, because the model is not "
            "defined at states that it reaches. Bound them with `support`, or take shorter steps.",
            SINGWarning,
        )


@np.errstate(all="ignore")
def filtered(fit: Fit, key: Array) -> dict[str, Filtered]:
    forward, facts, found = _forward(fit, key, False)[0], jax.device_get(fit.facts), {}
    for path in bare(fit.problem).structure.paths:
        valid = facts["valid"][path.name]
        for site, moments in forward.moments(path).items():
            parts = [own.copy() for own in moments]
            for own in parts if valid is not None else ():
                own[~valid] = np.nan
            rows = {site: np.arange(path.size)}
            if (kept := facts["kept"].get(site)) is not None:
                rows = {site.removesuffix(grid_site("")): kept} | rows
            for name, index in rows.items():
                index = np.broadcast_to(index, (*path.batch_shape, index.shape[-1]))
                trials = np.arange(path.trials).reshape(*path.batch_shape, 1)
                mean, covariance, before, spread = (own[trials, index] for own in parts)
                variances = [np.einsum("...ii->...i", own).copy() for own in (covariance, spread)]
                found[name] = Filtered(mean, variances[0], before, variances[1], covariance, spread)
    return found


@np.errstate(all="ignore")
def residuals(fit: Fit, key: Array) -> dict[str, np.ndarray]:
    forward, numbers = _forward(fit, key)
    for name, kind in numbers.kinds.items():
        if not kind.has_position:
            raise ValueError(
                f"Site '{name}': a {kind.name} has no quantiles. For residuals, observe its "
                "components one by one, each given those before."
            )
    _warn_of_nan(numbers, np.isnan(found := forward.residuals()), "residuals")
    return numbers.like_data(numbers.split(found))


@np.errstate(all="ignore")
def log_predictive(fit: Fit, key: Array, horizon: int | None) -> dict[str, np.ndarray]:
    _check_horizon(horizon)
    forward, numbers = _forward(fit, key)
    _warn_of_nan(numbers, np.isnan(found := forward.log_densities(horizon)), "log densities")
    return numbers.like_data(numbers.split(found))


@np.errstate(all="ignore")
def predict(fit: Fit, key: Array, count: int, horizon: int | None) -> dict[str, np.ndarray]:
    _check_horizon(horizon)
    entries = sum(term.size for term in fit.state.structure.terms)
    check_count(count, 2 * entries + sum(chain.mean.size for chain in fit.chains.values()))
    if horizon is None:  # which needs no filter, and so works for terms that couple times too
        numbers = numbers_of(setting := Setting.of(fit))
        setting.warn_of_known_effects()
        draws = from_the_prior(setting, count, generator(key))
    else:
        forward, numbers = _forward(fit, key)
        draws = forward.draws(count, horizon)
    whole = {
        n: np.isnan(a).any(0).reshape(*numbers.shapes[n], -1).any(-1) for n, a in draws.items()
    }
    _warn_of_nan(numbers, numbers.gather(whole), "draws")
    real = for_each_draw(numbers, numbers.real, draws)
    return numbers.like_data({n: np.where(real[n], draws[n], np.nan) for n in numbers.shapes}, 1)
