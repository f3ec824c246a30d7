"""Quadratics through a function's values at points that stand for a standard normal.

Their terms are orthonormal under that normal: 1, each z_i, each (z_i² - 1) / √2 and each z_i z_j.
So the first coefficient is the function's mean, and the next ones are its mean slope.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

_LINE_NODES = 5  # in one dimension, where they cost little and see a skewed likelihood's tails
_RADIUS = math.sqrt(3)  # at which three points on a line match a normal's fourth moment


def num_terms(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def terms(points: np.ndarray, products: bool = True) -> np.ndarray:
    """The terms at ``(n, dim)`` points. Without ``products``, the z_i z_j are left out."""
    rows, columns = np.triu_indices(points.shape[1] if products else 0, 1)
    squares = (points**2 - 1) / math.sqrt(2)
    return np.column_stack(
        [np.ones(len(points)), points, squares, points[:, rows] * points[:, columns]]
    )


def hessian_entries(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of the Hessian: the number of its coefficient, and a factor on that."""
    number = np.diag(1 + dim + np.arange(dim))
    rows, columns = np.triu_indices(dim, 1)
    number[rows, columns] = number[columns, rows] = 1 + 2 * dim + np.arange(len(rows))
    return number, np.where(np.eye(dim, dtype=bool), math.sqrt(2), 1.0)


def hessian_of(coefficients: np.ndarray, dim: int) -> np.ndarray:
    """From coefficients along the last axis, with or without those of the products."""
    number, factor = hessian_entries(dim)
    known = number < coefficients.shape[-1]
    return coefficients[..., np.where(known, number, 0)] * factor * known


class Design(NamedTuple):
    """``projection`` takes values at the ``(n, dim)`` nodes to the coefficients of a quadratic."""

    nodes: np.ndarray
    projection: np.ndarray


def design_through(nodes: np.ndarray, products: bool = True) -> Design:
    return Design(nodes, np.linalg.pinv(terms(nodes, products)))


@functools.lru_cache(16)
def stencil(dim: int, products: bool = True) -> Design:
    """The fewest symmetric nodes that determine a quadratic. The first is the origin."""
    if dim == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_LINE_NODES)
        order = np.argsort(np.abs(nodes), kind="stable")
        nodes, weights = nodes[order, None], weights[order] / weights.sum()
        return Design(nodes, terms(nodes).T * weights)
    eye, (rows, columns) = np.eye(dim), np.triu_indices(dim if products else 0, 1)
    half = _RADIUS * np.concatenate([eye, (eye[rows] + eye[columns]) / math.sqrt(2)])
    return design_through(np.concatenate([np.zeros((1, dim)), half, -half]), products)
