"""The posterior of the sampled hyperparameters, given a log density for them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from .._bound import Chains, Rule
from .._hyper import Collapsed, Point
from .._jax import new_key
from .._model import per_coordinate
from .._paths import Gaussians
from .density import Frame
from .importance import ESS_TARGET, Weighted, importance_sample, smooth, weigh
from .mixture import fit_mixture
from .nuts import sample_bound
from .surface import design, least_points, regress

METHODS = ("importance", "mcmc", "gaussian")
IMPORTANCE_LIMIT = 50  # sampled coordinates
_TOLERANCE, _CENTRE_TOLERANCE = 5e-3, 1e-7  # nats, for the chains at a draw and at the mean
_LEAST_ESS = 100  # of MCMC's draws, at which a mean is known to a tenth of a standard deviation
_WIDEST = 100  # reaches, to which a flat direction's standard deviation is cut
_TILT_ROUNDS = 4  # sets of points through which the bound is tilted

LogDensity = Callable[[np.ndarray], np.ndarray]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior:
    """Weighted draws of the sampled hyperparameters, and a Gaussian with their moments.

    All are in unconstrained coordinates. ``centre`` includes the ``param`` sites, and ``chains``
    are the optimal ones there.
    """

    centre: Array
    scale_tril: Array
    draws: Array
    weights: Array
    chains: Chains
    elbo: Array
    k_hat: Array
    ess: Array
    effects: Gaussians | None
    method: str = dataclasses.field(metadata={"static": True})


class Target(NamedTuple):
    """What is to be sampled. The bound has gradients, and the same shape or nearly."""

    log_density: LogDensity  # of (n, d) positions
    noise: float  # the standard deviation of its values
    bound: LogDensity | None  # ``None`` if that is the density
    collapsed: Collapsed
    mode: Point  # of the bound
    frame: Frame  # whose columns move the sampled coordinates alone

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.log_density(self.frame.at(z))


class Sampling(NamedTuple):
    """Weighted draws in the coordinates of a target's frame, and what went wrong with them."""

    method: str
    found: Weighted
    ess: float
    mean: np.ndarray
    covariance: np.ndarray
    failure: str | None


def sampling_frame(collapsed: Collapsed, mode: Point, curvature: np.ndarray) -> Frame:
    """From minus the Hessian in the sampled coordinates."""
    free, unit = per_coordinate(collapsed.problem.structure, "sampled"), np.sqrt(np.diag(curvature))
    sizes, turn = np.linalg.eigh(curvature / np.outer(unit, unit))
    root = np.zeros((len(free), len(sizes)))
    root[free] = turn / np.sqrt(np.maximum(sizes, 1e-12)) / unit[:, None]
    widest = _WIDEST * collapsed.reach(mode.position)[:, None]
    return Frame(np.asarray(mode.position), root / np.max(np.abs(root) / widest, 0, initial=1.0))


def _shrunk(covariance: np.ndarray, ess: float) -> np.ndarray:
    """Towards the identity, as far as so few draws leave it in doubt."""
    eye = np.eye(len(covariance))
    return eye + ess / (ess + 3 * len(eye)) * (covariance - eye)


def _tilted(target: Target, guess: Weighted | None, random: np.random.Generator) -> Collapsed:
    """The bound, with a quadratic added that brings it near the density."""
    if target.bound is None:
        return target.collapsed
    frame, dim = target.frame, target.frame.root.shape[1]
    if guess is not None:
        mean, covariance = guess.moments()
        frame = Frame(
            frame.at(mean), frame.root @ np.linalg.cholesky(_shrunk(covariance, guess.ess))
        )
    z = design(_TILT_ROUNDS * least_points(dim), dim, random)
    with np.errstate(invalid="ignore"):
        finite = np.isfinite(gaps := target.log_density(frame.at(z)) - target.bound(frame.at(z)))
    if finite.sum() < least_points(dim):
        return target.collapsed
    return dataclasses.replace(target.collapsed, tilt=regress(frame, z[finite], gaps[finite]).tilt)


def _by_importance(target: Target, random: np.random.Generator) -> Sampling:
    found = importance_sample(target.at, target.frame.root.shape[1], random, target.noise)
    sound = found.reliable and found.ess >= 0.5 * ESS_TARGET
    failure = None if sound else f'{_weights(found)} Use posterior="mcmc".'
    return Sampling("importance", found, found.ess, *found.moments(), failure)


def _by_mcmc(target: Target, guess: Weighted | None, random: np.random.Generator) -> Sampling:
    """NUTS on the tilted bound. The density then weighs its draws, in its last call."""
    tilted, dim = _tilted(target, guess, random), target.frame.root.shape[1]
    covariance = np.eye(dim) if guess is None else _shrunk(guess.moments()[1], guess.ess)
    inputs = tilted, target.mode.solution.chains, (*target.frame, covariance), new_key(random)
    draws, divergences = sample_bound(*inputs, adapt=dim <= IMPORTANCE_LIMIT)
    ess, r_hat = effective_sample_size(draws[None]).min(), split_gelman_rubin(draws[None]).max()
    failure = None
    if not (ess >= _LEAST_ESS and r_hat < 1.05 and divergences <= 10):
        failure = (
            f"MCMC on the collapsed bound mixed poorly (effective sample size {ess:.0f}, R-hat "
            f"{r_hat:.2f}, {divergences} divergences). Use firmer priors or another "
            "parameterisation, or run NUTS for longer on marginalize(model)."
        )
    weights = np.full(len(draws), 1 / len(draws))
    proposal = fit_mixture(draws, weights, random)
    more = proposal.draw(512, random)
    integral = weigh(more, target.at(more) - proposal.log_density(more), [len(more)])
    if target.bound is not None:
        positions = target.frame.at(draws)
        sampled = target.bound(positions) + (
            0.0 if tilted.tilt is None else tilted.tilt(positions)[0]
        )
        weighted = Weighted(draws, *smooth(target.at(draws) - np.asarray(sampled)))
        weights, ess = weighted.weights, ess * weighted.ess / len(draws)
        if not weighted.reliable or ess < _LEAST_ESS:
            failure = failure or f"{_weights(weighted)} Use firmer priors, or NUTS on the model."
    found = Weighted(
        draws,
        weights,
        math.nan,
        integral.evidence,
        integral.error if integral.reliable else math.nan,
    )
    return Sampling("mcmc", found, float(ess), *found.moments(), failure)


def _by_gaussian(target: Target, random: np.random.Generator) -> Sampling:
    """Fit a shift, and a scale along each axis, by natural gradients of their ELBO."""
    tilted, frame, dim = _tilted(target, None, random), target.frame, target.frame.root.shape[1]
    mean, precision = np.zeros(dim), np.ones(dim)
    for rate in (0.5, 0.5, 0.5, 0.5, 0.5, 0.4, 0.3, 0.2):
        noise = random.choice([-1.0, 1.0], (16, dim))
        noise = np.concatenate([noise, -noise])
        positions = frame.at(mean + noise / np.sqrt(precision))
        points = (tilted.at(own, target.mode.solution.chains, 1e-5) for own in positions)
        slopes = np.array([point.gradient for point in points]) @ frame.root / np.sqrt(precision)
        if not np.isfinite(slopes).all():
            precision *= 4
            continue
        ratio = np.clip(-np.mean(slopes * noise, 0), 0.25, 100.0)
        mean += rate * np.clip(slopes.mean(0) / np.maximum(ratio, 1), -1, 1) / np.sqrt(precision)
        precision *= ratio**rate
    normal = random.standard_normal((256, dim))
    draws = mean + normal / np.sqrt(precision)
    proposal = 0.5 * np.sum(np.log(precision / (2 * math.pi)) - normal**2, 1)
    found, failure = weigh(draws, target.at(draws) - proposal, [256]), None
    if not found.reliable:
        found = found._replace(error=math.nan)
        failure = (
            f"{_weights(found)} The draws are of a Gaussian fitted to the posterior. Their means "
            'may be wrong, and they may be too narrow or miss its skew. Use posterior="mcmc" for '
            "exact ones."
        )
    return Sampling("gaussian", found, found.ess, mean, np.diag(1 / precision), failure)


def _improper_sites(collapsed: Collapsed, mode: Point, root: np.ndarray) -> list[str]:
    """Sites with flat priors along which the density does not fall."""
    structure = collapsed.problem.structure
    free, names = per_coordinate(structure, "sampled"), per_coordinate(structure, "name")
    position, covariance = np.asarray(mode.position), (root @ root.T)[np.ix_(free, free)]
    found = set()
    for i in np.flatnonzero(per_coordinate(structure, "improper")[free]):
        ridge = np.zeros(len(free))
        ridge[free] = covariance[i] / np.sqrt(covariance[i, i])
        ridge *= min(30.0, 5 / np.max(np.abs(ridge) / collapsed.reach(position)))
        far = (position + sign * ridge for sign in (-1, 1))
        values = [collapsed.at(p, mode.solution.chains, 1e-4, gradient=False).value for p in far]
        bounded = per_coordinate(structure, "bounded")[free][i]
        moved = abs(ridge[free][i]) / np.sqrt(covariance[i, i])
        if any(mode.value - value < min(2.0, 0.02 * moved**2) for value in values) or (
            bounded and covariance[i, i] > 100
        ):
            found.add(str(names[free][i]))
    return sorted(found)


def sample(target: Target, method: str | None, random: np.random.Generator) -> Sampling:
    """``method`` is that of ``SING(posterior=...)``."""
    if improper := _improper_sites(target.collapsed, target.mode, target.frame.root):
        return _by_gaussian(target, random)._replace(
            failure=f"The posterior of {', '.join(map(repr, improper))} looks improper: the "
            "density does not fall away from its peak. Give it a proper prior, or remove what is "
            "redundant."
        )
    few = target.frame.root.shape[1] <= IMPORTANCE_LIMIT
    if method == "gaussian" or not (method or few):
        return _by_gaussian(target, random)
    if method == "mcmc":
        return _by_mcmc(target, None, random)
    first = _by_importance(target, random)
    if method or first.failure is None:
        return first
    second = _by_mcmc(target, first.found, random)
    return second if second.failure is None or second.ess >= first.ess else first


def posterior_of(target: Target, sampling: Sampling) -> tuple[Posterior, Point, float]:
    """Also the bound's optimum at the posterior mean, and the log evidence."""
    frame, collapsed, mode, found = target.frame, target.collapsed, target.mode, sampling.found
    free, dim = per_coordinate(collapsed.problem.structure, "sampled"), len(sampling.mean)
    root = np.linalg.cholesky(sampling.covariance + 1e-9 * np.eye(dim))
    triangle = np.linalg.qr((frame.root[free] @ root).T)[1].T
    triangle *= np.sign(np.diag(triangle))
    centre = collapsed.at(
        frame.at(sampling.mean), mode.solution.chains, _CENTRE_TOLERANCE, gradient=False
    )
    centre = centre if np.isfinite(centre.value) else mode

    nodes, weights = Rule.for_few_evaluations(dim).table()
    near = collapsed.from_point(centre)
    positions = frame.at(sampling.mean + nodes @ root.T)
    bounds = np.array(
        [
            near.at(own, centre.solution.chains, _TOLERANCE, gradient=False).value
            for own in positions
        ]
    )
    bounds = np.where(np.isfinite(bounds), bounds + 0.5 * np.sum(nodes**2, 1), centre.value)
    elbo = weights @ bounds + np.log(np.diag(triangle)).sum() + 0.5 * dim * math.log(2 * math.pi)

    kept = 0 if sampling.method == "gaussian" else None
    draws = frame.at(found.draws[:kept])[:, free], found.weights[:kept]
    figures = (np.float64(figure) for figure in (elbo, found.k_hat, sampling.ess))
    fields = jax.device_put((centre.position, triangle, *draws, centre.solution.chains, *figures))
    evidence = found.evidence + float(np.linalg.slogdet(frame.root[free])[1])
    posterior = Posterior(*fields, effects=centre.solution.effects, method=sampling.method)  # type: ignore[misc]
    return posterior, centre, evidence if np.isfinite(evidence) else float(elbo)


def _weights(found: Weighted) -> str:
    return (
        f"The importance weights of the hyperparameters are poor (k-hat {found.k_hat:.2f}, "
        f"effective sample size {found.ess:.0f} of {len(found.draws)})."
    )
