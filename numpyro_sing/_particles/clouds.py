"""The record of a forward pass: weighted particles for each grid point, and their resampling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Clouds(NamedTuple):
    """``(T, D, N, rows)`` states, and otherwise ``(T, N, rows)`` arrays."""

    states: np.ndarray
    members: np.ndarray  # each particle's place in the bank, which never falls along N
    shares: np.ndarray  # the weights by which to resample, which serve both of these
    before: np.ndarray  # log weights without the data of their own grid point
    after: np.ndarray

    @classmethod
    def blank(cls, size: int, dim: int, count: int, rows: int) -> Clouds:
        shape = size, count, rows
        weights = (np.empty(shape) for _ in range(3))
        return cls(np.empty((size, dim, count, rows)), np.empty(shape, np.int32), *weights)

    def at(self, times: slice | np.ndarray) -> Clouds:
        return Clouds(*(array[times] for array in self))

    def put(self, time: int, other: Clouds) -> None:
        for array, new in zip(self, other, strict=True):
            array[time : time + len(new)] = new[: len(array) - time]


def finite(logs: np.ndarray) -> np.ndarray:
    """Log weights, of which those that are not finite count as zero."""
    return np.where(np.isfinite(logs), logs, -np.inf)


def log_total(logs: np.ndarray) -> np.ndarray:
    """Of the exponentials along the particles, which is minus infinity if all are."""
    top = np.nan_to_num(logs.max(-2, keepdims=True), neginf=0.0)
    return top + np.log(np.exp(logs - top).sum(-2, keepdims=True))


def normalised(logs: np.ndarray) -> np.ndarray:
    """Weights that sum to one along the particles, or that are all zero."""
    weights = np.exp(logs - np.nan_to_num(logs.max(-2, keepdims=True), neginf=0.0))
    return weights / np.maximum(weights.sum(-2, keepdims=True), 1.0)


def _taken(clouds: Clouds, index: np.ndarray) -> Clouds:
    states = np.take_along_axis(clouds.states, index[:, None], 2)
    return Clouds(states, *(np.take_along_axis(array, index, 1) for array in clouds[1:]))


def resampled(clouds: Clouds, bank: int, count: int, random: np.random.Generator) -> Clouds:
    """``count`` particles, of which each member of the bank has as many, at all times.

    They are drawn systematically by their ``shares``, among those of their member.
    """
    (size, present, rows), each = clouds.shares.shape, count // bank
    shares = np.nan_to_num(clouds.shares / clouds.shares.sum(1, keepdims=True))
    flat = shares.swapaxes(1, 2).ravel()
    groups = (
        np.arange(size * rows)[:, None] * bank + clouds.members.swapaxes(1, 2).reshape(-1, present)
    ).ravel()
    numbers, mass = (np.bincount(groups, own, size * rows * bank) for own in (None, flat))
    ends, sums = np.cumsum(numbers), np.append(0.0, np.cumsum(flat))
    steps = (np.arange(each) + random.random((len(mass), 1))) / each
    index = np.searchsorted(sums[1:], sums[ends - numbers, None] + mass[:, None] * steps)
    index = np.clip(index, (ends - numbers)[:, None], ends[:, None] - 1) % present

    def laid_out(array: np.ndarray) -> np.ndarray:
        return array.reshape(size, rows, count).swapaxes(1, 2)

    found, mass = (
        _taken(clouds._replace(shares=shares), laid_out(index)),
        laid_out(np.repeat(mass / each, each)),
    )
    change = np.where((mass > 0) & (found.shares > 0), np.log(mass / found.shares), -np.inf)
    members = np.broadcast_to((np.arange(count, dtype=np.int32) // each)[:, None], mass.shape)
    return Clouds(found.states, members, mass, found.before + change, found.after + change)


def merged(
    predicted: Clouds,
    filtered: Clouds,
    log_density: np.ndarray,
    bank: int,
    random: np.random.Generator,
) -> Clouds:
    """One cloud of two that cover the prediction and the posterior, by the balance heuristic.

    ``log_density`` is that of the data under the prediction, for each row.
    """
    both = Clouds(*(np.concatenate(pair, -2) for pair in zip(predicted, filtered, strict=True)))
    shares = np.concatenate([normalised(predicted.before), normalised(filtered.after)], 1)
    ratio = np.where(both.after > -np.inf, both.after - both.before - log_density, -np.inf)
    before = np.log(shares) - np.logaddexp(0.0, ratio)
    both = both._replace(shares=shares, before=before, after=before + ratio)
    both = _taken(both, np.argsort(both.members, 1, kind="stable"))
    return resampled(both, bank, predicted.shares.shape[1], random)
