"""A square-root Kalman filter and smoother for many trials, which takes one number at a time.

A state is ``mean + root z``, with standard normal z. Roots are only rotated and scaled, so no
variance is the difference of larger ones, however wide the start or exact a reading.
Arrays have leading axes of stops and rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Gaussians(NamedTuple):
    mean: np.ndarray  # (..., n)
    root: np.ndarray  # (..., n, n)

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.mT

    def at(self, *index: int | slice | np.ndarray) -> Gaussians:
        return Gaussians(self.mean[index], self.root[index])


class Steps(NamedTuple):
    """Into each stop: the state is ``gain x + offset + root ε``. The first gain is zero."""

    gain: np.ndarray
    offset: np.ndarray
    root: np.ndarray


class Readings(NamedTuple):
    """For each number: ``miss = loading x + ε``, whose likelihood counts ``weight`` times."""

    stop: np.ndarray
    row: np.ndarray
    loading: np.ndarray
    miss: np.ndarray
    weight: np.ndarray


class Filtering(NamedTuple):
    predicted: Gaussians
    filtered: Gaussians
    innovations: np.ndarray  # of each reading, given all before it
    variances: np.ndarray
    links: Steps  # the z of the filtered state before each stop, in terms of that at the stop


def _apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]


def _triangular(root: np.ndarray, rows: int) -> np.ndarray:
    """A lower triangular root of the same covariance. Columns that are large in the first ``rows``
    go first, which keeps their rounding out of the small ones."""
    order = np.argsort(-np.abs(root[..., :rows, :]).max(-2), -1)[..., None]
    return np.asarray(np.linalg.qr(np.take_along_axis(root.mT, order, -2), mode="r")).mT


def _moved(state: Gaussians, steps: Steps, stop: int) -> Gaussians:
    gain, offset, noise = (array[stop] for array in steps)
    root = _triangular(np.concatenate([gain @ state.root, noise], -1), offset.shape[-1])
    return Gaussians(_apply(gain, state.mean) + offset, root)


def _updated(state: Gaussians, own: Readings) -> tuple[Gaussians, np.ndarray, np.ndarray]:
    """A reflection gathers all that the reading sees in one column, which then shrinks."""
    (mean, root), size, rows = state, own.loading.shape[-1], np.arange(len(own.miss))
    seen = (own.loading[:, None] @ root[:, :size])[:, 0]
    innovation, variance = own.miss - np.sum(own.loading * mean[:, :size], 1), np.sum(seen**2, 1)
    kept = 1 / (1 + own.weight * variance)
    mean = mean + _apply(root, seen) * (own.weight * kept * innovation)[:, None]
    pivot, mirror = (
        np.abs(seen).argmax(1),
        seen / np.sqrt(np.where(variance > 0, variance, 1.0))[:, None],
    )
    largest = mirror[rows, pivot]
    mirror[rows, pivot] += np.sign(largest)
    root = (
        root - _apply(root, mirror)[..., None] * (mirror / (1 + np.abs(largest))[:, None])[:, None]
    )
    root[rows, :, pivot] *= np.sqrt(kept)[:, None]
    return Gaussians(mean, root), innovation, 1 + variance


def _turns(readings: Readings, stops: int, rows: int) -> list[list[np.ndarray]]:
    """For each stop: groups of readings in which no row comes twice, in their order."""
    order = np.argsort(place := readings.stop.astype(int) * rows + readings.row, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(place[order], place[order])
    turn = readings.stop[order] * (rank.max(initial=0) + 1) + rank
    order, turn = order[np.argsort(turn, kind="stable")], np.sort(turn)
    found: list[list[np.ndarray]] = [[] for _ in range(stops)]
    for group in np.split(order, np.flatnonzero(np.diff(turn)) + 1) if len(order) else ():
        stop = readings.stop.item(group[0])
        found[stop].append(group)
    return found


def run_filter(steps: Steps, readings: Readings) -> Filtering:
    """The last state's z is carried beneath the state, and so follows each of its rotations."""
    stops, rows, size = steps.offset.shape
    predicted, filtered = (
        Gaussians(np.empty_like(steps.offset), np.empty_like(steps.gain)) for _ in range(2)
    )
    links, (innovations, variances) = (
        Steps(*map(np.empty_like, steps)),
        np.empty((2, len(readings.miss))),
    )
    state, both = (
        Gaussians(0 * steps.offset[0], 0 * steps.gain[0]),
        np.zeros((rows, 2 * size, 2 * size)),
    )
    both[:, size:, :size] = np.eye(size)
    for stop, groups in enumerate(_turns(readings, stops, rows)):
        both[:, :size, :size], both[:, :size, size:] = (
            steps.gain[stop] @ state.root,
            steps.root[stop],
        )
        mean, whole = np.zeros((rows, 2 * size)), _triangular(both, size)
        mean[:, :size], root = (
            _apply(steps.gain[stop], state.mean) + steps.offset[stop],
            whole[..., :size].copy(),
        )
        predicted.mean[stop], predicted.root[stop] = mean[:, :size], root[:, :size]
        for group in groups:
            own = Readings(*(array[group] for array in readings))
            found, innovations[group], variances[group] = _updated(
                Gaussians(mean[own.row], root[own.row]), own
            )
            mean[own.row], root[own.row] = found
        filtered.mean[stop], filtered.root[stop] = state = Gaussians(mean[:, :size], root[:, :size])
        links.gain[stop], links.offset[stop], links.root[stop] = (
            root[:, size:],
            mean[:, size:],
            whole[:, size:, size:],
        )
    return Filtering(predicted, filtered, innovations, variances, links)


def smoothed(found: Filtering) -> Gaussians:
    """Given all the readings."""
    mean, root = found.filtered
    white = Gaussians(
        np.zeros_like(mean), np.broadcast_to(np.eye(mean.shape[-1]), root.shape).copy()
    )
    for stop in range(len(mean) - 1, 0, -1):
        white.mean[stop - 1], white.root[stop - 1] = _moved(white.at(stop), found.links, stop)
    return Gaussians(mean + _apply(root, white.mean), root @ white.root)


def blindly(steps: Steps, given: Gaussians, flagged: np.ndarray) -> Gaussians:
    """Without readings, from the ``given`` state at the last earlier stop that is ``flagged``."""
    found = Gaussians(steps.offset.copy(), steps.root.copy())
    for stop, flags in enumerate(flagged[:-1]):
        mean = np.where(flags[:, None], given.mean[stop], found.mean[stop])
        root = np.where(flags[:, None, None], given.root[stop], found.root[stop])
        found.mean[stop + 1], found.root[stop + 1] = _moved(Gaussians(mean, root), steps, stop + 1)
    return found
