"""An SDE on a time grid: its steps, their densities, and simulation.

Its states are on the unconstrained scale. Itô's formula, jumps, restarts and the method are folded
into ``velocity`` and ``diffusion_at``, so that every step is ``z + dt velocity + √dt diffusion ε``.
A discrete step has a ``dt`` of one.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpyro.distributions import Distribution

from ..chain import affine_scan, linalg, previous
from ..drifts import GPDrift, LinearDrift, answering_for_gps
from ._bounds import Bounds
from ._exact import discretize, padded_root
from ._first_state import first_log_prob, split_first
from ._sde_arguments import Schedule, Steps
from ._stepping import by_ito, exponential_step, nonzero
from ._support import hold_last

SINGULAR_REMEDY = (
    "Such a path has no density. SING fits it as it is; for MCMC, use LatentSDEReparam."
)


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """What a ``LatentSDE`` holds, in the form that inference reads."""

    drift: PyTree  # called as a function
    diffusion: PyTree
    initial: Distribution
    schedule: Schedule
    steps: Steps
    bounds: Bounds | None
    sums: tuple[int, ...] = _static()  # the states that restart from zero
    method: str = _static()
    batch_shape: tuple[int, ...] = _static()
    event_shape: tuple[int, ...] = _static()
    noise_shape: tuple[int, ...] = _static(())
    site: str | None = _static(None)
    usual_jump: Array | None = None  # the jumps, if one row stands for all times
    usual_restart: Array | None = None  # likewise
    noiseless: bool = _static(False)  # the diffusion was given as zero
    restarts_always: bool = _static(False)  # there are sums, and `restarts` was left out
    gp: PyTree = None  # the GP that the drift is, or calls once
    gp_replaced: bool = _static(False)  # so the drift's call has to be answered

    def replace(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def parts(self) -> tuple[Dynamics, ...]:
        """The sites whose states these are, in order."""
        return (self,)

    @property
    def times(self) -> Array:
        return self.schedule.times

    @property
    def valid(self) -> Array | None:
        """Which points are not padding."""
        return self.schedule.valid

    @property
    def real_points(self) -> Array | None:
        """``(B, T)`` flags for the points that are not padding, or ``None`` if there is none."""
        if (valid := self.valid) is None:
            return None
        size = self.event_shape[0]
        return jnp.broadcast_to(valid, (*self.batch_shape, size)).reshape(-1, size)

    @property
    def has_events(self) -> bool:
        return self.steps.jump is not None or bool(self.sums)

    @property
    def constant_noise(self) -> bool:
        """Whether ``noise_root`` reads neither its state nor its step."""
        plain = self.bounds is None and self.steps.scaffold is None and self.method != "exponential"
        return plain and not callable(self.diffusion)

    @property
    def starts_known(self) -> bool:
        """Whether the whole first state is known, whatever the values of its parameters."""
        return (first := split_first(self.initial)) is not None and first.rest is None

    @property
    def is_plain_gp(self) -> bool:
        """Whether the velocity is the GP and the forcing alone."""
        is_gp = isinstance(self.drift, GPDrift) and not self.drift.num_inputs
        return is_gp and self.bounds is None and not self.has_events and self.method == "euler"

    def with_gp(self, gp: PyTree) -> Self:
        if isinstance(self.drift, GPDrift) and isinstance(gp, GPDrift):
            return self.replace(drift=gp, gp=gp)
        return self.replace(gp=gp, gp_replaced=True)

    def with_scaffold(self, variances: Array | None) -> Self:
        """``variances`` are ``(B, T, D)``, or ``(1, T, D)``; the first is for known states."""
        if variances is not None:
            batch = self.batch_shape if len(variances) > 1 else ()
            variances = variances.reshape(*batch, *self.event_shape)
        return self.replace(steps=self.steps._replace(scaffold=variances))

    def natural(self, z: Array) -> Array:
        return z if self.bounds is None else self.bounds.natural(z)

    def free(self, x: Array) -> Array:
        return x if self.bounds is None else self.bounds.free(x)

    def known_first(self) -> tuple[Array, Array]:
        """Which first states are known, and their values; each ``(*batch, D)``."""
        shape = (*self.batch_shape, self.event_shape[1])
        if (first := split_first(self.initial)) is None:
            return jnp.zeros(shape, bool), jnp.zeros(shape)
        value = self.free(jnp.where(first.known, first.value, self.natural(jnp.zeros(shape))))
        return jnp.broadcast_to(first.known, shape), value

    def first_log_prob(self, z: Array) -> Array:
        """Of first states. A known one is as widely spread as the scaffold says, or not counted."""
        first, total = split_first(self.initial), first_log_prob(self.initial, self.natural(z))
        terms = None if self.bounds is None else self.bounds.log_slope(z)
        if first is not None:
            near: Array | float = 0.0
            if self.steps.scaffold is not None:
                variance = jnp.where(first.known, self.steps.scaffold[..., 0, :], 1.0)
                near = (z - self.known_first()[1]) ** 2 / variance + jnp.log(2 * math.pi * variance)
            terms = jnp.where(
                first.known, -0.5 * near, jnp.zeros_like(z) if terms is None else terms
            )
        return total if terms is None else total + terms.sum(-1)

    def step_shapes(self) -> tuple[jax.ShapeDtypeStruct, Steps]:
        """The shapes and types of one state and one step."""
        step = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[-1:], a.dtype), self.steps)
        return jax.ShapeDtypeStruct(self.event_shape[1:], self.times.dtype), step

    def first_step(self) -> Steps:
        """The first trial's first step."""
        return jax.tree.map(lambda leaf: leaf[0, 0], self.items(self.batch_shape))

    @staticmethod
    def call(function: Callable[..., ArrayLike], x: Array, step: Steps) -> Array:
        extra = () if step.inputs is None else (step.inputs,)
        return jnp.asarray(function(x, step.start[0], *extra), x.dtype)

    @property
    def is_sum(self) -> np.ndarray:
        return np.isin(np.arange(self.event_shape[1]), self.sums)

    def after_events(self, x: Array, step: Steps) -> Array:
        """A natural state just after the restart and the jump at the start of a step."""
        if step.restart is not None:
            x = jnp.where(self.is_sum & (step.restart > 0), 0.0, x)
        return x if step.jump is None else x + step.jump

    def between_events(self) -> Self:
        """Euler steps without the jumps and restarts, and with the sums on the natural scale."""
        bounds = self.bounds and self.bounds.without(self.sums)
        steps = self.steps._replace(jump=None, restart=None)
        return self.replace(bounds=bounds, sums=(), steps=steps, method="euler")

    def natural_drift(self, x: Array, step: Steps) -> Array:
        drift = self.drift
        if step.own is not None:
            drift = LinearDrift(step.own[0].reshape(len(x), len(x)), step.own[1])
        with contextlib.ExitStack() as stack:
            if self.gp_replaced:
                stack.enter_context(answering_for_gps(lambda _, at: self.gp.at(at)))
                stack.enter_context(jax.disable_jit())  # a cached trace would not ask again
            velocity = self.call(drift, x, step).reshape(x.shape)
        velocity = velocity - x if self.method == "discrete" else velocity
        return velocity if step.forcing is None else velocity + step.forcing

    def natural_diffusion(self, x: Array, step: Steps) -> Array:
        return self.call(self.diffusion, x, step) if callable(self.diffusion) else self.diffusion

    def velocity(self, z: Array, step: Steps) -> Array:
        if self.method == "exponential":
            return exponential_step(self, z, step)[0]
        if self.bounds is not None:
            return by_ito(self, z, step)[0]
        if not self.has_events:
            return self.natural_drift(z, step)
        x = self.after_events(z, step)
        return self.natural_drift(x, step) + (x - z) / nonzero(step.dt)

    def diffusion_at(self, z: Array, step: Steps) -> Array:
        if self.method == "exponential" and self.noiseless:
            return jnp.zeros(self.noise_shape, z.dtype)
        if self.method == "exponential":
            return exponential_step(self, z, step)[1]
        if self.bounds is not None and not self.noiseless:
            return by_ito(self, z, step)[1]
        if not callable(self.diffusion):
            return self.diffusion
        return self.natural_diffusion(self.after_events(z, step), step)

    def noise_covariance(self, z: Array, step: PyTree) -> Array:
        """Per unit time, with the scaffold."""
        factor = self.noise_matrix(z, step)
        covariance = linalg.matmul(factor, factor.T)
        if self.steps.scaffold is not None:
            return covariance + step.scaffold / step.dt * np.eye(len(z))
        if factor.shape[1] < len(z):
            site = f"Site '{self.site}': " if self.site else ""
            raise ValueError(
                f"{site}the diffusion, of shape {factor.shape}, is singular. {SINGULAR_REMEDY}"
            )
        return covariance

    def noise_root(self, z: Array, step: PyTree) -> Array:
        """A factor of ``noise_covariance``: ``(D,)`` scales or lower triangular."""
        if len(self.noise_shape) == 2:
            return linalg.cholesky(self.noise_covariance(z, step))
        scales = jnp.broadcast_to(self.diffusion_at(z, step), z.shape)
        if self.steps.scaffold is None:
            return jnp.abs(scales)
        return jnp.sqrt(scales**2 + step.scaffold / step.dt)

    def noise_matrix(self, z: Array, step: Steps) -> Array:
        """The true factor of the noise, ``(D, K)``."""
        factor = self.diffusion_at(z, step)
        return factor if factor.ndim == 2 else factor * jnp.eye(len(z), dtype=z.dtype)

    def own_rows(self) -> PyTree:
        if not isinstance(self.drift, LinearDrift):
            return None
        matrix = self.drift.matrix
        return matrix.reshape(*matrix.shape[:-2], 1, -1), self.drift.offset[..., None, :]

    def own_batch_shape(self) -> tuple[int, ...]:
        """The batch shape, or ``()`` if all trials have the same steps."""
        shared = all(leaf.ndim == 2 for leaf in jax.tree.leaves((self.steps, self.own_rows())))
        return () if shared else self.batch_shape

    def items(self, batch: tuple[int, ...]) -> Steps:
        """The steps that ``velocity`` takes, with leaves of shape ``(B, T, k)``."""
        size = self.event_shape[0]

        def spread(leaf: Array) -> Array:
            full = jnp.broadcast_to(leaf, (*batch, size, leaf.shape[-1]))
            return full.reshape(math.prod(batch), size, leaf.shape[-1])

        return jax.tree.map(spread, self.steps._replace(own=self.own_rows()))

    def item(self, point: Array) -> Steps:
        """The step into one flat grid point, without spreading all as ``items`` does."""
        trial, time = jnp.divmod(point, self.event_shape[0])

        def take(leaf: Array) -> Array:
            rows = np.arange(math.prod(leaf.shape[:-2])).reshape(leaf.shape[:-2])
            row = jnp.broadcast_to(rows, self.batch_shape).ravel()[trial]
            return jnp.reshape(leaf, (rows.size, *leaf.shape[-2:]))[row, time % leaf.shape[-2]]

        return jax.tree.map(take, self.steps._replace(own=self.own_rows()))

    def law_of_step(self, z: Array, step: Steps) -> tuple[Array, Array]:
        """The next state's mean, and the lower triangular root of its covariance."""
        if self.method != "exact":
            root = jnp.sqrt(step.dt[0]) * self.noise_root(z, step)
            return z + step.dt * self.velocity(z, step), root if root.ndim == 2 else jnp.diag(root)
        drift = LinearDrift(step.own[0].reshape(len(z), len(z)), step.own[1])
        steps = jax.tree.map(lambda leaf: leaf[None], step._replace(own=None))
        change, offset, covariance = self.replace(drift=drift, steps=steps).exact_steps()
        change, covariance = (a.reshape(len(z), len(z)) for a in (change, covariance))
        return z + linalg.matvec(change, z) + offset.reshape(-1), linalg.cholesky(covariance)

    def exact_flow(self) -> tuple[Array, Array, Array]:
        """What ``discretize`` gives for each step."""
        steps, origin = self.steps, jnp.zeros(self.event_shape[1])
        dt, matrix = steps.dt[..., 0], self.drift.matrix[..., None, :, :]
        if not callable(self.diffusion):
            factor = self.noise_matrix(origin, steps)
        else:  # it differs by trial alone
            batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in jax.tree.leaves(steps.inputs)))
            first = Steps(steps.start.ravel()[:1], dt.ravel()[:1], steps.inputs, None)
            rows = jax.tree.map(
                lambda a: jnp.broadcast_to(a[..., 0, :], (*batch, a.shape[-1])).reshape(
                    -1, a.shape[-1]
                ),
                steps.inputs,
            )
            factor = jax.vmap(
                lambda row: self.noise_matrix(origin, first._replace(inputs=row)),
                axis_size=math.prod(batch),
            )(rows)
            factor = factor.reshape(*batch, 1, *factor.shape[1:])
            dt = jnp.broadcast_to(dt, jnp.broadcast_shapes(dt.shape, (*batch, 1)))
        return discretize(matrix, linalg.matmul(factor, linalg.transpose(factor)), dt)

    def exact_steps(self) -> tuple[Array, Array, Array]:
        """``(E, c, Q)`` of ``x[i] ~ N(x[i-1] + E[i] x[i-1] + c[i], Q[i])``, not broadcast."""
        steps, (change, integral, covariance) = self.steps, self.exact_flow()
        push, eye = self.drift.offset[..., None, :], np.eye(self.event_shape[1])
        offset = linalg.matvec(integral, push if steps.forcing is None else push + steps.forcing)
        if steps.jump is not None:
            jump = steps.jump * jnp.ones(len(eye))
            offset = offset + jump + linalg.matvec(change, jump)
        if steps.restart is not None:
            change = jnp.where((self.is_sum & (steps.restart > 0))[..., None, :], -eye, change)
        if steps.scaffold is not None:
            covariance = covariance + steps.scaffold[..., None] * eye
        return change, offset, covariance

    def sum_steps(self, terms: Array) -> Array:
        terms = terms if self.valid is None else jnp.where(self.valid, terms, 0.0)
        return terms[..., 1:].sum(-1)

    def map_steps(self, function: Callable[..., Array], *paths: Array) -> Array:
        batch = paths[0].shape[:-2]
        flat = (path.reshape(-1, *self.event_shape) for path in paths)
        terms = jax.vmap(jax.vmap(function))(*flat, self.items(batch))
        return terms.reshape(*batch, self.event_shape[0])

    def gp_call(self, z: Array, step: Steps) -> tuple[Array, Array, Array]:
        """``(a, M, h)`` such that the velocity is ``a + M gp(h)``."""

        def velocity(value: Array) -> tuple[Array, tuple[Array, Array]]:
            stand_in = _StandIn(value, [])
            found = self.with_gp(stand_in).velocity(z, step)
            return found, (found, stand_in.asked[0])

        matrix, (known, at) = jax.jacfwd(velocity, has_aux=True)(jnp.zeros(self.gp.dim))
        return known, matrix, at

    def unexplained_step(self, z: Array, step: Steps) -> Array:
        """The log-density cost of the variance that a GP drift's inducing values leave open."""
        matrix, at = (jnp.eye(len(z)), z) if self.is_plain_gp else self.gp_call(z, step)[1:]
        factor = self.noise_matrix(z, step)
        covariance = linalg.matmul(factor, factor.T)
        # This is the pseudo-inverse, so that a state without noise costs nothing.
        padded = covariance + (
            1e-10 * jnp.trace(covariance) if z.dtype == np.float64 else 0
        ) * np.eye(len(z))
        whiten = linalg.invert_lower(padded_root(padded))
        pushes = linalg.matmul(linalg.matmul(whiten, factor).T, linalg.matmul(whiten, matrix))
        return -0.5 * step.dt[0] * jnp.sum(pushes**2) * self.gp.conditional_variance(at)

    def unexplained_drift(self, path: Array) -> Array:
        return self.sum_steps(self.map_steps(self.unexplained_step, previous(path)))

    def transition_log_prob(self, path: Float[Array, "... T D"]) -> Array:
        def euler(z: Array, after: Array, step: Steps) -> Array:
            dt = step.dt[0]
            root = self.noise_root(z, step) * jnp.sqrt(dt)
            residual = after - z - dt * self.velocity(z, step)
            if root.ndim == 1:
                return -jnp.sum(0.5 * (residual / root) ** 2 + jnp.log(root))
            return gaussian(residual, root)

        def gaussian(residual: Array, root: Array) -> Array:
            white = linalg.matvec(linalg.invert_lower(root), residual)
            return -0.5 * jnp.sum(white**2, -1) - linalg.log_diagonal(root)

        before = previous(path)
        if self.method == "exact":
            change, offset, covariance = self.exact_steps()
            residual = path - before - linalg.matvec(change, before) - offset
            terms = gaussian(residual, linalg.cholesky(covariance))
        else:
            terms = self.map_steps(euler, before, path)
        total = self.sum_steps(terms - 0.5 * self.event_shape[1] * math.log(2 * math.pi))
        return total if self.gp is None else total + self.unexplained_drift(path)

    @property
    def innovation_shape(self) -> tuple[int, int]:
        size, dim = self.event_shape
        wide = self.method != "exact" and len(self.noise_shape) == 2
        return size - 1, self.noise_shape[1] if wide else dim

    def integrate(self, first: Float[Array, "... D"], noise: Float[Array, "... T-1 K"]) -> Array:
        """The true path that starts at ``first`` and is driven by standard normal ``noise``."""
        batch, (size, dim) = first.shape[:-1], self.event_shape
        if self.method == "exact":
            change, offset, covariance = self.with_scaffold(None).exact_steps()
            eye, root = jnp.eye(dim, dtype=first.dtype), padded_root(covariance)
            offset = offset[..., 1:, :] + linalg.matvec(root[..., 1:, :, :], noise)
            offset = jnp.concatenate([first[..., None, :], offset], -2)
            gain = jnp.broadcast_to((eye + change).at[..., 0, :, :].set(0), (*offset.shape, dim))
            return hold_last(affine_scan(gain, offset, parallel=None), self.valid)

        def advance(z: Array, scanned: tuple[Array, Steps]) -> tuple[Array, Array]:
            z = self.euler_step(z, *scanned)
            return z, z

        def trial(z: Array, noise: Array, steps: Steps) -> Array:
            _, rest = jax.lax.scan(advance, z, (noise, jax.tree.map(lambda a: a[1:], steps)))
            return jnp.concatenate([z[None], rest])

        count, steps = math.prod(batch), self.items(batch)
        if self.valid is not None:  # a step of zero holds the state through the padding
            moving = jnp.broadcast_to(self.valid, (*batch, size)).reshape(count, size, 1)
            steps = steps._replace(dt=steps.dt * moving)
        noise = noise.reshape(count, *noise.shape[-2:])
        return jax.vmap(trial)(first.reshape(count, dim), noise, steps).reshape(*batch, size, dim)

    def euler_step(self, z: Array, noise: Array, step: Steps) -> Array:
        dt, factor = step.dt[0], self.diffusion_at(z, step)
        kick = linalg.matvec(factor, noise) if factor.ndim == 2 else factor * noise
        return jnp.where(dt == 0, z, z + dt * self.velocity(z, step) + jnp.sqrt(nonzero(dt)) * kick)


class _StandIn(NamedTuple):
    """In a GP's place: it gives one value, and notes where it was asked for."""

    value: Array
    asked: list[Array]

    def at(self, x: Array) -> Array:
        self.asked.append(x)
        return self.value
