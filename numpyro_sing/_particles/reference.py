"""Where a linearisation begins, and how far what it finds is trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._bound import Chains
from .._jax import Numbers
from .effects import Normals, Proposal, bank_design
from .linearisation import Marginals, Twists

_TRUSTED = 1.0  # nats; an evidence that the last pass changed by more is in doubt
_HEAVIEST = 8  # one in so many members of a bank may be far out
_FOLLOWED = 5.0  # standard deviations of the effects, over which a path's mean is linear in them


class Reference(NamedTuple):
    """Where the linearisation of every lane begins."""

    means: dict[str, np.ndarray]  # (B, T, D) for each path
    covariances: dict[str, np.ndarray]
    passes: int = 1  # that make a twist good enough to guide particles
    effects: Normals | None = None
    proposal: Proposal | None = None
    slopes: np.ndarray | None = None  # (k, T, D, B): of the means, along the whitened effects
    smooth_passes: int = 2  # that make the surrogate smooth enough to be regressed on

    @classmethod
    def of(cls, chains: Chains, effects: tuple[Numbers, Numbers] | None = None) -> Reference:
        means = {name: np.asarray(chain.mean) for name, chain in chains.items()}
        covariances = {name: np.asarray(chain.covariance) for name, chain in chains.items()}
        return cls(
            means, covariances, 1, effects and Normals(*(np.asarray(a)[None] for a in effects))
        )


def doubt_of(evidence: np.ndarray, before: np.ndarray) -> np.ndarray:
    """By how much an evidence may be too high, given that of the pass before."""
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(np.abs(evidence - before), nan=0.0, posinf=0.0)
    return np.maximum(change - _TRUSTED, 0.0)


def outstanding(logs: np.ndarray) -> np.ndarray:
    """By how much the log weights of a bank's heaviest members exceed the others.

    A linearisation far out in the prior can promise a weight that no particle then finds. If
    resampling believed it, all the other members would be lost.
    """
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    limit = np.sort(logs, 0)[-1 - len(logs) // _HEAVIEST] + _TRUSTED
    return np.maximum(logs - np.where(np.isfinite(limit), limit, np.inf), 0.0)


def doubting(twists: Twists, doubt: np.ndarray) -> Twists:
    """Lowered for the members of the bank whose evidence may be too high, until the data end."""
    if not doubt.any():
        return twists
    first, later = twists
    levels = np.array(later.level)
    levels[:-1] -= doubt
    first = first._replace(level=np.asarray(first.level) - doubt)
    return Twists(first, later._replace(level=levels))  # type: ignore[arg-type]


def slopes_of(means: np.ndarray, dim: int) -> np.ndarray:
    """``(k, T, D, rows)``, from ``(T, D, bank, rows)`` means at the nodes of the effects."""
    return np.tensordot(bank_design(dim, means.shape[2]).projection[1 : dim + 1], means, (1, 2))


def following(found: Marginals, placed: Normals, effects: np.ndarray, own: bool) -> Marginals:
    """Marginals at the nodes that were ``placed``, carried over to other ``effects``.

    With ``own``, each of these stands for the node at its place in the bank.
    """
    (mean, covariance), (bank, *_, dim) = map(np.asarray, found), effects.shape
    slopes, white = slopes_of(mean, dim), placed.whitened(effects).reshape(bank, -1, dim)
    white = np.clip(white, -_FOLLOWED, _FOLLOWED)
    if own:
        white = white - bank_design(dim, bank).nodes[:, None]
    else:
        mean, covariance = mean.mean(-2, keepdims=True), covariance.mean(-2, keepdims=True)
        covariance = np.repeat(covariance, bank, -2)
    shift = sum(slope[:, :, None] * white[..., i] for i, slope in enumerate(slopes))
    return Marginals(mean + shift, covariance)  # type: ignore[arg-type]
