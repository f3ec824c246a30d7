"""Centring a frame on a smooth log density that is known by its values alone.

The ``param`` coordinates go to the peak of their marginal likelihood, and the sampled ones to their
mean there. A frame's columns for the former also move the latter as their mean would.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._hyper import NEWTON_LIMIT
from .._particles import hessian_of, stencil
from .density import Frame
from .importance import tempered
from .mixture import STRATUM, weighted_moments
from .surface import design

Smooth = Callable[[np.ndarray], np.ndarray]

_STEPS = 6
_DIFFERENCE = 0.1  # standard errors
_ARRIVED = 0.15  # a Newton step of so many standard errors lands within a tenth of that
_MOST_CHANGE = 4.0  # of the curvature that a step or a frame trusts
# Towards a variance of zero the likelihood is flat, and a search would follow its noise for ever.
# So a frame spans at most this share of a reach, and a slope under so many nats is let be there.
_WIDEST, _LEVEL = 0.9, 0.15
_WIDER = 1.2  # the nodes of the sampled coordinates than their posterior, to reach a skewed tail
_AXES_A_STRATUM = 4  # sampled coordinates for each set of nodes


class Summit(NamedTuple):
    frame: Frame
    information: np.ndarray  # of the ``param`` coordinates


def frame_from(
    position: np.ndarray, curvature: np.ndarray, sampled: np.ndarray, reach: np.ndarray
) -> Frame:
    """Its columns are cut short along directions that are flat for ``reach`` or further."""
    order, root = np.argsort(sampled, kind="stable"), np.zeros_like(curvature)
    precision = (curvature + np.diag((2 / reach) ** 2))[np.ix_(order[::-1], order[::-1])]
    root[np.ix_(order[::-1], order[::-1])] = np.linalg.inv(np.linalg.cholesky(precision)).T
    return Frame(position, root)


def num_nodes(sampled: np.ndarray) -> int:
    return STRATUM * (1 + math.ceil(sampled.sum() / _AXES_A_STRATUM)) if sampled.any() else 1


def _changed(frame: Frame, own: np.ndarray, shift: np.ndarray, turn: np.ndarray) -> Frame:
    root = frame.root.copy()
    root[:, own] = root[:, own] @ turn
    return Frame(frame.centre + frame.root[:, own] @ shift, root)


def _at_the_mean(smooth: Smooth, frame: Frame, sampled: np.ndarray, nodes: np.ndarray) -> Frame:
    for _ in range(_STEPS):
        logs = smooth(Frame(frame.centre, frame.root[:, sampled]).at(nodes))
        weights, far = tempered(logs + 0.5 * np.sum((nodes / _WIDER) ** 2, 1), len(nodes) / 3)
        mean, covariance = weighted_moments(nodes, weights)
        doubt = min(1.0, 3 * len(mean) * np.sum(weights**2))
        covariance += doubt * (np.eye(len(mean)) - covariance)
        frame = _changed(frame, sampled, mean, np.linalg.cholesky(covariance))
        if not far:
            break
    return frame


def _at_the_peak(
    smooth: Smooth,
    frame: Frame,
    sampled: np.ndarray,
    nodes: np.ndarray,
    trust: float,
    reach: np.ndarray,
    products: bool,
) -> Summit:
    """Newton's method on differences, with the same ``nodes`` for the integral at every point."""
    own, dim = ~sampled, int(np.sum(~sampled))
    points, projection = stencil(dim, products and dim <= NEWTON_LIMIT)
    offsets, heights = nodes @ frame.root[:, sampled].T, 0.5 * np.sum((nodes / _WIDER) ** 2, 1)
    here, step, best, curvature = np.zeros(dim), np.zeros(dim), -np.inf, np.eye(dim)

    def least(axes: np.ndarray) -> np.ndarray:
        """The curvature under which each of these axes is flat."""
        return np.sum((frame.root[:, own] @ axes / (_WIDEST * reach[:, None]))[own] ** 2, 0)

    for _ in range(_STEPS):
        centres = Frame(frame.centre, frame.root[:, own]).at(here + step + _DIFFERENCE * points)
        logs = smooth((centres[:, None] + offsets).reshape(-1, len(own))).reshape(len(points), -1)
        values = logsumexp(logs + heights, 1)
        if not (np.isfinite(values).all() and values[0] > best):
            step /= 3
            continue
        here, best, found = here + step, values[0], projection @ (values - values[0])
        curvature = -hessian_of(found, dim) / _DIFFERENCE**2
        sizes, axes = np.linalg.eigh(curvature)
        slopes = found[1 : dim + 1] / _DIFFERENCE @ axes
        level = (sizes < least(axes)) & (np.abs(slopes) < _LEVEL)
        step = axes @ np.where(level, 0.0, slopes / np.maximum(sizes, 1 / _MOST_CHANGE))
        step = (here + step) * min(1.0, trust / (np.linalg.norm(here + step) + 1e-300)) - here
        if np.linalg.norm(step) < _ARRIVED:
            here = here + step
            break
    sizes, axes = np.linalg.eigh(curvature)
    sizes = np.maximum(sizes, least(axes))
    whiten = np.linalg.inv(frame.root[np.ix_(own, own)])
    turn = axes / np.sqrt(np.clip(sizes, 1 / _MOST_CHANGE, _MOST_CHANGE)) @ axes.T
    return Summit(_changed(frame, own, here, turn), whiten.T @ curvature @ whiten)


def find_summit(
    smooth: Smooth,
    frame: Frame,
    sampled: np.ndarray,
    trust: float,
    reach: np.ndarray,
    random: np.random.Generator,
    products: bool,
) -> Summit:
    """The ``param`` coordinates move by at most ``trust`` of the frame's units.

    Without ``products``, the curvature is measured along the frame's axes alone.
    """
    nodes = np.zeros((1, 0))
    if sampled.any():
        nodes = _WIDER * design(num_nodes(sampled), int(sampled.sum()), random)
        frame = _at_the_mean(smooth, frame, sampled, nodes)
    if sampled.all():
        return Summit(frame, np.zeros((0, 0)))
    return _at_the_peak(smooth, frame, sampled, nodes, trust, reach, products)
