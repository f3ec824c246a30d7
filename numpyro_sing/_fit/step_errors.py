"""How poor a picture of the SDE each Euler step is, along the fitted path."""

from __future__ import annotations

import dataclasses
import functools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._bound import Chains, without_rules
from .._jax import compiled, map_chunks
from .._model import PathKind, Problem, Values, columns_of, read
from .._paths import solve
from .._warnings import ApproximationWarning, warn
from ..chain import matmul, previous
from ..chain.linalg import matvec, sum_last
from ..distributions import REAL, Dynamics, Steps
from .facts import describe
from .given import shown_name

_MAX_RATE, _MAX_BIAS = 0.5, 0.5  # per step: relative change of the state, error in noise sds
_MAX_NOISE_CHANGE = 0.5  # of its variance within a step, relative to the sum of the two
_GROSS, _MANY = 2.0, 0.05  # one step with this excess spoils a fit, as does this share over one
_RENEWED = 0.1  # the least share of a state's variance against which its step's error is measured
_UNSEEN = 1e-3  # a share of a state's range that no data resolve
_NODES = 0.2113248654, 0.7886751346  # Gauss's; no periodic forcing is in step with both
_SQUARINGS = 5  # the 32nd root of a matrix's power is within a tenth of its spectral radius
_CHUNK_NUMBERS = 2**18


class StepErrors(NamedTuple):
    """Each is ``(B, T)``, for the step into a point; ``excess`` is zero where there is none."""

    dt: Any
    excess: Any  # over what is acceptable; it is proportional to the step
    change: Any  # dt times the Jacobian, (B, T, D, D), if asked for


def _spectral_radius(matrix: Array) -> Array:
    log_size = jnp.zeros(())
    for power in range(_SQUARINGS + 1):
        size = jnp.abs(matrix).max() + 1e-300
        log_size += jnp.log(size) / 2**power
        matrix = matmul(matrix / size, matrix / size)
    return jnp.exp(log_size)


def _between_events(sde: Dynamics) -> Dynamics:
    """The SDE without its jumps and restarts, and with its sums on the natural scale."""
    bounds = sde.bounds
    if bounds is not None:
        kinds = tuple(
            REAL if own else kind for own, kind in zip(sde.is_sum, bounds.kinds, strict=True)
        )
        bounds = dataclasses.replace(bounds, kinds=kinds)
    return sde.replace(bounds=bounds, sums=(), steps=sde.steps._replace(jump=None, restart=None))


def _step_error(
    sde: Dynamics, z: Array, after: Array, variance: Array, step: Steps
) -> tuple[Array, Array]:
    plain, dt, sd = _between_events(sde), step.dt[0], jnp.sqrt(variance)
    if sde.has_events:
        z = plain.free(sde.after_events(sde.natural(z), step))
        sd = (
            sd
            if sde.bounds is None
            else jnp.where(sde.is_sum, sd * jnp.abs(sde.bounds.slope(after)), sd)
        )
    step = step._replace(jump=None, restart=None)
    velocity, change = plain.velocity(z, step), dt * jax.jacrev(plain.velocity)(z, step)
    rate = _spectral_radius(change * sd / sd[:, None])

    def within(share: Array) -> tuple[Array, Array]:
        later = step._replace(start=step.start + share * dt)
        moved = plain.velocity(z + share * dt * velocity, later)
        moved = jnp.where(jnp.isfinite(moved), moved, velocity + share * matvec(change, velocity))
        return moved - velocity, sum_last(plain.noise_matrix(z, later) ** 2)

    misses, noises = jax.vmap(within)(jnp.array([0.0, *_NODES]))
    spread = jnp.maximum(
        dt * noises[0],
        sd**2 * jnp.clip(rate, _RENEWED, 1.0) * (noises[0] * dt < _RENEWED**2 * sd**2),
    )
    bias = jnp.max(dt * jnp.abs(misses[1:]).mean(0) / jnp.sqrt(spread))
    noise = jnp.max(jnp.abs(noises[1:] - noises[0]) / (noises[1:] + noises[0] + spread / dt))
    parts = rate / _MAX_RATE, (bias / _MAX_BIAS) ** (2 / 3), noise / _MAX_NOISE_CHANGE
    return functools.reduce(jnp.fmax, parts), change


@compiled("jacobians", brief=True)
def _errors(
    problem: Problem, values: Values, chains: Chains, *, jacobians: bool
) -> dict[str, StepErrors]:
    parts, found = read(problem, values | {n: c.mean for n, c in chains.items()}).parts, {}
    for path in (path for path in problem.structure.paths if path.size > 1):
        chain = chains[path.name]
        variance = jnp.diagonal(chain.covariance, axis1=-2, axis2=-1)
        if path.name in problem.layout.scaffolds:  # a state that is known has no spread to go by
            span = jnp.ptp(chain.mean[:, 1:], 1, keepdims=True)
            usual = _RENEWED * jnp.median(variance, 1, keepdims=True)
            variance = jnp.maximum(variance, jnp.maximum(usual, (_UNSEEN * span) ** 2))
        for name, own in columns_of(path.members).items():
            if (sde := parts[name]).method != "euler":
                continue

            def chunk(rows: PyTree, _: Array, sde: Dynamics = sde) -> tuple[Any, None]:
                excess, change = jax.vmap(partial(_step_error, sde))(*rows)
                return (excess, change if jacobians else None), None

            mean, steps, shape = (
                chain.mean[..., own],
                sde.items(sde.batch_shape),
                variance.shape[:2],
            )
            rows = previous(mean), mean, variance[..., own], steps
            rows = jax.tree.map(lambda a: a.reshape(-1, a.shape[-1]), rows)
            each = map_chunks(chunk, rows, max(_CHUNK_NUMBERS // mean.shape[-1] ** 2, 16))[0]
            excess, change = jax.tree.map(lambda a, s=shape: a.reshape(*s, *a.shape[1:]), each)
            valid = sde.real_points
            real = (jnp.arange(shape[1]) > 0) & (True if valid is None else valid)
            dt = jnp.where(real, steps.dt[..., 0], 0.0)
            found[name] = StepErrors(dt, jnp.where(real & ~jnp.isnan(excess), excess, 0.0), change)
    return found


def step_errors(
    problem: Problem, values: Values, chains: Chains, jacobians: bool = False
) -> dict[str, StepErrors]:
    """For each site that takes Euler steps. With minibatches, ``values`` name the trials."""
    paths = problem.structure.paths
    if all(path.kind == PathKind.EXACT for path in paths):
        return {}
    if any(path.gp for path in paths):
        inducing, drifts = (
            solve(problem, values, chains, 0.0, 0).inducing,
            describe(problem, values)["drifts"],
        )
        values = values | {
            n: np.asarray(q.mean) @ np.asarray(drifts[n].root).T for n, q in inducing.items()
        }
    return jax.device_get(_errors(without_rules(problem), values, chains, jacobians=jacobians))


def step_errors_ahead(problem: Problem, values: Values, chains: Chains) -> None:
    if any(path.kind != PathKind.EXACT for path in problem.structure.paths):
        _errors.ahead(without_rules(problem), values, chains, jacobians=False)


def is_coarse(errors: StepErrors) -> bool:
    poor = np.sum(errors.excess > 1)
    return bool(errors.excess.max() > _GROSS or poor > _MANY * np.sum(errors.dt > 0))


def accurate_step(errors: StepErrors) -> float:
    """The longest step at which all but a few would have half the acceptable error."""
    real = errors.dt > 0
    if not real.any():
        return np.inf
    with np.errstate(divide="ignore"):
        return float(0.5 * np.quantile(errors.dt[real] / errors.excess[real], 0.02, method="lower"))


def check_grid(problem: Problem, values: Values, chains: Chains) -> None:
    """Warn where Euler-Maruyama is a poor picture of the SDE along the fitted path."""
    for site, errors in step_errors(problem, values, chains).items():
        dt, excess, _ = errors
        poor = excess > 1
        if is_coarse(errors):
            trial, point = np.unravel_index(excess.argmax(), excess.shape)
            step = min(0.5 * accurate_step(errors), 0.5 * np.min(dt[poor] / excess[poor]))
            warn(
                f"Site '{shown_name(problem.structure.choices, site)}': the time grid is too "
                f"coarse for Euler-Maruyama at {poor.sum()} steps of the fitted path, worst at one "
                f"of {dt[trial, point]:.3g} into grid point {point} of trial {trial}. So this is a "
                "fit of a discrete-time model that differs from the SDE. Give latent_sde or "
                f'time_grid max_step={step:.1g} or less, or latent_sde max_step="auto".',
                ApproximationWarning,
            )
