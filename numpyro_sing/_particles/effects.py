"""Where a filter's particles first put the random effects of each trial.

At each value of the hyperparameters, a trial's effects get a Gaussian. Their proposal is a mixture
that moves with that Gaussian, and has a share for a wide component that covers their prior.
Arrays of effects are ``(..., trials, k)``, on the unconstrained scale.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logit, logsumexp, softmax

from .._bound import Rule
from .quadratics import Design, design_through, hessian_of, terms

_WIDENING = 4.0  # the most that a variance grows in one step, where the density is not concave
_REACH = 2.0  # of a mean in one step, or its own size if that is more
_WALL = 5.0  # nats under the lowest other node, for one at which the model is not finite
_LOGISTIC = 0.58  # the scale at which a logistic density is nearest to a standard normal one
_WIDER = 0.75  # shared among the axes, as each wastes draws; it halves the noise with two
_PRIOR_SHARE = 1 / 16  # bounds the weights; a bank has at least one such member
_ROUNDS, _EM_STEPS = 3, 12  # of exploring, and of fitting a mixture to what was found
_UNEVEN = 0.25  # a squared coefficient of variation of the weights that a mixture can improve on
_RUNGS = 0.3, 0.2, 0.15, 0.25  # shares of a ladder, whose ends are needed most; the rest is wide
_LEAST_PRIOR = 1.5  # posterior variances; a rung that is narrower would leave tails uncovered
_DOUBT = 0.005  # the mass behind the standard normal to which a component's shape is shrunk


class Normals(NamedTuple):
    """``mean`` is ``(..., trials, k)``, and ``root`` the Cholesky factor of the covariance."""

    mean: np.ndarray
    root: np.ndarray

    def at(self, white: np.ndarray) -> np.ndarray:
        columns = (self.root[..., j] * white[..., j, None] for j in range(white.shape[-1]))
        return sum(columns, self.mean)

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """By substitution, which for so many tiny matrices is far faster than LAPACK."""
        offsets = points - self.mean
        for i in range(offsets.shape[-1]):
            for j in range(i):
                offsets[..., i] -= self.root[..., i, j] * offsets[..., j]
            offsets[..., i] /= self.root[..., i, i]
        return offsets

    @property
    def log_volume(self) -> np.ndarray:
        return np.log(np.einsum("...ii->...i", self.root)).sum(-1)


def least_bank(dim: int) -> int:
    """The mirrored nodes of a bank then determine a quadratic, with some to spare."""
    return 2 ** math.ceil(math.log2(max((dim + 1) * (dim + 2), 1 / _PRIOR_SHARE)))


@functools.lru_cache(8)
def bank_design(dim: int, bank: int) -> Design:
    return design_through(Rule("cubature", dim, bank).table()[0])


def _log_sum(logs: np.ndarray) -> np.ndarray:
    """Of the exponentials of finite numbers, along the first axis."""
    return (top := logs.max(0)) + np.log(np.exp(logs - top).sum(0))


def refitted(old: Normals, log_densities: np.ndarray) -> tuple[Normals, np.ndarray]:
    """From log densities at the ``bank_design`` of ``old``: the next normals, and the log of the
    density's integral. Both are exact for a Gaussian density."""
    dim, sound = old.mean.shape[-1], np.isfinite(log_densities)
    lowest = np.where(sound, log_densities, np.inf).min(0)
    values = np.where(sound, log_densities, np.where(sound.any(0), lowest, 0.0) - _WALL)
    nodes, projection = bank_design(dim, len(values))
    found = np.tensordot(values, projection, (0, 1))
    sizes, axes = np.linalg.eigh(-hessian_of(found, dim))
    sizes = np.maximum(sizes, 1 / _WIDENING)
    half, pull = old.root @ axes / np.sqrt(sizes)[..., None, :], found[..., 1 : dim + 1]
    pull = np.einsum("...i,...ij->...j", pull, axes) / np.sqrt(sizes)
    shift = np.einsum("...ij,...j->...i", half, pull)
    share = 1 / np.max(np.abs(shift) / np.maximum(np.abs(old.mean), _REACH), -1, initial=1.0)
    gain = (share - share**2 / 2) * np.sum(pull**2, -1)
    integral = found[..., 0] + gain + 0.5 * np.sum(sizes + np.log(2 * math.pi / sizes), -1)
    # The nodes weigh what the quadratic misses, which a skewed density adds to the integral.
    heights = 0.5 * np.sum(nodes**2, 1).reshape(-1, *(1,) * (values.ndim - 1))
    fitted = np.tensordot(terms(nodes), found, (1, -1))
    integral += _log_sum(values + heights) - _log_sum(fitted + heights)
    triangle = np.asarray(np.linalg.qr(half.swapaxes(-1, -2), mode="r")).swapaxes(-1, -2)
    root = triangle * np.sign(np.einsum("...ii->...i", triangle))[..., None, :]
    return (
        Normals(old.mean + share[..., None] * shift, root),
        np.where(sound.any(0), integral + old.log_volume, -np.inf),
    )


@functools.lru_cache(16)
def _lattice(count: int, dim: int) -> np.ndarray:
    """``count`` points of the unit cube, evenly spaced along every axis and well spread in all.

    Each axis in turn takes the step with the least worst-case error for a smooth periodic function,
    which weights are that fall to zero in both tails (Sloan and Reztsov's construction).
    """
    number = np.arange(count)
    candidates = np.outer(number[np.gcd(number, count) == 1], number) % count / count
    factors, error = 1 + (candidates**2 - candidates + 1 / 6), np.ones(count)
    axes: list[np.ndarray] = []
    for _ in range(dim):
        best = np.argmin(np.round(factors @ error, 9))
        error, axes = error * factors[best], [*axes, candidates[best]]
    return np.stack(axes, -1)


def _shifted(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Uniforms that form a randomly shifted lattice along the first and the last axis."""
    points = _lattice(shape[0], shape[-1])[:, None, None] + random.random(shape[1:])
    return np.clip(points - (points >= 1), 1e-12, 1 - 1e-12)


class Proposal(NamedTuple):
    """Logistic components, in the coordinates that make a trial's Gaussian standard; and a last
    one for the prior, in the effects' own, whose tails are those of a Student-t of two degrees."""

    shares: np.ndarray  # (components + 1, trials)
    means: np.ndarray  # (components, trials, k)
    roots: np.ndarray
    prior_centre: np.ndarray  # (trials, k)
    prior_scale: np.ndarray

    def widened(self) -> Proposal:
        """A lattice integrates the weights best if they fall smoothly to zero in the tails."""
        return self._replace(roots=self.roots * (1 + _WIDER / self.means.shape[-1]))

    def draw(self, around: Normals, count: int, random: np.random.Generator) -> np.ndarray:
        """``(count, lanes, trials, k)``, for ``(lanes, trials, k)`` normals and a whole bank."""
        *shape, dim = around.mean.shape
        # The prior's least share has a lattice of its own, so that it leaves no hole in the other.
        wide = round(count * _PRIOR_SHARE)
        rest, last = (_shifted((n, *shape, dim + 1), random) for n in (count - wide, wide))
        uniforms = np.concatenate([rest, last])[..., :-1]
        choices = np.concatenate([rest[..., -1] * (1 - _PRIOR_SHARE), np.ones((wide, *shape))])
        which = np.sum(choices > np.cumsum(self.shares, 0)[:-1, None, None], 0)
        own = np.minimum(which, len(self.means) - 1), np.arange(shape[-1])
        near = around.at(Normals(self.means[own], self.roots[own]).at(_LOGISTIC * logit(uniforms)))
        far = (2 * uniforms - 1) / np.sqrt(2 * uniforms * (1 - uniforms))
        far = self.prior_centre + self.prior_scale * far
        return np.where((which == len(self.means))[..., None], far, near)

    def log_parts(self, around: Normals, points: np.ndarray) -> np.ndarray:
        """Each component's share times its density, along a new first axis."""
        white, parts = around.whitened(points), []
        for own in map(Normals, self.means, self.roots):
            size = np.abs(own.whitened(white)) / _LOGISTIC
            each = size + 2 * np.log(1 + np.exp(-size)) + math.log(_LOGISTIC)
            parts.append(-np.einsum("...i->...", each) - (own.log_volume + around.log_volume))
        each = 1.5 * np.log(2 + ((points - self.prior_centre) / self.prior_scale) ** 2)
        parts.append(-np.einsum("...i->...", each) - np.log(self.prior_scale).sum(-1))
        return np.stack(parts) + np.log(self.shares)[:, None, None]

    def log_density(self, around: Normals, points: np.ndarray) -> np.ndarray:
        return _log_sum(self.log_parts(around, points))


def _concentric(
    widths: list[float], prior_share: float, prior: tuple[np.ndarray, np.ndarray]
) -> Proposal:
    trials, dim = prior[0].shape
    shares = np.append(np.full(len(widths), (1 - prior_share) / len(widths)), prior_share)
    roots = np.multiply.outer(widths, np.broadcast_to(np.eye(dim), (trials, dim, dim)))
    return Proposal(np.tile(shares[:, None], trials), 0 * roots[..., 0], roots, *prior)


def ladder(posterior: Normals, prior: np.ndarray) -> Proposal:
    """Components that widen by equal factors from each trial's ``posterior`` to its prior, of
    which ``(n, trials, k)`` draws are given. They cover the posterior of any part of the data."""
    white = posterior.whitened(prior)
    centre = white.mean(0)
    sizes, axes = np.linalg.eigh(
        np.einsum("nbi,nbj->bij", white - centre, white - centre) / len(white)
    )
    sizes = np.maximum(sizes, _LEAST_PRIOR)
    variances = sizes ** np.linspace(0, 1, len(_RUNGS))[:, None, None]
    means = axes @ ((variances - 1) / (sizes - 1) * (centre[:, None] @ axes)[:, 0])[..., None]
    roots = np.linalg.cholesky(axes * variances[..., None, :] @ axes.mT)
    shares = np.tile(np.append(_RUNGS, 1 - sum(_RUNGS))[:, None], len(centre))
    scale = np.maximum(prior.std(0), np.linalg.norm(posterior.root, axis=-1))
    return Proposal(shares, means[..., 0], roots, prior.mean(0), scale)


def _fitted(start: Proposal, around: Normals, points: np.ndarray, weights: np.ndarray) -> Proposal:
    """By EM. The later components begin at the weighty points furthest from the earlier ones."""
    white, trials = around.whitened(points)[:, 0], np.arange(points.shape[2])
    means, distance = start.means.copy(), np.sum(white**2, -1)
    for mean in means[1:]:
        mean[:] = white[np.argmax(weights[:, 0] * distance, 0), trials]
        distance = np.minimum(distance, np.sum((white - mean) ** 2, -1))
    found, eye = start._replace(means=means), np.eye(white.shape[-1])
    for _ in range(_EM_STEPS):
        owned = (softmax(found.log_parts(around, points), 0) * weights)[:, :, 0] + 1e-300
        shares = owned.sum(1)
        means = np.einsum("cnb,nbi->cbi", owned[:-1], white) / shares[:-1, :, None]
        offsets = white - means[:, None]
        scatter = np.einsum("cnbi,cnbj->cbij", owned[:-1, ..., None] * offsets, offsets)
        roots = np.linalg.cholesky((scatter + _DOUBT * eye) / (shares[:-1, :, None, None] + _DOUBT))
        found = found._replace(shares=shares, means=means, roots=roots)
    # What was found seldom may be found too seldom. And ``draw`` gives the prior its least share.
    shares = found.shares / found.shares.sum(0) + 2 * _PRIOR_SHARE
    return found._replace(shares=shares / shares.sum(0))


Densities = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def explore(
    around: Normals, densities: Densities, count: int, random: np.random.Generator
) -> Proposal:
    """Look for the tails and the other modes of each trial's posterior, far into its prior.

    ``around`` has one lane. ``densities`` gives the log posterior and the log prior of ``count``
    points, up to constants.
    """
    centre, spread = around.mean[0], np.linalg.norm(around.root[0], axis=-1)
    prior = centre, np.maximum(3 * spread + centre.std(0), 1.0)
    rounds: list[tuple[Proposal, np.ndarray, np.ndarray, np.ndarray]] = []
    for _ in range(_ROUNDS):
        proposal = _concentric([1.0, 2.5], 0.5, prior)
        drawn = proposal.draw(around, count, random)
        rounds.append((proposal, drawn, *densities(drawn)))
        points, posterior, priors = (np.concatenate([own[i] for own in rounds]) for i in (1, 2, 3))
        proposed = logsumexp([own[0].log_density(around, points) for own in rounds], 0)
        weights = softmax(0.5 * (np.nan_to_num(priors, nan=-np.inf) - proposed), 0)[..., None]
        centre = np.sum(weights * points, (0, 1))
        prior = centre, np.maximum(np.sum(weights * np.abs(points - centre), (0, 1)), spread)

    plain = _concentric([1.0], _PRIOR_SHARE, prior)
    logs = np.where(np.isfinite(posterior), posterior, -np.inf)  # far out, it may overflow
    logs = logs - logsumexp(logs - proposed, 0)

    def unevenness(proposal: Proposal) -> np.ndarray:
        terms = 2 * logs - proposed - proposal.log_density(around, points)
        return count * np.exp(logsumexp(terms, (0, 1))) - 1

    if not (uneven := unevenness(plain) > _UNEVEN).any():
        return plain.widened()
    plain = _concentric([1.0] * 3, _PRIOR_SHARE, prior)
    mixed = _fitted(plain, around, points, np.nan_to_num(np.exp(logs - proposed)))
    uneven &= unevenness(mixed) < unevenness(plain)
    chosen = (
        np.where(uneven.reshape(-1, *(1,) * (a.ndim - 2)), a, b)
        for a, b in zip(mixed[:3], plain, strict=False)
    )
    return Proposal(*chosen, *prior).widened()  # type: ignore[call-arg]
