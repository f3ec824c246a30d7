"""When variational EM has levelled off."""

from __future__ import annotations

import numpy as np


def has_levelled(losses: np.ndarray, shortest: int, noisy: bool, size: int) -> bool:
    """Whether the last quarter of the run is no better than the quarter before."""
    window = max(shortest, len(losses) // 4)
    if len(losses) < 3 * shortest or len(losses) % max(1, shortest // 4):
        return False
    earlier, later = (part[np.isfinite(part)] for part in np.split(losses[-2 * window :], 2))
    if min(len(earlier), len(later)) < 0.8 * window:
        return False
    noise = np.std(np.diff(later)) / np.sqrt(window) if noisy else 0.0
    return bool(abs(earlier.mean() - later.mean()) < noise + 1e-3 * size + 1e-3)
