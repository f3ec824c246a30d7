"""Masks of shape ``(folds, *data shape)`` for the usual ways of holding data out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from ..data import Data, as_array


def _shape(data: Data) -> tuple[int, ...]:
    return np.shape(as_array(data, "`data`"))


def _along(flags: np.ndarray, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """``(folds, n)`` flags for one axis, as masks."""
    others = tuple(i + 1 for i in range(len(shape)) if i != axis)
    return np.broadcast_to(np.expand_dims(flags, others), (len(flags), *shape)).copy()


def _groups(size: int, num_folds: int, what: str) -> np.ndarray:
    """Flags that deal the members out in turn."""
    if not isinstance(num_folds, int | np.integer) or not 2 <= num_folds <= size:
        raise ValueError(
            f"`num_folds` must be a whole number from 2 to the {size} {what}, got {num_folds!r}."
        )
    return np.arange(size) % num_folds == np.arange(num_folds)[:, None]


def rolling_origins(
    data: Data, origins: int | Sequence[int], *, axis: int | None = None
) -> np.ndarray:
    """Each fold holds out everything from one time on, and so is a forecast.

    Args:
        data: of the site.
        origins: the index of each fold's first held-out time, or a number n for the last n times.
        axis: that of time, needed if the data have several.
    """
    if len(shape := _shape(data)) != 1 and axis is None:
        raise ValueError(f"The data have shape {shape}. Say which axis is time, with axis=....")
    size = shape[axis := normalize_axis_index(axis or 0, len(shape))]
    firsts = np.asarray(origins)
    if whole := firsts.dtype.kind in "iu" and firsts.ndim < 2:
        firsts = firsts if firsts.ndim else np.arange(size - int(firsts), size)
    if not (whole and len(firsts) and firsts.min() > 0 and firsts.max() < size):
        raise ValueError(
            f"`origins` must be indices of times from 1 to {size - 1}, or a number of last times "
            f"within those bounds, got {origins!r}."
        )
    return _along(np.arange(size) >= firsts[:, None], shape, axis)


def subjects(data: Data, num_folds: int = 5) -> np.ndarray:
    """Fold k holds out the whole of each subject, or trial, whose index is k modulo ``num_folds``.

    Subjects are the first axis of ``data``.
    """
    shape = _shape(data)
    return _along(_groups(shape[0], num_folds, "subjects"), shape, 0)


def neurons(data: Data, num_folds: int = 4) -> np.ndarray:
    """Fold k holds out the counts whose neuron and trial both have index k modulo ``num_folds``.

    The other trials then tell their loadings, and the other neurons the paths. ``data`` are
    ``(trials, T, neurons)``; in ``(T, neurons)``, consecutive blocks of times stand for trials.
    """
    if len(shape := _shape(data)) not in (2, 3):
        raise ValueError(f"The data must be (trials, T, neurons) or (T, neurons), got {shape}.")
    rows = _groups(shape[0], num_folds, "trials" if len(shape) == 3 else "times")
    if len(shape) == 2:
        rows = np.arange(shape[0]) * num_folds // shape[0] == np.arange(num_folds)[:, None]
    columns = _groups(shape[-1], num_folds, "neurons")
    return _along(rows, shape, 0) & _along(columns, shape, len(shape) - 1)
