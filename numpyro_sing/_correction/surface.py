"""A regression of noisy estimates of the log density on a surrogate plus a quadratic."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._hyper import Tilt
from .._particles import hessian_of, num_terms, terms
from .density import Frame
from .mixture import normal_draws

_ALL_PRODUCTS = 12  # coordinates; with more, the quadratic bends along each axis alone
_LEAST_POINTS = 32
_OUTLIER = 4.0  # usual residuals; a far point's linearisation may have found another optimum
_MISLEADING = 6.0  # variances of a point, by which chance seldom makes the worse fit the better
_POINTS_A_TERM, _CHANCE = 3, 0.01  # to test for cubic terms, and the level of that test
_REACH = 2.0  # of the quadratic past the usual point, in units of the points' spread


def least_points(dim: int, products: bool = True) -> int:
    """Mirrored pairs tell the even terms once, so there are three points for each term."""
    count = num_terms(dim) if products and dim <= _ALL_PRODUCTS else 2 * dim + 1
    return _LEAST_POINTS * math.ceil(3 * count / _LEAST_POINTS)


def design(count: int, dim: int, random: np.random.Generator) -> np.ndarray:
    """Mirrored normal points with exactly unit covariance."""
    left, _, right = np.linalg.svd(normal_draws(count // 2, dim, random), full_matrices=False)
    return math.sqrt(count // 2) * np.concatenate([left @ right, -left @ right])


class Surface(NamedTuple):
    tilt: Tilt
    residual: float  # the standard deviation of a point about it
    freedom: int
    skew: float  # the part of that deviation which cubic terms explain, beyond what chance would

    @property
    def error(self) -> float:
        """The standard error of each coefficient, of terms that have unit variance."""
        return self.residual / math.sqrt(self.freedom)

    def is_clearly_better_than(self, other: Surface) -> bool:
        """A quadratic alone can be: where a path has several modes, the surrogate jumps."""
        return self.freedom * (other.residual**2 / self.residual**2 - 1) > _MISLEADING


def _skew(z: np.ndarray, features: np.ndarray, misses: np.ndarray) -> float:
    """A bent ridge shows in a few cubic terms long before it raises the residual over the noise.

    The ``features`` and ``misses`` are weighted, so that the first feature is the weight.
    """
    count = math.comb(z.shape[1] + 2, 3)
    if len(z) < _POINTS_A_TERM * (count + features.shape[1]):
        return 0.0
    axes = np.array(list(itertools.combinations_with_replacement(range(z.shape[1]), 3)))
    features = np.column_stack([features, z[:, axes].prod(-1) * features[:, :1]])
    left = np.sum((misses - features @ np.linalg.lstsq(features, misses)[0]) ** 2)
    chance = stats.chi2.isf(_CHANCE, count) * left / (len(z) - features.shape[1])
    return math.sqrt(max(misses @ misses - left - chance, 0.0) / len(z))


def regress(frame: Frame, z: np.ndarray, gaps: np.ndarray, products: bool = True) -> Surface:
    """Through the ``gaps`` between estimates and surrogate at ``frame.at(z)``.

    Without ``products`` it bends along each axis alone. Mirrored points keep its slope right.
    """
    dim = z.shape[1]
    features, weights = terms(z, products and dim <= _ALL_PRODUCTS), np.ones(len(z))
    for _ in range(3):  # Huber's weights
        found = np.linalg.lstsq(features * weights[:, None] ** 0.5, gaps * weights**0.5)[0]
        misses = np.abs(gaps - features @ found)
        weights = np.minimum(1.0, _OUTLIER * (np.median(misses) + 1e-9) / (misses + 1e-300))
    freedom = max(len(z) - len(found), 1)
    residual, bends = math.sqrt(np.sum(weights * misses**2) / freedom), found[dim + 1 :]
    # James and Stein's shrinkage: the surrogate often bends rightly, and noise is all that is left.
    noise = max(len(bends) - 2, 0) * residual**2 / freedom
    shrunk = np.append(found[: dim + 1], bends * max(1 - noise / (bends @ bends + 1e-300), 0.0))
    bend = hessian_of(shrunk, dim)
    level, radius = found[0] - np.trace(bend) / 2, math.sqrt(dim) + _REACH
    tilt = Tilt(frame.centre, frame.whiten, radius, level, found[1 : dim + 1], bend)
    skew = _skew(z, features * weights[:, None] ** 0.5, (gaps - features @ found) * weights**0.5)
    return Surface(tilt, residual, freedom, skew)
