"""The law of an SDE's path on a time grid."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, constraints

from ..chain import affine_scan, linalg
from ..data._arrays import as_array
from ..drifts._gp import GPDrift
from ..drifts._linear import LinearDrift
from . import _sde_arguments as arguments
from ._exact import discretize
from ._sde_arguments import Steps
from ._support import PathSupport, hold_last, is_real

SINGULAR_REMEDY = (
    "Only a LinearDrift with a constant diffusion, whose noise reaches every state through the "
    "drift, can have a singular diffusion. Otherwise give every state some noise."
)


def previous(array: Array, axis: int = -2) -> Array:
    """Shift by one grid point, repeating the first."""
    first = jax.lax.slice_in_dim(array, 0, 1, axis=axis)
    return jnp.concatenate([first, jax.lax.slice_in_dim(array, 0, -1, axis=axis)], axis)


def _as_pytree(function: Callable[..., Any]) -> Any:
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


class LatentSDE(Distribution):
    """The path of ``dx = (drift(x, t) + forcing) dt + diffusion dW`` on a grid.

    The event shape is ``(T, D)``. ``latent_sde`` describes the arguments.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = (
        "drift",
        "diffusion",
        "initial",
        "times",
        "inputs",
        "forcing",
        "_steps",
        "_valid",
        "_grid",
    )
    pytree_aux_fields = ("method", "_noise_shape", "_site")

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Any,
        initial: Distribution,
        times: Any,
        *,
        inputs: Any = None,
        forcing: Any = None,
        lengths: Any = None,
        method: str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not callable(drift):
            raise ValueError("the drift must be a callable (x, t), or LinearDrift(matrix).")
        self._site: str | None = None  # for errors that arise after construction
        self.drift = _as_pytree(drift)
        self.diffusion = (
            _as_pytree(diffusion)
            if callable(diffusion)
            else jnp.asarray(as_array(diffusion, "`diffusion`"), float)
        )
        self.initial = arguments.read_initial(initial)
        dim = self.initial.event_shape[0]
        self.times, dt, self._valid, self._grid = arguments.read_times(times, lengths)
        self.inputs, self.forcing = arguments.read_inputs(inputs, forcing, dt.shape[-1], dim)
        self._steps = arguments.read_steps(self.times, dt, self._valid, self.inputs, self.forcing)

        solvable = isinstance(drift, LinearDrift) and not callable(diffusion)
        self.method = ("exact" if solvable else "euler") if method is None else method
        if self.method not in ("euler", "exact"):
            raise ValueError(f'`method` must be "euler", "exact" or None, got {method!r}.')
        if self.method == "exact" and not solvable:
            raise ValueError(
                'method="exact" needs a LinearDrift and a constant diffusion. Use those, or '
                'method="euler".'
            )
        batches = {"initial": self.initial.batch_shape, "times": dt.shape[:-1]}
        for field in ("inputs", "forcing"):
            for i, leaf in enumerate(jax.tree.leaves(getattr(self._steps, field))):
                batches[f"{field}[{i}]" if i else field] = leaf.shape[:-2]
        if isinstance(drift, LinearDrift):
            batches.update(matrix=drift.matrix.shape[:-2], offset=drift.offset.shape[:-1])
        self._check_shapes(dim)
        shape = (self.times.shape[-1], dim)
        super().__init__(arguments.broadcast_batch(**batches), shape, validate_args=validate_args)

    def _check_shapes(self, dim: int) -> None:
        state = jax.ShapeDtypeStruct((dim,), self.times.dtype)
        step = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[-1:], a.dtype), self._steps)

        def shape_of(what: str, function: Any) -> tuple[int, ...]:
            try:
                return jax.eval_shape(lambda *a: self._call(function, *a), state, step).shape
            except TypeError as error:
                form = "(x, t)" if step.inputs is None else "(x, t, inputs)"
                raise ValueError(
                    f"the {what} failed on one state of shape ({dim},): {error}. It must be a JAX "
                    f"function {form} of one state."
                ) from error

        if isinstance(self.drift, LinearDrift):
            arguments.check_drift_shape(self.drift.matrix.shape[-1:], dim)
        else:
            arguments.check_drift_shape(shape_of("drift", self.drift), dim)
        noise = self.diffusion
        self._noise_shape = shape_of("diffusion", noise) if callable(noise) else noise.shape
        arguments.check_noise_shape(self._noise_shape, dim)

    @property
    def support(self) -> Any:
        if self._valid is None and is_real(self.initial.support):
            return constraints.real_matrix
        return PathSupport(self.initial.support, self._valid)

    @property
    def has_rsample(self) -> bool:
        return self.initial.has_rsample

    def expand(self, batch_shape: Any) -> LatentSDE:
        batch_shape = tuple(batch_shape)
        if arguments.broadcast_batch(path=self.batch_shape, plate=batch_shape) != batch_shape:
            raise ValueError(f"Cannot expand batch shape {self.batch_shape} to {batch_shape}.")
        expanded = copy.copy(self)
        expanded._batch_shape = batch_shape
        return expanded

    # One state and one step.

    @staticmethod
    def _call(function: Callable[..., Any], x: Array, step: Steps) -> Array:
        extra = () if step.inputs is None else (step.inputs,)
        return jnp.asarray(function(x, step.start[0], *extra), x.dtype)

    def _diffusion_at(self, x: Array, step: Steps) -> Array:
        return self._call(self.diffusion, x, step) if callable(self.diffusion) else self.diffusion

    def _velocity(self, x: Array, item: tuple[Steps, Any]) -> Array:
        step, linear = item
        drift = self.drift
        if linear is not None:
            drift = LinearDrift(linear[0].reshape(len(x), len(x)), linear[1])
        velocity = self._call(drift, x, step).reshape(x.shape)
        return velocity if step.forcing is None else velocity + step.forcing

    def _noise_root(self, x: Array, step: Steps) -> Array:
        """A factor of the noise covariance per unit time: ``(D,)`` scales or lower triangular."""
        factor = self._diffusion_at(x, step)
        if factor.ndim < 2:
            return jnp.broadcast_to(jnp.abs(factor), x.shape)
        if factor.shape[1] < len(x):
            site = f"Site '{self._site}': " if self._site else ""
            raise ValueError(
                f"{site}the diffusion, of shape {factor.shape}, is singular. {SINGULAR_REMEDY}"
            )
        return linalg.cholesky(linalg.matmul(factor, factor.T))

    def _noise_matrix(self, x: Array, step: Steps) -> Array:
        factor = self._diffusion_at(x, step)
        return factor if factor.ndim == 2 else factor * jnp.eye(len(x), dtype=x.dtype)

    # Whole paths.

    def _own_batch_shape(self) -> tuple[int, ...]:
        """The batch shape, or ``()`` if all trials have the same steps."""
        shared = all(leaf.ndim == 2 for leaf in jax.tree.leaves(self._steps))
        if isinstance(self.drift, LinearDrift):
            shared &= self.drift.matrix.ndim == 2 and self.drift.offset.ndim == 1
        return () if shared else self.batch_shape

    def _items(self, batch: tuple[int, ...]) -> tuple[Steps, Any]:
        """The per-step arguments of ``_velocity``, with leaves of shape ``(B, T, k)``."""
        linear = None
        if isinstance(self.drift, LinearDrift):
            matrix = self.drift.matrix
            linear = (matrix.reshape(*matrix.shape[:-2], 1, -1), self.drift.offset[..., None, :])
        size = self.event_shape[0]

        def spread(leaf: Array) -> Array:
            full = jnp.broadcast_to(leaf, (*batch, size, leaf.shape[-1]))
            return full.reshape(math.prod(batch), size, leaf.shape[-1])

        return jax.tree.map(spread, (self._steps, linear))

    def _exact_steps(self) -> tuple[Array, Array, Array]:
        """``(E, c, Q)`` of ``x[i] ~ N(x[i-1] + E[i] x[i-1] + c[i], Q[i])``, not broadcast."""
        factor = self._noise_matrix(jnp.zeros(self.event_shape[1]), self._steps)
        change, integral, covariance = discretize(
            self.drift.matrix[..., None, :, :],
            linalg.matmul(factor, factor.T),
            self._steps.dt[..., 0],
        )
        push = self.drift.offset[..., None, :]
        push = push if self._steps.forcing is None else push + self._steps.forcing
        return change, linalg.matvec(integral, push), covariance

    def _sum_steps(self, terms: Array) -> Array:
        terms = terms if self._valid is None else jnp.where(self._valid, terms, 0.0)
        return terms[..., 1:].sum(-1)

    def _map_steps(self, function: Callable[..., Array], *paths: Array) -> Array:
        batch = paths[0].shape[:-2]
        flat = (path.reshape(-1, *self.event_shape) for path in paths)
        terms = jax.vmap(jax.vmap(function))(*flat, self._items(batch))
        return terms.reshape(*batch, self.event_shape[0])

    def _unexplained_drift(self, path: Array) -> Array:
        """The log-density cost of the variance that a GP drift's inducing values leave open."""

        def cost(x: Array, item: tuple[Steps, Any]) -> Array:
            root = self._noise_root(x, item[0])
            precision = jnp.sum((1 / root if root.ndim == 1 else linalg.invert_lower(root)) ** 2)
            return -0.5 * item[0].dt[0] * precision * self.drift.conditional_variance(x)

        return self._sum_steps(self._map_steps(cost, previous(path)))

    def _transition_log_prob(self, path: Float[Array, "... T D"]) -> Array:
        def euler(x: Array, after: Array, item: tuple[Steps, Any]) -> Array:
            dt = item[0].dt[0]
            root = self._noise_root(x, item[0]) * jnp.sqrt(dt)
            residual = after - x - dt * self._velocity(x, item)
            if root.ndim == 1:
                return -jnp.sum(0.5 * (residual / root) ** 2 + jnp.log(root))
            return gaussian(residual, root)

        def gaussian(residual: Array, root: Array) -> Array:
            white = linalg.matvec(linalg.invert_lower(root), residual)
            return -0.5 * jnp.sum(white**2, -1) - linalg.log_diagonal(root)

        before = previous(path)
        if self.method == "exact":
            change, offset, covariance = self._exact_steps()
            residual = path - before - linalg.matvec(change, before) - offset
            terms = gaussian(residual, linalg.cholesky(covariance))
        else:
            terms = self._map_steps(euler, before, path)
        total = self._sum_steps(terms - 0.5 * self.event_shape[1] * math.log(2 * math.pi))
        return total + self._unexplained_drift(path) if isinstance(self.drift, GPDrift) else total

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of the real points of a path; padding counts for nothing."""
        value = jnp.asarray(value, float)
        if value.shape[-2:] != self.event_shape:
            raise ValueError(f"A path must end in shape {self.event_shape}, got {value.shape}.")
        batch = jnp.broadcast_shapes(value.shape[:-2], self.batch_shape)
        path = hold_last(jnp.broadcast_to(value, batch + self.event_shape), self._valid)
        return self.initial.log_prob(path[..., 0, :]) + self._transition_log_prob(path)

    @property
    def _innovation_shape(self) -> tuple[int, int]:
        size, dim = self.event_shape
        wide = self.method == "euler" and len(self._noise_shape) == 2
        return size - 1, self._noise_shape[1] if wide else dim

    def _integrate(self, first: Float[Array, "... D"], noise: Float[Array, "... T-1 K"]) -> Array:
        """The path that starts at ``first`` and is driven by standard normal ``noise``."""
        batch, (size, dim) = first.shape[:-1], self.event_shape
        if self.method == "exact":
            change, offset, covariance = self._exact_steps()
            eye = jnp.eye(dim, dtype=first.dtype)
            # Rounding-sized padding lets a state without noise be simulated.
            limits = jnp.finfo(first.dtype)
            root = linalg.cholesky(covariance + eye * (4 * limits.eps * covariance + limits.tiny))
            offset = offset[..., 1:, :] + linalg.matvec(root[..., 1:, :, :], noise)
            offset = jnp.concatenate([first[..., None, :], offset], -2)
            gain = jnp.broadcast_to((eye + change).at[..., 0, :, :].set(0), (*offset.shape, dim))
            return hold_last(affine_scan(gain, offset, parallel=None), self._valid)

        def advance(x: Array, scanned: tuple[Array, Any]) -> tuple[Array, Array]:
            x = self._euler_step(x, *scanned)
            return x, x

        def trial(x: Array, noise: Array, items: Any) -> Array:
            _, rest = jax.lax.scan(advance, x, (noise, jax.tree.map(lambda a: a[1:], items)))
            return jnp.concatenate([x[None], rest])

        count = math.prod(batch)
        steps, linear = self._items(batch)
        if self._valid is not None:  # a step of zero holds the state through the padding
            moving = jnp.broadcast_to(self._valid, (*batch, size)).reshape(count, size, 1)
            steps = steps._replace(dt=steps.dt * moving)
        items = (steps, linear)
        noise = noise.reshape(count, *noise.shape[-2:])
        return jax.vmap(trial)(first.reshape(count, dim), noise, items).reshape(*batch, size, dim)

    def _euler_step(self, x: Array, noise: Array, item: tuple[Steps, Any]) -> Array:
        dt, factor = item[0].dt[0], self._diffusion_at(x, item[0])
        kick = linalg.matvec(factor, noise) if factor.ndim == 2 else factor * noise
        root = jnp.sqrt(jnp.where(dt == 0, 1.0, dt))
        return jnp.where(dt == 0, x, x + dt * self._velocity(x, item) + root * kick)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Simulate paths; padding repeats the last real state."""
        first_key, noise_key = jax.random.split(key)
        first = self.initial.expand(self.batch_shape).sample(first_key, sample_shape)
        first = jnp.asarray(first, float)
        noise = jax.random.normal(noise_key, first.shape[:-1] + self._innovation_shape)
        return self._integrate(first, noise)
