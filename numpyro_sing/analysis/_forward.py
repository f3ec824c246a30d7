"""How well a drift predicts the observations that follow an inferred state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._jax import float64
from ..data import Data
from ._states import Marginals, _broadcast, _drift_function, _float64, _means, _within


def forward_r2(
    drift: Callable[..., ArrayLike],
    path: Marginals | Data,
    observations: Data,
    times: Data,
    horizons: Data,
    *,
    readout: Callable[[jax.Array], jax.Array] | None = None,
    forcing: Data | None = None,
    inputs: Data | None = None,
    lengths: Data | None = None,
    num_starts: int = 20,
) -> np.ndarray:
    """The paper's forward-simulation R², one value for each horizon.

    From the posterior mean at evenly spaced points of each trial, the drift is integrated without
    noise by Euler steps on ``times``. The readout of the result is scored against the observations
    at the grid point nearest to each horizon; the baseline is each output's mean over its trial.
    All horizons share their starts, and trials shorter than the longest horizon are left out.

    Args:
        drift: a callable ``(x, t)`` for one state, or a GP posterior, whose mean is used.
        path: a chain, or means of shape ``(*batch, T, D)``.
        observations: ``(*batch, T, N)``, with NaN where missing. A horizon that meets no
            observation gives NaN.
        times: ``(T,)`` or ``(*batch, T)``.
        horizons: how far ahead to predict, in the unit of ``times``; the result has its shape.
        readout: the expected observation ``(N,)`` given one state ``(D,)``; by default the state.
        forcing: added to the drift, as in ``latent_sde``.
        inputs: an array that broadcasts to ``(*batch, T, k)``, for a drift ``(x, t, inputs)``.
        lengths: ``(*batch,)`` lengths of padded trials.
        num_starts: the number of starts in each trial.
    """
    means, observations = _means(path, "path"), _means(observations, "observations")
    horizons = _float64(horizons, "horizons")
    shape = means.shape[:-1]
    if observations.shape[:-1] != shape:
        raise ValueError(
            f"observations has shape {observations.shape}, but the path {means.shape}. "
            "Put the observations on the path's grid, with NaN rows where there are none."
        )
    if horizons.size == 0 or not (horizons >= 0).all() or num_starts < 1:
        raise ValueError("Pass at least one horizon, none of them negative, and num_starts >= 1.")
    times = _broadcast(times, shape, "times")
    forcing = _broadcast(0.0 if forcing is None else forcing, means.shape, "forcing")
    if inputs is not None:
        width = _float64(inputs, "inputs").shape[-1:] or (1,)
        inputs = _broadcast(inputs, shape + width, "inputs").reshape(-1, *width)
    inside = _within(lengths, shape) & ~np.isnan(times)

    starts, targets = _schedule(np.where(inside, times, np.nan), horizons.ravel(), num_starts)
    seen = inside[..., None] & ~np.isnan(observations)
    totals = np.where(seen, observations, 0).sum(axis=-2, keepdims=True)
    centred = observations - totals / np.maximum(seen.sum(axis=-2, keepdims=True), 1)
    means, forcing, observations, centred = (
        array.reshape(-1, array.shape[-1]) for array in (means, forcing, observations, centred)
    )

    with float64():
        states = _integrate(drift, means[starts], times.ravel(), forcing, inputs, starts, targets)
        predicted = np.asarray(states if readout is None else jax.vmap(jax.vmap(readout))(states))
    actual = observations[targets]
    if predicted.shape != actual.shape:
        raise ValueError(
            f"The readout of a state has shape {predicted.shape[2:]}, but an observation has "
            f"{actual.shape[2:]}. Pass a readout such as lambda x: loadings @ x + offset."
        )
    residual = np.where(np.isnan(actual), 0, predicted - actual) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        r2 = 1 - residual.sum(axis=(0, 2)) / np.nansum(centred[targets] ** 2, axis=(0, 2))
    return r2.reshape(horizons.shape)


def _schedule(
    times: np.ndarray, horizons: np.ndarray, num_starts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Indices into ``times.ravel()`` of the starts ``(S,)`` and of their targets ``(S, H)``."""
    starts, targets = [], []
    for trial, row in enumerate(times.reshape(-1, times.shape[-1])):
        points = np.flatnonzero(~np.isnan(row))
        grid = row[points]
        if not (np.diff(grid) > 0).all():
            raise ValueError("times is not increasing. Pass the grid that latent_sde was given.")
        room = int(np.sum(grid[-1:] - grid >= horizons.max() * (1 - 1e-6)))
        if room:
            chosen = np.linspace(0, room - 1, min(num_starts, room)).round().astype(int)
            nearest = np.searchsorted((grid[:-1] + grid[1:]) / 2, grid[chosen, None] + horizons)
            starts.append(trial * len(row) + points[chosen])
            targets.append(trial * len(row) + points[nearest])
    if not starts:
        raise ValueError(
            f"No trial lasts as long as the horizon {horizons.max():g}. "
            "Pass shorter horizons, in the unit of times."
        )
    return np.concatenate(starts), np.concatenate(targets)


def _integrate(
    drift: Callable[..., ArrayLike],
    initial: np.ndarray,
    times: np.ndarray,
    forcing: np.ndarray,
    inputs: np.ndarray | None,
    starts: np.ndarray,
    targets: np.ndarray,
) -> jax.Array:
    """The states ``(S, H, D)`` that Euler steps from ``starts`` reach at ``targets``."""
    function = jax.vmap(_drift_function(drift))
    grid, push = jnp.asarray(times), jnp.asarray(forcing)

    def step(count: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, reached = carry
        i = starts + count
        rows = None if inputs is None else jnp.asarray(inputs)[i]
        x = x + (grid[i + 1] - grid[i])[:, None] * (function(x, grid[i], rows) + push[i])
        return x, jnp.where((i[:, None] + 1 == targets)[..., None], x[:, None], reached)

    reached = np.repeat(initial[:, None], targets.shape[1], axis=1)
    num_steps = int((targets - starts[:, None]).max())
    return jax.lax.fori_loop(0, num_steps, step, (jnp.asarray(initial), jnp.asarray(reached)))[1]
