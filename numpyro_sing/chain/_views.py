"""The chains of some of the states, or at some of the times. They work in NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._chain import Chain

_PADDING = 1e-13  # of a state's variance, for the step to a time that repeats


def _transposed(a: np.ndarray) -> np.ndarray:
    return np.swapaxes(a, -1, -2)


def _root(noise: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(noise + _PADDING * covariance * np.eye(noise.shape[-1]))


def of_states(chain: Any, own: slice) -> Chain:
    """The Markov chain with these states' marginals and neighbouring covariances."""
    earlier = np.roll(chain.covariance, 1, -3)
    covariance, before = chain.covariance[..., own, own], earlier[..., own, own]
    rows, scale = chain.gain[..., own, :], chain.scale[..., own, :]
    gain = _transposed(np.linalg.solve(before, _transposed(rows @ earlier[..., own])))
    missed = rows - gain @ np.eye(rows.shape[-1])[own]
    noise = scale @ _transposed(scale) + missed @ earlier @ _transposed(missed)
    return Chain(chain.mean[..., own], gain, _root(noise, covariance), covariance)  # type: ignore[arg-type]


def at_points(chain: Any, kept: np.ndarray) -> Chain:
    """The exact law of a ``(B, G)`` chain at the ``(B, T)`` points, of which the first is 0."""
    trials, eye = np.arange(len(kept))[:, None], np.eye(chain.mean.shape[-1])
    starts = np.concatenate([kept[:, :1] - 1, kept[:, :-1]], 1)
    gain, noise = np.tile(eye, (*kept.shape, 1, 1)), np.zeros((*kept.shape, *eye.shape))
    for step in range(1, np.max(kept - starts) + 1):
        going = np.nonzero(starts + step <= kept)
        own, scale = (a[going[0], starts[going] + step] for a in (chain.gain, chain.scale))
        gain[going] = own @ gain[going]
        noise[going] = own @ noise[going] @ _transposed(own) + scale @ _transposed(scale)
    covariance = chain.covariance[trials, kept]
    return Chain(chain.mean[trials, kept], gain, _root(noise, covariance), covariance)  # type: ignore[arg-type]
