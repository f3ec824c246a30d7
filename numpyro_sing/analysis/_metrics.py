"""Errors of inferred paths, drifts, rates and predictions against known ones."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree
from scipy.special import xlogy

from .._jax import Numbers
from ..data import Data
from ._states import (
    Marginals,
    _broadcast,
    _drift_function,
    _evaluate,
    _float64,
    _means,
    _state_rows,
    _within,
)

_LEAST_RATE = 1e-9  # stands for a rate of zero, as in the Neural Latents Benchmark


@dataclasses.dataclass(frozen=True, eq=False)
class _Alignment:
    """The map ``x -> matrix @ x + offset`` from inferred to true coordinates."""

    matrix: np.ndarray
    offset: np.ndarray

    def __call__(self, states: Data) -> Numbers:
        """Map inferred states ``(..., D)`` to true coordinates."""
        if not isinstance(states, jax.core.Tracer):
            states = _float64(states, "states")
        return states @ self.matrix.T + self.offset

    def drift(self, drift: Callable[..., ArrayLike]) -> Callable[..., jax.Array]:
        """Carry an ``(x, t)`` drift, or a GP posterior's mean, into true coordinates."""
        rank = np.linalg.matrix_rank(self.matrix)
        if self.matrix.shape != (rank, rank):
            raise ValueError(
                f"The alignment has shape {self.matrix.shape} and rank {rank}, so it cannot be "
                "inverted to carry a drift. Fit as many varying states as the truth has."
            )
        inverse, function = np.linalg.inv(self.matrix), _drift_function(drift)

        def aligned(x: ArrayLike, t: ArrayLike = 0.0, inputs: PyTree = None) -> jax.Array:
            return function((jnp.asarray(x) - self.offset) @ inverse.T, t, inputs) @ self.matrix.T

        return aligned


def affine_alignment(inferred: Data, truth: Data, *, lengths: Data | None = None) -> _Alignment:
    """Fit the least-squares affine map from inferred states to true ones.

    A model that learns its readout identifies the state only up to such a map.

    Args:
        inferred: a chain, or means of shape ``(*batch, T, D)``.
        truth: ``(*batch, T, E)``. Points with NaN on either side are left out.
        lengths: ``(*batch,)`` lengths of padded trials.

    Returns:
        An object with ``matrix`` ``(E, D)`` and ``offset`` ``(E,)``. Calling it maps states to true
        coordinates, and ``.drift(f)`` does the same for a drift.
    """
    means, truth = _means(inferred, "inferred"), _means(truth, "truth")
    if means.shape[:-1] != truth.shape[:-1]:
        raise _shape_error(means, truth)
    kept = _within(lengths, truth.shape[:-1])
    kept &= np.isfinite(means).all(axis=-1) & np.isfinite(truth).all(axis=-1)
    source, target = means[kept], truth[kept]
    if len(source) <= means.shape[-1]:
        raise ValueError(
            f"Aligning {means.shape[-1]} states takes more finite points than that, but there are "
            f"{len(source)}. Check lengths, and that the fit did not end in NaN."
        )
    center, target_center = source.mean(axis=0), target.mean(axis=0)
    matrix = np.linalg.lstsq(source - center, target - target_center)[0].T
    return _Alignment(matrix, target_center - matrix @ center)


def latents_rmse(
    path: Marginals | Data,
    truth: Data,
    *,
    lengths: Data | None = None,
    alignment: _Alignment | None = None,
) -> float:
    """The paper's latents RMSE: the root of ``tr(S) + |m - truth|²`` averaged over all points.

    Args:
        path: a chain, with ``mean`` and ``marginal_covariance``; or an array of means
            ``(*batch, T, D)``, for which the trace is left out.
        truth: the true states, ``(*batch, T, D)``. Points with NaN are left out.
        lengths: ``(*batch,)`` lengths of padded trials.
        alignment: from :func:`affine_alignment`, applied to the means and covariances first.
    """
    means, truth = _means(path, "path"), _means(truth, "truth")
    matrix = np.eye(means.shape[-1])
    if alignment is not None:
        means, matrix = np.asarray(alignment(means)), alignment.matrix
    if means.shape != truth.shape:
        raise _shape_error(means, truth)
    kept = _within(lengths, truth.shape[:-1]) & ~np.isnan(truth).any(axis=-1)
    if not kept.any():
        raise ValueError("No point is left to compare. Check lengths, and truth for NaN.")
    error = ((means[kept] - truth[kept]) ** 2).sum(axis=-1).mean()
    covariance = getattr(path, "marginal_covariance", None)
    if covariance is not None:
        average = _float64(covariance, "marginal_covariance")[kept].mean(axis=0)
        error += np.trace(matrix @ average @ matrix.T)
    return float(np.sqrt(error))


def dynamics_rmse(
    drift: Callable[..., ArrayLike],
    true_drift: Callable[..., ArrayLike],
    states: Data,
    *,
    normalize: bool = False,
    alignment: _Alignment | None = None,
    times: Data = 0.0,
) -> float:
    """The paper's dynamics RMSE: the root of ``|drift - true_drift|²`` averaged over ``states``.

    Args:
        drift: a callable ``(x, t)`` for one state, or a GP posterior, whose mean is used.
        true_drift: the same, for the truth.
        states: ``(..., D)`` in true coordinates, usually the true paths. Those with NaN are left
            out.
        normalize: divide each squared error by ``|true_drift|²``.
        alignment: from :func:`affine_alignment`, to carry ``drift`` into true coordinates first.
        times: the time of each state, for drifts that depend on it.
    """
    states = np.atleast_2d(_float64(states, "states"))
    times = _broadcast(times, states.shape[:-1], "times")[~np.isnan(states).any(axis=-1)]
    rows = _state_rows(states, "states")
    expected = _evaluate(true_drift, rows, times)
    actual = _evaluate(drift if alignment is None else alignment.drift(drift), rows, times)
    errors = ((actual - expected) ** 2).sum(axis=-1)
    if normalize:
        speeds = (expected**2).sum(axis=-1)
        if (speeds == 0).any():
            raise ValueError(
                "true_drift is zero at some states, where the normalised error is undefined. "
                "Leave those states out, or pass normalize=False."
            )
        errors = errors / speeds
    return float(np.sqrt(errors.mean()))


def bits_per_spike(rates: Data, counts: Data) -> float:
    """The Poisson log-likelihood that ``rates`` gain over each neuron's mean, in bits a spike.

    This is the co-smoothing score of the Neural Latents Benchmark. It is 0 for the mean counts
    themselves, and higher is better.

    Args:
        rates: the expected count in each bin, such as a site of ``result.expected``; ``(..., N)``.
        counts: ``(..., N)``, with the neurons last. Entries with NaN are left out.
    """
    rates, counts = _float64(rates, "rates"), _float64(counts, "counts")
    if rates.shape != counts.shape or counts.ndim < 2:
        raise ValueError(
            f"rates has shape {rates.shape} and counts {counts.shape}. Give both the same shape "
            "(..., T, N), with a last axis even for one neuron."
        )
    seen = ~np.isnan(counts)
    for name, values in (("rates", rates[seen]), ("counts", counts[seen])):
        if not np.all(np.isfinite(values) & (values >= 0)):
            raise ValueError(
                f"{name} has negative or non-finite values where there are counts. Pass counts and "
                "their expectations, not logarithms, and put NaN in counts to leave an entry out."
            )
    if not (spikes := counts[seen].sum()):
        raise ValueError("counts has no spikes, so there is no score a spike. Pass more data.")
    axes = tuple(range(counts.ndim - 1))
    means = np.broadcast_to(np.nansum(counts, axes) / np.maximum(seen.sum(axes), 1), counts.shape)
    model, flat = (
        np.sum(xlogy(counts[seen], np.where(own > 0, own, _LEAST_RATE)) - own)
        for own in (rates[seen], means[seen])
    )
    return float((model - flat) / spikes / np.log(2))


def crps(draws: Data, y: Data) -> np.ndarray:
    """The continuous ranked probability score of each entry of ``y``; lower is better.

    It is ``E|X - y| - E|X - X'| / 2`` for independent ``X`` and ``X'`` from the draws' own
    distribution, in the units of ``y``. For one draw it is the absolute error. On average it
    exceeds the score of the distribution behind ``S`` draws by ``E|X - X'| / 2S``.

    Args:
        draws: ``(S, *y.shape)``, such as a site of ``result.predict``.
        y: the data, continuous or counts. The score is NaN where they are.
    """
    if isinstance(draws, dict):
        raise ValueError(f"Pass the draws of one site, not a dict; it has {list(draws)}.")
    draws, y = _float64(draws, "draws"), _float64(y, "y")
    if not draws.ndim or not len(draws) or draws.shape[1:] != y.shape:
        raise ValueError(
            f"draws has shape {draws.shape} and y {y.shape}. Give draws the shape of y after a "
            "first axis of one or more samples: (S, *y.shape)."
        )
    seen, scores = ~np.isnan(y), np.full(y.shape, np.nan)
    for name, values in (("draws", draws[:, seen]), ("y", y[seen])):
        if not np.isfinite(values).all():
            raise ValueError(
                f"{name} is not finite everywhere that y has a value. Put NaN in y to leave an "
                "entry out."
            )
    errors = np.sort(draws[:, seen] - y[seen], axis=0)
    levels = (np.arange(len(draws))[:, None] + 0.5) / len(draws)
    scores[seen] = 2 * np.mean(errors * ((errors > 0) - levels), axis=0)  # the quantile losses
    return scores


def _shape_error(means: np.ndarray, truth: np.ndarray) -> ValueError:
    return ValueError(
        f"The inferred states have shape {means.shape}, but truth has {truth.shape}. "
        "Give both the same trials and time grid, and an alignment if their dimensions differ."
    )
