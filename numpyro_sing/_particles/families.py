"""How many independent draws a weighted swarm is worth, given that its particles are related.

A *family* is the descendants of one particle. Noise parts its members, but they stay alike along a
state that has none, however even their weights are. The spread of the families' means measures the
Monte Carlo error (Chan and Lai, 2013). Arrays are ``(N, rows)``, and states ``(D, N, rows)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-12  # of a state's size: a smaller spread is none
_DEPENDENT = 1e-10  # an eigenvalue of the correlations along which the states are tied together


class Census(NamedTuple):
    families: np.ndarray  # their effective number
    size: np.ndarray  # the effective sample size along the worst direction, or a lower bound


def _by_family(founders: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    count, rows = founders.shape
    places = (founders * rows + np.arange(rows)).ravel()
    return np.bincount(places, numbers.ravel(), count * rows).reshape(count, rows)


def _effective(weights: np.ndarray) -> np.ndarray:
    squares = np.einsum("nb,nb->b", weights, weights)
    return np.divide(1.0, squares, out=np.zeros_like(squares), where=squares > 0)


def _worst_error(states: np.ndarray, weights: np.ndarray, founders: np.ndarray) -> np.ndarray:
    """The variance of the swarm's mean over that of the states."""
    states = np.where(weights > 0, states, 0.0)
    mean = np.sum(weights * states, 1, keepdims=True)
    spread = np.sqrt(np.sum(weights * (states - mean) ** 2, 1, keepdims=True))
    scaled = np.nan_to_num(
        (states - mean) / np.where(spread > _ROUNDING * np.abs(mean), spread, np.inf)
    )
    sizes, axes = np.linalg.eigh(np.einsum("inb,jnb->bij", weights * scaled, scaled))
    whitener = axes * np.where(sizes > _DEPENDENT, sizes, np.inf)[:, None] ** -0.5
    sums = np.stack([_by_family(founders, weights * own) for own in scaled])
    errors = whitener.mT @ np.einsum("inb,jnb->bij", sums, sums) @ whitener
    return np.linalg.eigvalsh(errors)[:, -1]


def census(
    states: np.ndarray | None, weights: np.ndarray, founders: np.ndarray, enough: float
) -> Census:
    """``weights`` sum to one. The states are looked at only in rows without ``enough`` families.

    Without ``states``, the members of a family are known to be alike.
    """
    families = _effective(_by_family(founders, weights))
    size, few = families.copy(), (families < enough) & (families > 0)
    if states is not None and few.any():
        error = _worst_error(states[..., few], weights[:, few], founders[:, few])
        # A handful of families can agree by chance, and a single one always does.
        size[few] = np.minimum.reduce([1 / error, families[few] ** 2, _effective(weights[:, few])])
    return Census(families, size)
