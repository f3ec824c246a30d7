"""The posterior of the sampled hyperparameters, from the collapsed bound."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from .._bound import Chains
from .._jax import new_key, side_by_side
from .._model import per_coordinate
from .._paths import Gaussians
from .._warnings import ApproximationWarning, warn
from .collapsed import TIGHT, Collapsed, Point
from .exact import Exact
from .importance import ESS_TARGET, Weighted, importance_sample, smooth, weigh
from .mixture import fit_mixture, normal_draws
from .nuts import sample_bound
from .stand_in import StandIn

METHODS = ("importance", "mcmc", "gaussian")
IMPORTANCE_LIMIT = 50  # sampled coordinates
DRAW_TOLERANCE = 5e-3  # nats
_COSTLY = 500  # grid points, past which a polynomial stands in for the density where it can
_QUIET = 0.35  # a noise of the estimates up to which their logs' bias is level enough for that
_LEAST_ESS = 100  # of MCMC's draws, at which a mean is known to a tenth of a standard deviation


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


class _Whitened:
    """The log density of the sampled coordinates, in units that make it near standard normal.

    ``values`` are those of ``exact``, if there is one. All else is of ``collapsed``.
    """

    def __init__(
        self,
        collapsed: Collapsed,
        mode: Point,
        axes: np.ndarray,
        tick: Callable[[], None],
        exact: Exact | None,
        noise: float = 0.0,
    ) -> None:
        self.collapsed, self.chains, self.tick = (
            collapsed.from_point(mode),
            mode.solution.chains,
            tick,
        )
        self.exact = exact and exact.from_point(mode)
        self.free = per_coordinate(collapsed.problem.structure, "sampled")
        self.origin, self.axes = np.asarray(mode.position), np.zeros((len(self.free), len(axes)))
        self.axes[self.free] = axes
        structure = collapsed.problem.structure
        costly = structure.points > _COSTLY or structure.effects or collapsed.problem.layout.slack
        self.alone = structure.mesh is not None or bool(structure.effects)
        self.smooth_values = StandIn(self._bounds, len(axes)) if costly else self._bounds
        self.values: Any = self.smooth_values if exact is None else self._estimates
        if exact is not None and costly and noise <= _QUIET:
            self.values = StandIn(self._estimates, len(axes), noise)

    def at(self, draw: Any, tolerance: float = DRAW_TOLERANCE, gradient: bool = False) -> Point:
        return self.collapsed.at(
            self.origin + self.axes @ draw, self.chains, tolerance, gradient=gradient
        )

    def _bound(self, draw: np.ndarray) -> float:
        self.tick()
        return self.at(draw).value

    def _bounds(self, draws: np.ndarray) -> np.ndarray:
        calls = (partial(self._bound, draw) for draw in draws)
        values = np.array(side_by_side(calls, alone=self.alone, new=False))
        return np.where(np.isfinite(values), values, -np.inf)

    def _estimates(self, draws: np.ndarray) -> np.ndarray:
        assert self.exact is not None
        values = self.exact.at(self.origin + draws @ self.axes.T, self.chains)[1]
        return np.where(np.isfinite(values), values, -np.inf)


def _by_mcmc(
    density: _Whitened, guess: Weighted | None, random: np.random.Generator
) -> tuple[Weighted, float, str | None]:
    dim = density.axes.shape[1]

    covariance = np.eye(dim)
    if guess is not None:
        covariance += guess.ess / (guess.ess + 3 * dim) * (guess.moments()[1] - covariance)
    frame = density.origin, density.axes, covariance
    draws, divergences = sample_bound(
        density.collapsed, density.chains, frame, new_key(random), adapt=dim <= IMPORTANCE_LIMIT
    )
    ess, r_hat = effective_sample_size(draws[None]).min(), split_gelman_rubin(draws[None]).max()
    trouble = None
    if not (ess >= _LEAST_ESS and r_hat < 1.05 and divergences <= 10):
        trouble = (
            f"MCMC on the collapsed bound mixed poorly (effective sample size {ess:.0f}, R-hat "
            f"{r_hat:.2f}, {divergences} divergences). Use firmer priors or another "
            "parameterisation, or run NUTS for longer on marginalize(model)."
        )
    found = Weighted(draws, np.full(len(draws), 1 / len(draws)), math.nan)
    if density.exact is not None:
        weighted = Weighted(draws, *smooth(density.values(draws) - density.smooth_values(draws)))
        found, ess = found._replace(weights=weighted.weights), ess * weighted.ess / len(draws)
        if not weighted.reliable or ess < _LEAST_ESS:
            trouble = trouble or f"{_weights(weighted)} Use firmer priors, or NUTS on the model."
    proposal = fit_mixture(draws, found.weights, random)
    more = proposal.draw(512, random)
    integral = weigh(more, density.values(more) - proposal.log_density(more), [len(more)])
    error = integral.error if integral.reliable else math.nan
    return found._replace(evidence=integral.evidence, error=error), float(ess), trouble


def _by_gaussian(
    density: _Whitened, random: np.random.Generator
) -> tuple[Weighted, np.ndarray, np.ndarray]:
    """Fit a shift, and a scale along each axis, by natural gradients of their ELBO."""
    dim = density.axes.shape[1]
    mean, precision = np.zeros(dim), np.ones(dim)
    for rate in (0.5, 0.5, 0.5, 0.5, 0.5, 0.4, 0.3, 0.2):
        noise = random.choice([-1.0, 1.0], (16, dim))
        noise = np.concatenate([noise, -noise])
        points = (density.at(mean + row / np.sqrt(precision), 1e-5, True) for row in noise)
        slopes = np.array([point.gradient for point in points]) @ density.axes / np.sqrt(precision)
        density.tick()
        if not np.isfinite(slopes).all():
            precision *= 4
            continue
        ratio = np.clip(-np.mean(slopes * noise, 0), 0.25, 100.0)
        mean += rate * np.clip(slopes.mean(0) / np.maximum(ratio, 1), -1, 1) / np.sqrt(precision)
        precision *= ratio**rate
    normal = random.standard_normal((256, dim))
    draws = mean + normal / np.sqrt(precision)
    proposal = 0.5 * np.sum(np.log(precision / (2 * math.pi)) - normal**2, 1)
    return weigh(draws, density.values(draws) - proposal, [256]), mean, np.diag(1 / precision)


def _improper_sites(collapsed: Collapsed, mode: Point, curvature: np.ndarray) -> list[str]:
    """Sites with flat priors along which the density does not fall."""
    structure = collapsed.problem.structure
    free, names = per_coordinate(structure, "sampled"), per_coordinate(structure, "name")
    position, covariance = np.asarray(mode.position), np.linalg.inv(curvature)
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


def infer_posterior(
    collapsed: Collapsed,
    mode: Point,
    curvature: np.ndarray,
    method: str | None,
    random: np.random.Generator,
    tick: Callable[[], None],
    exact: Exact | None = None,
    noise: float = 0.0,
) -> tuple[Posterior, float, float]:
    """The posterior, the log evidence, and its error, which is NaN if the weights are poor.

    ``curvature`` is minus the Hessian at ``mode`` in the sampled coordinates. With ``exact``, whose
    estimates have this ``noise``, ``collapsed`` only proposes.
    """
    dim = len(curvature)
    unit = np.sqrt(np.diag(curvature))
    sizes, turn = np.linalg.eigh(curvature / np.outer(unit, unit))
    axes = turn / np.sqrt(np.maximum(sizes, 1e-12)) / unit[:, None]
    free = per_coordinate(collapsed.problem.structure, "sampled")
    axes /= np.maximum(
        1.0, np.max(np.abs(axes) / (100 * collapsed.reach(mode.position)[free, None]), 0)
    )
    density = _Whitened(collapsed, mode, axes, tick, exact, noise)
    chosen = method or ("importance" if dim <= IMPORTANCE_LIMIT else "gaussian")

    trouble, found = None, None
    if improper := _improper_sites(collapsed, mode, curvature):
        chosen = "gaussian"
        trouble = (
            f"The posterior of {', '.join(map(repr, improper))} looks improper: the density does "
            "not fall away from its peak. Give it a proper prior, or remove what is redundant."
        )
    if chosen == "importance":
        found = importance_sample(density.values, dim, random, noise)
        ess = found.ess
        if not (found.reliable and ess >= 0.5 * ESS_TARGET):
            chosen = "mcmc" if method is None else chosen
            trouble = f'{_weights(found)} Use posterior="mcmc".'
    if chosen == "mcmc":
        found, ess, trouble = _by_mcmc(density, found, random)
    if chosen == "gaussian":
        found, mean, covariance = _by_gaussian(density, random)
        ess = found.ess
        if not found.reliable and trouble is None:
            trouble = (
                f"{_weights(found)} The draws are of a Gaussian fitted to the posterior. Their "
                "means may be wrong, and they may be too narrow or miss its skew. Use "
                'posterior="mcmc" for exact ones.'
            )
        error = found.error if found.reliable else math.nan
        found = found._replace(draws=np.zeros((0, dim)), weights=np.zeros(0), error=error)
    else:
        assert found is not None
        mean, covariance = found.moments()
        covariance += 1e-9 * np.eye(dim)
    assert found is not None
    if trouble is not None:
        warn(trouble, ApproximationWarning)

    root = np.linalg.cholesky(covariance)
    triangle = np.linalg.qr((axes @ root).T)[1].T
    triangle *= np.sign(np.diag(triangle))
    normal, bound = normal_draws(64, dim, random), dataclasses.replace(collapsed, tilt=None)
    same = collapsed.tilt is None and exact is None
    values = (density if same else _Whitened(bound, mode, axes, tick, None)).values(
        mean + normal @ root.T
    )
    values += 0.5 * np.sum(normal**2, 1)
    elbo = values[np.isfinite(values)].mean() if np.isfinite(values).any() else mode.value
    elbo += np.log(np.diag(triangle)).sum() + 0.5 * dim * math.log(2 * math.pi)
    centre = density.at(mean, TIGHT)
    centre = centre if np.isfinite(centre.value) else mode
    draws = density.origin[free] + found.draws @ axes.T
    arrays = (centre.position, triangle, draws, found.weights, centre.solution.chains)
    figures = tuple(np.float64(figure) for figure in (elbo, found.k_hat, ess))
    fields: Any = (*jax.device_put(arrays + figures), centre.solution.effects, chosen)
    error = math.hypot(found.error, getattr(density.values, "error", 0.0))
    return Posterior(*fields), found.evidence + float(np.linalg.slogdet(axes)[1]), error


def _weights(found: Weighted) -> str:
    return (
        f"The importance weights of the hyperparameters are poor (k-hat {found.k_hat:.2f}, "
        f"effective sample size {found.ess:.0f} of {len(found.draws)})."
    )
