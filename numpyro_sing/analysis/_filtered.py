"""The states given the data so far."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import softmax

from .._fit import Fit
from .._jax import generator
from .._model import Structure, TermKind, Values, columns_of
from .._particles import Particles, kalman_moments, predictive_particles
from .._warnings import ApproximationWarning, warn
from ..distributions import grid_site

_LEAST_ESS = 5.0  # particles, under which a mean is off by half a standard deviation
_LOST = -1e20  # a log weight at which the model was finite for no particle


@dataclasses.dataclass(frozen=True)
class Filtered:
    """Arrays of shape ``(*batch, T, D)``, in natural units and in float64; NaN in the padding.

    Attributes:
        mean: of each state, given the data up to and at its time.
        variance: likewise.
        predicted_mean: given the data before its time.
        predicted_variance: likewise.
    """

    mean: np.ndarray
    variance: np.ndarray
    predicted_mean: np.ndarray
    predicted_variance: np.ndarray


def refuse_unfilterable(structure: Structure) -> None:
    if structure.minibatch is not None:
        raise ValueError(
            f"Plate '{structure.minibatch.plate}' is subsampled, and a filter needs all trials. "
            "Fit result.frozen_model() without subsample_size, and use that result."
        )
    for term in structure.terms_of(TermKind.JOINT):
        raise ValueError(
            f"Site '{term.name}' couples times or grids, so no filter can follow it. Make what it "
            "sums a state, as `accumulate` does."
        )


def filter_values(fit: Fit, values: Values) -> Values:
    """With each GP drift at its posterior mean."""
    return values | {
        name: q.mean @ fit.facts["drifts"][name].root.T for name, q in fit.drifts.items()
    }


def warn_of_collapse(name: str, particles: Particles) -> None:
    weights = softmax(particles.after, -1)
    poor = (1 / np.sum(weights**2, -1) < _LEAST_ESS) | (particles.after.max(-1) < _LOST)
    if poor.any():
        trial, point = np.argwhere(poor)[0]
        warn(
            f"Site '{name}': the filter's weights collapse at {poor.sum()} grid points, first at "
            f"point {point} of trial {trial}, so its results are rough from there on. Look for an "
            "outlier there, or for a model that does not fit.",
            ApproximationWarning,
        )


def _weighted_moments(states: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = softmax(log_weights, -1)[..., None]
    states = np.where(weights > 0, states, 0.0)
    mean = np.sum(weights * states, 2)
    return mean, np.sum(weights * (states - mean[:, :, None]) ** 2, 2)


def _moments(fit: Fit, key: Array, bounds: Values) -> dict[str, list[np.ndarray]]:
    """The fields of ``Filtered`` for each site's whole grid."""
    structure = fit.state.structure
    found: dict[str, list[np.ndarray]] = {}
    arguments = fit.problem, filter_values(fit, fit.values), fit.chains
    if structure.gaussian:
        moments = kalman_moments(*arguments)
        for path in structure.paths:
            before, after = moments[path.name]
            parts = [
                a for m in (after, before) for a in (m.mean, np.einsum("...ii->...i", m.covariance))
            ]
            found |= {
                site: [a[..., own] for a in parts] for site, own in columns_of(path.members).items()
            }
        return found
    swarms = predictive_particles(*arguments, generator(key))
    for path in structure.paths:
        warn_of_collapse(path.name, particles := swarms[path.name])
        for site, own in columns_of(path.members).items():
            states: Any = particles.states[..., own]
            states = states if bounds[site] is None else np.asarray(bounds[site].natural(states))
            found[site] = [
                *_weighted_moments(states, particles.after),
                *_weighted_moments(states, particles.before),
            ]
    return found


def filtered(fit: Fit, key: Array) -> dict[str, Filtered]:
    refuse_unfilterable(structure := fit.state.structure)
    facts, found = jax.device_get(fit.facts), {}
    moments = _moments(fit, key, facts["bounds"])
    for path in structure.paths:
        valid = facts["valid"][path.name]
        for site in (member.name for member in path.members):
            parts = np.stack(moments[site])
            parts = parts if valid is None else np.where(valid[..., None], parts, np.nan)
            parts = parts.reshape(len(parts), *path.batch_shape, *parts.shape[2:])
            if (kept := facts["kept"].get(site)) is not None:
                index = kept.reshape((1,) * (parts.ndim - kept.ndim - 1) + kept.shape + (1,))
                found[site.removesuffix(grid_site(""))] = Filtered(
                    *np.take_along_axis(parts, index, -2)
                )
            found[site] = Filtered(*parts)
    return found
