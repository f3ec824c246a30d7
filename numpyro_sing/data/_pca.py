"""Principal components of data with gaps, as a start for a linear readout."""

import numpy as np

from ._arrays import Data, as_array

_MAX_ITERATIONS = 100
_TOLERANCE = 1e-5
_NOISE_FLOOR = 1e-9  # relative to the leading variance


def pca_loadings(values: Data, num_states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find loadings, offset and scores with ``values ≈ scores @ loadings.T + offset``.

    Complete data give ordinary PCA. Missing entries are handled by expectation-maximisation under
    probabilistic PCA. A constant or wholly missing column gets zero loadings.

    Args:
        values: ``(..., N)``, with NaN for missing entries.
        num_states: D, the number of components.

    Returns:
        ``loadings`` ``(N, D)``, ``offset`` ``(N,)`` and ``scores`` ``(..., D)``. The scores have
        mean zero and unit variance, and are NaN where a whole row is missing. Each component's
        largest loading is positive.
    """
    array = np.asarray(as_array(values, "values"), dtype=np.float64)
    if array.ndim < 2 or not 1 <= num_states <= array.shape[-1]:
        raise ValueError(
            f"pca_loadings needs values of shape (..., T, N) and 1 <= num_states <= N, but got "
            f"shape {array.shape} and num_states={num_states}. Put the outputs on the last axis; "
            "for more states than outputs, start the loadings at random."
        )
    if np.isinf(array).any():
        raise ValueError("values has infinite entries. Replace them with NaN to leave them out.")
    rows = array.reshape(-1, array.shape[-1])
    kept = ~np.isnan(rows).all(axis=1)
    data = rows[kept]
    seen = ~np.isnan(data)
    offset = np.nansum(data, axis=0) / np.maximum(seen.sum(axis=0), 1)
    varies = np.fmax.reduce(data, initial=-np.inf) > np.fmin.reduce(data, initial=np.inf)
    if varies.sum() < num_states:
        raise _rank_error(int(varies.sum()), num_states)

    filled = _fill_gaps((data - offset)[:, varies], num_states)
    shift = filled.mean(axis=0)
    left, singular, right = np.linalg.svd(filled - shift, full_matrices=False)
    rank = int((singular > 1e-12 * singular[0]).sum())
    if rank < num_states:
        raise _rank_error(rank, num_states)
    axes = right[:num_states].T
    signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(num_states)])

    offset[varies] += shift
    loadings = np.zeros((len(offset), num_states))
    loadings[varies] = axes * signs * singular[:num_states] / np.sqrt(len(data))
    scores = np.full((len(rows), num_states), np.nan)
    scores[kept] = left[:, :num_states] * signs * np.sqrt(len(data))
    return loadings, offset, scores.reshape(*array.shape[:-1], num_states)


def _fill_gaps(data: np.ndarray, num_states: int) -> np.ndarray:
    """Replace each NaN in centred data by its conditional mean under probabilistic PCA."""
    gaps = np.isnan(data)
    filled = np.where(gaps, 0.0, data)
    partial = gaps.any(axis=1)
    if not partial.any():
        return filled
    size = data.shape[1]
    rank = min(num_states, size - 1)
    missing = gaps[partial]
    gap_covariance = np.zeros((size, size))
    for _ in range(_MAX_ITERATIONS):
        mean = filled.mean(axis=0)
        centred = filled - mean
        variances, axes = np.linalg.eigh((centred.T @ centred + gap_covariance) / len(data))
        noise = max(variances[: size - rank].mean(), _NOISE_FLOOR * variances[-1])
        weights = axes[:, size - rank :] * np.sqrt(np.maximum(variances[size - rank :] - noise, 0))

        outer = (weights[:, :, None] * weights[:, None, :]).reshape(size, rank * rank)
        gram = (~missing @ outer).reshape(len(missing), rank, rank)
        inverse = np.linalg.inv(gram + noise * np.eye(rank))
        scores = np.einsum("tij,tj->ti", inverse, (centred[partial] * ~missing) @ weights)
        update = np.where(missing, mean + scores @ weights.T, filled[partial])
        change = np.abs(update - filled[partial]).max()
        filled[partial] = update

        gap_covariance = noise * np.diag(missing.sum(axis=0))
        for factor in np.moveaxis(np.linalg.cholesky(inverse), -1, 0):
            spread = (factor @ weights.T) * missing
            gap_covariance += noise * spread.T @ spread
        if change < _TOLERANCE * np.sqrt(variances[-1]):
            break
    return filled


def _rank_error(rank: int, num_states: int) -> ValueError:
    return ValueError(
        f"values varies in only {rank} directions, too few for num_states={num_states}. "
        "Lower num_states, or start the loadings at random."
    )
