"""How poor a picture of the SDE each Euler or exponential step is, along the fitted path."""

from __future__ import annotations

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
from ..distributions import Dynamics, Steps, discretize, padded_root
from .facts import describe
from .given import shown_name

_MAX_RATE, _MAX_BIAS = 0.5, 0.5  # per step: relative change of the state, error in noise sds
_MAX_NOISE_CHANGE = 0.5  # of its variance within a step, relative to the sum of the two
_GROSS, _MANY = 2.0, 0.05  # one step with this excess spoils a fit, as does this share over one
_RENEWED = 0.1  # the least share of a state's variance against which its step's error is measured
_UNSEEN = 1e-3  # a share of a state's range that no data resolve
_NODES = 0.2113248654, 0.7886751346  # Gauss's; no periodic forcing is in step with both
_TIME_NODES, _GOLDEN = 128, 0.6180339887  # they cost nothing if the drift does not read the time
_WORTH_CHANGING = 4.0  # Euler steps, which cost about as much as an exponential one
_EVEN = 1e-4  # by which rounding makes equal steps differ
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


def _unseen(sde: Dynamics, z: Array, step: Steps) -> Array:
    """The mean change of the velocity with time alone, over a step. It sees a short pulse."""
    shift = step.start[0] / step.dt[0] * _GOLDEN % 1  # a pulse that recurs meets other nodes
    starts = step.start + ((np.arange(_TIME_NODES) + shift) / _TIME_NODES)[:, None] * step.dt
    now = sde.velocity(z, step)
    changes = jax.vmap(lambda start: sde.velocity(z, step._replace(start=start)) - now)(starts)
    return jnp.where(jnp.isfinite(changes), changes, 0.0).mean(0)


class _Within(NamedTuple):
    """What a step leaves out, for each state."""

    miss: Array  # of its mean
    variance: Array  # that its noise adds
    noises: Array  # the variance per unit time, at its start and at each of ``_NODES``


def _within_euler(sde: Dynamics, z: Array, step: Steps, change: Array) -> _Within:
    velocity, dt = sde.velocity(z, step), step.dt[0]

    def within(share: Array) -> tuple[Array, Array]:
        later = step._replace(start=step.start + share * dt)
        moved = sde.velocity(z + share * dt * velocity, later)
        moved = jnp.where(jnp.isfinite(moved), moved, velocity + share * matvec(change, velocity))
        return moved - velocity, sum_last(sde.noise_matrix(z, later) ** 2)

    misses, noises = jax.vmap(within)(jnp.array([0.0, *_NODES]))
    miss = jnp.maximum(jnp.abs(misses[1:]).mean(0), jnp.abs(_unseen(sde, z, step)))
    return _Within(dt * miss, dt * noises[0], noises)


def _within_exponential(sde: Dynamics, z: Array, step: Steps, change: Array) -> _Within:
    """What the drift adds to its tangent where the step goes, as the tangent carries that on."""
    velocity, dt, factor = sde.velocity(z, step), step.dt[0], sde.noise_matrix(z, step)
    shares, matrix = jnp.array([0.0, *_NODES, 1.0]), change / dt
    _, integrals, covariances = discretize(matrix, matmul(factor, factor.T), shares * dt)
    nodes = np.sqrt(len(z)) * np.concatenate([np.eye(len(z)), -np.eye(len(z))])

    def within(share: Array, integral: Array, covariance: Array) -> tuple[Array, Array]:
        later, move = step._replace(start=step.start + share * dt), matvec(integral, velocity)
        moved = jax.vmap(sde.velocity, (0, None))(
            z + move + nodes @ padded_root(covariance).T, later
        )
        noise = sum_last(sde.noise_matrix(z + move, later) ** 2)
        return moved.mean(0) - velocity - matvec(matrix, move), noise

    rests, noises = jax.vmap(within)(shares[:-1], integrals[:-1], covariances[:-1])
    rests = rests.at[0].set(_unseen(sde, z, step))
    misses = jnp.abs(jnp.where(jnp.isnan(rests), jnp.inf, rests) @ integrals[-1].T)
    return _Within(jnp.fmax(misses[1:].mean(0), misses[0]), jnp.diagonal(covariances[-1]), noises)


def _step_error(
    sde: Dynamics, z: Array, after: Array, variance: Array, step: Steps
) -> tuple[Array, Array]:
    plain, dt, sd = sde.between_events(), step.dt[0], jnp.sqrt(variance)
    if sde.has_events:
        z = plain.free(sde.after_events(sde.natural(z), step))
        sd = (
            sd
            if sde.bounds is None
            else jnp.where(sde.is_sum, sd * jnp.abs(sde.bounds.slope(after)), sd)
        )
    step, is_euler = step._replace(jump=None, restart=None), sde.method == "euler"
    change = dt * jax.jacrev(plain.velocity)(z, step)
    rate = _spectral_radius(change * sd / sd[:, None])
    miss, own, noises = (_within_euler if is_euler else _within_exponential)(plain, z, step, change)
    spread = jnp.maximum(own, sd**2 * jnp.clip(rate, _RENEWED, 1.0) * (own < _RENEWED**2 * sd**2))
    bias = jnp.max(miss / jnp.sqrt(spread)) / _MAX_BIAS
    noise = jnp.max(jnp.abs(noises[1:] - noises[0]) / (noises[1:] + noises[0] + spread / dt))
    # The bias is the square of the step, or its cube, over its root.
    parts = [rate / _MAX_RATE, bias ** (2 / 3)] if is_euler else [bias ** (2 / 5)]
    return functools.reduce(jnp.fmax, parts, noise / _MAX_NOISE_CHANGE), change


@compiled("jacobians", "exponential", brief=True)
def _errors(
    problem: Problem, values: Values, chains: Chains, *, jacobians: bool, exponential: bool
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
            if (sde := parts[name]).method not in ("euler", "exponential"):
                continue
            sde = sde.replace(method="exponential") if exponential else sde

            def chunk(
                rows: PyTree, _: Array, sde: Dynamics = sde
            ) -> tuple[tuple[Array, Array | None], None]:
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
    problem: Problem,
    values: Values,
    chains: Chains,
    jacobians: bool = False,
    exponential: bool = False,
) -> dict[str, StepErrors]:
    """For each site whose steps are not exact; with ``exponential``, if they were of that method.

    With minibatches, ``values`` name the trials.
    """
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
    return jax.device_get(
        _errors(
            without_rules(problem), values, chains, jacobians=jacobians, exponential=exponential
        )
    )


def step_errors_ahead(problem: Problem, values: Values, chains: Chains) -> None:
    if any(path.kind != PathKind.EXACT for path in problem.structure.paths):
        _errors.ahead(without_rules(problem), values, chains, jacobians=False, exponential=False)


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


def _advised_step(errors: StepErrors) -> float:
    dt, excess, poor = errors.dt, errors.excess, errors.excess > 1
    return min(0.5 * accurate_step(errors), 0.5 * np.min(dt[poor] / excess[poor]))


def _other_methods(
    problem: Problem, values: Values, chains: Chains, site: str, errors: StepErrors
) -> str:
    """Those that would serve a site better than its Euler steps."""
    method, advice = describe(problem, values)["methods"][site], ""
    if not method.has_gp:
        other = step_errors(problem, values, chains, exponential=True)[site]
        if not is_coarse(other):
            advice = ' Or keep the grid, on which method="exponential" is accurate.'
        elif (step := _advised_step(other)) > _WORTH_CHANGING * _advised_step(errors):
            advice = f' With method="exponential", max_step={step:.1g} would do.'
    steps = errors.dt[errors.dt > 0]
    if method.may_be_map and np.ptp(steps) < _EVEN * steps.max():
        advice += ' If the model is meant in discrete time, give its map with method="discrete".'
    return advice


def check_grid(problem: Problem, values: Values, chains: Chains) -> None:
    """Warn where the steps are a poor picture of the SDE along the fitted path."""
    for site, errors in step_errors(problem, values, chains).items():
        if not is_coarse(errors):
            continue
        (dt, excess, _), is_euler = (
            errors,
            describe(problem, values)["methods"][site].name == "euler",
        )
        trial, point = np.unravel_index(excess.argmax(), excess.shape)
        warn(
            f"Site '{shown_name(problem.structure.choices, site)}': the time grid is too coarse "
            f"for {'Euler-Maruyama' if is_euler else 'exponential steps'} at {np.sum(excess > 1)} "
            f"steps of the fitted path, worst at one of {dt[trial, point]:.3g} into grid point "
            f"{point} of trial {trial}. So this is a fit of a discrete-time model that differs "
            f"from the SDE. Give latent_sde or time_grid max_step={_advised_step(errors):.1g} or "
            'less, or latent_sde max_step="auto".'
            + (_other_methods(problem, values, chains, site, errors) if is_euler else ""),
            ApproximationWarning,
        )
