"""Laying out inducing points."""

from collections.abc import Sequence

import numpy as np

from ..data import Data, as_array, require_memory


def inducing_grid(
    states: Data, num_per_axis: int | Sequence[int], *, margin: float = 0.1
) -> np.ndarray:
    """An even grid of inducing points, ``(M, D)``, over the bounding box of ``states``.

    Args:
        states: ``(..., D)`` rough states, such as the scores of :func:`pca_loadings`. NaN entries
            are ignored. A coordinate that never varies is given a range of one.
        num_per_axis: the number of points along every axis, or one number for each. A single point
            sits in the middle. The last axis varies fastest.
        margin: how far the grid reaches past each side of the box, as a fraction of its width.
    """
    array = np.asarray(as_array(states, "states"), dtype=np.float64)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(
            f"states has shape {array.shape}. Pass (..., T, D), with a last axis even if D is 1."
        )
    rows = array.reshape(-1, array.shape[-1])
    low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
    if not np.isfinite(np.stack([low, high])).all():
        raise ValueError(
            "states has an infinite entry or a coordinate that is all NaN. "
            "Pass finite values that span the region where the drift is to be learned."
        )
    counts = np.asarray(num_per_axis)
    if counts.shape not in ((), low.shape) or counts.dtype.kind not in "iu" or (counts < 1).any():
        raise ValueError(
            f"num_per_axis is {num_per_axis}. Pass a positive integer, or {len(low)} of them."
        )
    if not -0.5 < margin < np.inf:
        raise ValueError(f"margin is {margin}. Pass a fraction of the range, such as 0.1.")
    counts = np.broadcast_to(counts, low.shape)
    size = float(np.prod(counts, dtype=float))
    require_memory(
        8 * size * size,
        f"The Gram matrix of {size:.3g} inducing points",
        "Lower num_per_axis, or use a few hundred of the states as inducing points.",
    )
    reach = np.where(high > low, high - low, 1.0) * (0.5 + margin)
    axes = [np.linspace(-1, 1, n) if n > 1 else np.zeros(1) for n in counts]
    unit_grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))
    return (low + high) / 2 + reach * unit_grid
