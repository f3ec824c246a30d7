"""An SDE on a time grid: its steps, their densities, and simulation."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from ..chain import affine_scan, linalg, previous
from ..drifts import GPDrift, LinearDrift
from ._exact import discretize
from ._sde_arguments import Steps
from ._support import hold_last

SINGULAR_REMEDY = (
    "Only a LinearDrift with a constant diffusion, whose noise reaches every state through the "
    "drift, can have a singular diffusion. Otherwise give every state some noise."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """What a ``LatentSDE`` holds, in the form that inference reads."""

    drift: Any
    diffusion: Any
    initial: Distribution
    times: Array
    inputs: Any
    forcing: Array | None
    steps: Steps
    valid: Array | None  # which points are not padding
    unchecked: Any  # the steps and lengths as given, to be checked once they are concrete
    method: str = dataclasses.field(metadata={"static": True})
    batch_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    event_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    noise_shape: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    site: str | None = dataclasses.field(default=None, metadata={"static": True})

    def replace(self, **changes: Any) -> Dynamics:
        return dataclasses.replace(self, **changes)

    @property
    def real_points(self) -> Array | None:
        """``(B, T)`` flags for the points that are not padding, or ``None`` if there is none."""
        if self.valid is None:
            return None
        size = self.event_shape[0]
        return jnp.broadcast_to(self.valid, (*self.batch_shape, size)).reshape(-1, size)

    @staticmethod
    def call(function: Callable[..., Any], x: Array, step: Steps) -> Array:
        extra = () if step.inputs is None else (step.inputs,)
        return jnp.asarray(function(x, step.start[0], *extra), x.dtype)

    def diffusion_at(self, x: Array, step: Steps) -> Array:
        return self.call(self.diffusion, x, step) if callable(self.diffusion) else self.diffusion

    def velocity(self, x: Array, item: tuple[Steps, Any]) -> Array:
        step, linear = item
        drift = self.drift
        if linear is not None:
            drift = LinearDrift(linear[0].reshape(len(x), len(x)), linear[1])
        velocity = self.call(drift, x, step).reshape(x.shape)
        return velocity if step.forcing is None else velocity + step.forcing

    def noise_root(self, x: Array, step: Steps) -> Array:
        """A factor of the noise covariance per unit time: ``(D,)`` scales or lower triangular."""
        factor = self.diffusion_at(x, step)
        if factor.ndim < 2:
            return jnp.broadcast_to(jnp.abs(factor), x.shape)
        if factor.shape[1] < len(x):
            site = f"Site '{self.site}': " if self.site else ""
            raise ValueError(
                f"{site}the diffusion, of shape {factor.shape}, is singular. {SINGULAR_REMEDY}"
            )
        return linalg.cholesky(linalg.matmul(factor, factor.T))

    def noise_matrix(self, x: Array, step: Steps) -> Array:
        factor = self.diffusion_at(x, step)
        return factor if factor.ndim == 2 else factor * jnp.eye(len(x), dtype=x.dtype)

    def own_batch_shape(self) -> tuple[int, ...]:
        """The batch shape, or ``()`` if all trials have the same steps."""
        shared = all(leaf.ndim == 2 for leaf in jax.tree.leaves(self.steps))
        if isinstance(self.drift, LinearDrift):
            shared &= self.drift.matrix.ndim == 2 and self.drift.offset.ndim == 1
        return () if shared else self.batch_shape

    def items(self, batch: tuple[int, ...]) -> tuple[Steps, Any]:
        """The per-step arguments of ``_velocity``, with leaves of shape ``(B, T, k)``."""
        linear = None
        if isinstance(self.drift, LinearDrift):
            matrix = self.drift.matrix
            linear = (matrix.reshape(*matrix.shape[:-2], 1, -1), self.drift.offset[..., None, :])
        size = self.event_shape[0]

        def spread(leaf: Array) -> Array:
            full = jnp.broadcast_to(leaf, (*batch, size, leaf.shape[-1]))
            return full.reshape(math.prod(batch), size, leaf.shape[-1])

        return jax.tree.map(spread, (self.steps, linear))

    def exact_steps(self) -> tuple[Array, Array, Array]:
        """``(E, c, Q)`` of ``x[i] ~ N(x[i-1] + E[i] x[i-1] + c[i], Q[i])``, not broadcast."""
        factor = self.noise_matrix(jnp.zeros(self.event_shape[1]), self.steps)
        change, integral, covariance = discretize(
            self.drift.matrix[..., None, :, :],
            linalg.matmul(factor, factor.T),
            self.steps.dt[..., 0],
        )
        push = self.drift.offset[..., None, :]
        push = push if self.steps.forcing is None else push + self.steps.forcing
        return change, linalg.matvec(integral, push), covariance

    def sum_steps(self, terms: Array) -> Array:
        terms = terms if self.valid is None else jnp.where(self.valid, terms, 0.0)
        return terms[..., 1:].sum(-1)

    def map_steps(self, function: Callable[..., Array], *paths: Array) -> Array:
        batch = paths[0].shape[:-2]
        flat = (path.reshape(-1, *self.event_shape) for path in paths)
        terms = jax.vmap(jax.vmap(function))(*flat, self.items(batch))
        return terms.reshape(*batch, self.event_shape[0])

    def unexplained_step(self, x: Array, item: tuple[Steps, Any]) -> Array:
        """The log-density cost of the variance that a GP drift's inducing values leave open."""
        root = self.noise_root(x, item[0])
        precision = jnp.sum((1 / root if root.ndim == 1 else linalg.invert_lower(root)) ** 2)
        return -0.5 * item[0].dt[0] * precision * self.drift.conditional_variance(x)

    def unexplained_drift(self, path: Array) -> Array:
        return self.sum_steps(self.map_steps(self.unexplained_step, previous(path)))

    def transition_log_prob(self, path: Float[Array, "... T D"]) -> Array:
        def euler(x: Array, after: Array, item: tuple[Steps, Any]) -> Array:
            dt = item[0].dt[0]
            root = self.noise_root(x, item[0]) * jnp.sqrt(dt)
            residual = after - x - dt * self.velocity(x, item)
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
        return total + self.unexplained_drift(path) if isinstance(self.drift, GPDrift) else total

    @property
    def innovation_shape(self) -> tuple[int, int]:
        size, dim = self.event_shape
        wide = self.method == "euler" and len(self.noise_shape) == 2
        return size - 1, self.noise_shape[1] if wide else dim

    def integrate(self, first: Float[Array, "... D"], noise: Float[Array, "... T-1 K"]) -> Array:
        """The path that starts at ``first`` and is driven by standard normal ``noise``."""
        batch, (size, dim) = first.shape[:-1], self.event_shape
        if self.method == "exact":
            change, offset, covariance = self.exact_steps()
            eye = jnp.eye(dim, dtype=first.dtype)
            # Rounding-sized padding lets a state without noise be simulated.
            limits = jnp.finfo(first.dtype)
            root = linalg.cholesky(covariance + eye * (4 * limits.eps * covariance + limits.tiny))
            offset = offset[..., 1:, :] + linalg.matvec(root[..., 1:, :, :], noise)
            offset = jnp.concatenate([first[..., None, :], offset], -2)
            gain = jnp.broadcast_to((eye + change).at[..., 0, :, :].set(0), (*offset.shape, dim))
            return hold_last(affine_scan(gain, offset, parallel=None), self.valid)

        def advance(x: Array, scanned: tuple[Array, Any]) -> tuple[Array, Array]:
            x = self.euler_step(x, *scanned)
            return x, x

        def trial(x: Array, noise: Array, items: Any) -> Array:
            _, rest = jax.lax.scan(advance, x, (noise, jax.tree.map(lambda a: a[1:], items)))
            return jnp.concatenate([x[None], rest])

        count = math.prod(batch)
        steps, linear = self.items(batch)
        if self.valid is not None:  # a step of zero holds the state through the padding
            moving = jnp.broadcast_to(self.valid, (*batch, size)).reshape(count, size, 1)
            steps = steps._replace(dt=steps.dt * moving)
        items = (steps, linear)
        noise = noise.reshape(count, *noise.shape[-2:])
        return jax.vmap(trial)(first.reshape(count, dim), noise, items).reshape(*batch, size, dim)

    def euler_step(self, x: Array, noise: Array, item: tuple[Steps, Any]) -> Array:
        dt, factor = item[0].dt[0], self.diffusion_at(x, item[0])
        kick = linalg.matvec(factor, noise) if factor.ndim == 2 else factor * noise
        root = jnp.sqrt(jnp.where(dt == 0, 1.0, dt))
        return jnp.where(dt == 0, x, x + dt * self.velocity(x, item) + root * kick)
