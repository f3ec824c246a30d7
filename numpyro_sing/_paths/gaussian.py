"""Natural-gradient steps on a few Gaussians, from gradients at their nodes."""

from __future__ import annotations

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax import Numbers, has_tracers

_WIDENING = 4.0  # the most that a variance grows in one step, where the density is not concave
_BACK = 0.4  # the share of a failed step that is tried, and the least of any other
_NEGLIGIBLE = 1e-5  # nats; a step that promised less and failed was misled by rounding
_REACH = 2.0  # of a mean in one step, or its own size if that is more


class Gaussians(NamedTuple):
    """One for each of B groups."""

    mean: Numbers  # (B, k)
    root: Numbers  # (B, k, k), lower triangular

    def at(self, nodes: Numbers) -> Numbers:
        """Standard ``nodes``, ``(n, 1 or B, k)``, as ``(n, B, k)`` points."""
        return self.mean + (self.root * nodes[..., None, :]).sum(-1)

    def towards(self, other: Gaussians, share: Numbers) -> Gaussians:
        mean = self.mean + share[:, None] * (other.mean - self.mean)
        return Gaussians(mean, self.root + share[:, None, None] * (other.root - self.root))

    @property
    def entropy(self) -> Numbers:
        xp: ModuleType = jnp if has_tracers(self) else np
        logs = xp.log(xp.diagonal(self.root, axis1=1, axis2=2))
        return (logs + 0.5 * math.log(2 * math.pi * math.e)).sum(1)


def axis_nodes(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The fewest nodes that are exact for a cubic, and their weights."""
    return math.sqrt(dim) * np.concatenate([np.eye(dim), -np.eye(dim)]), np.full(2 * dim, 0.5 / dim)


def gaussian_step(
    old: Gaussians, nodes: Numbers, weights: ArrayLike, slopes: Numbers
) -> tuple[Gaussians, Numbers]:
    """A full step, within limits, and the rise of each group's bound that it promises.

    ``slopes`` are the log density's at ``old.at(nodes)``. The step is exact for a Gaussian one, and
    it stands still only where the bound under these nodes is level.
    """
    xp: ModuleType = jnp if has_tracers((old, slopes)) else np
    white, eye = xp.einsum("bij,nbi->nbj", old.root, slopes), np.eye(nodes.shape[1])
    lower = -xp.einsum("n,nbi,nj->bij", weights, white, nodes) * np.tri(len(eye))
    sizes, axes = xp.linalg.eigh(lower + xp.swapaxes(lower * (1 - eye), 1, 2))
    sizes = xp.maximum(sizes, 1 / _WIDENING)
    pull = xp.einsum("n,nbi,bij->bj", weights, white, axes)
    half = old.root @ axes / xp.sqrt(sizes[:, None])
    shift = xp.einsum("bij,bj->bi", half, pull / xp.sqrt(sizes))
    shift /= xp.maximum(xp.max(xp.abs(shift) / xp.maximum(xp.abs(old.mean), _REACH), 1), 1.0)[
        :, None
    ]
    triangle = xp.swapaxes(xp.linalg.qr(xp.swapaxes(half, 1, 2))[1], 1, 2)
    root = triangle * xp.sign(xp.diagonal(triangle, axis1=1, axis2=2))[:, None]
    return Gaussians(old.mean + shift, root), 0.5 * (
        pull**2 / sizes + sizes - 1 - xp.log(sizes)
    ).sum(1)


def _difference(old: Gaussians, new: Gaussians) -> Numbers:
    """In the standard deviations of ``old``, as one row for each group."""
    xp: ModuleType = jnp if has_tracers((old, new)) else np
    parts = xp.concatenate([(new.mean - old.mean)[..., None], new.root - old.root], 2)
    return (parts / xp.linalg.norm(old.root, axis=2, keepdims=True)).reshape(len(parts), -1)


class Ascent(NamedTuple):
    """The Gaussians to try next, the best so far, and their bounds."""

    trial: Gaussians
    best: Gaussians
    value: Numbers
    gain: Numbers  # promised by ``trial``; infinite after a step back that matters
    share: Numbers  # of the last full step that was taken
    step: Numbers  # that full step, flattened

    @classmethod
    def from_start(cls, start: Gaussians) -> Ascent:
        ones = np.ones(len(start.mean))
        return cls(start, start, -np.inf * ones, np.inf * ones, ones, 0 * _difference(start, start))

    def after(
        self,
        value: Numbers,
        nodes: Numbers,
        weights: ArrayLike,
        slopes: Numbers,
        noise: float | Numbers,
    ) -> Ascent:
        """Given the mean log density at the trial's nodes. A group that got worse steps back."""
        xp: ModuleType = jnp if has_tracers((self, value)) else np
        value = value + self.trial.entropy
        good = (value >= self.value - noise) & xp.isfinite(value + slopes.sum((0, 2)))

        def pick(new: PyTree, old: PyTree) -> Numbers:
            return xp.where(good.reshape(-1, *(1,) * (new.ndim - 1)), new, old)

        ahead, gain = gaussian_step(
            self.trial, nodes, weights, xp.where(good[:, None], slopes, 0.0)
        )
        # Full steps often swing about the optimum. Two in a row show by how much to shorten them.
        step = _difference(self.trial, ahead)
        swing = 1 - (step * self.step).sum(1) / ((self.step**2).sum(1) + 1e-300)
        share = xp.clip(self.share / xp.maximum(swing, 1e-3), _BACK, 1.0)
        forward = Ascent(self.trial.towards(ahead, share), self.trial, value, gain, share, step)
        back = self.best.towards(self.trial, _BACK + 0 * self.share)
        back = back._replace(
            root=back.root * xp.where(xp.isfinite(self.value), 1.0, 0.1)[:, None, None]
        )
        gain = xp.where(self.gain < _NEGLIGIBLE, self.gain, np.inf)
        return jax.tree.map(
            pick, forward, self._replace(trial=back, gain=gain, share=_BACK * self.share)
        )
