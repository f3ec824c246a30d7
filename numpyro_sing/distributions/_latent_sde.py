"""The law of an SDE's path on a time grid."""

from __future__ import annotations

import copy
import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution, constraints

from .._jax import contents, has_tracers
from ..data import as_array
from ..drifts import LinearDrift
from ._dynamics import Dynamics
from ._sde_arguments import (
    broadcast_batch,
    check_drift_shape,
    check_noise_shape,
    read_initial,
    read_inputs,
    read_steps,
    read_times,
)
from ._support import PathSupport, hold_last, is_real


def _as_pytree(function: Callable[..., Any]) -> Any:
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def _checked(sde: Dynamics) -> Dynamics:
    """Check the shapes that the drift and the diffusion return, and record the latter."""
    dim = sde.event_shape[1]
    state = jax.ShapeDtypeStruct((dim,), sde.times.dtype)
    step = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[-1:], a.dtype), sde.steps)

    def shape_of(what: str, function: Any) -> tuple[int, ...]:
        try:
            return jax.eval_shape(lambda *a: sde.call(function, *a), state, step).shape
        except TypeError as error:
            form = "(x, t)" if step.inputs is None else "(x, t, inputs)"
            raise ValueError(
                f"the {what} failed on one state of shape ({dim},): {error}. It must be a JAX "
                f"function {form} of one state."
            ) from error

    if isinstance(sde.drift, LinearDrift):
        check_drift_shape(sde.drift.matrix.shape[-1:], dim)
    else:
        check_drift_shape(shape_of("drift", sde.drift), dim)
    noise = sde.diffusion
    shape = shape_of("diffusion", noise) if callable(noise) else noise.shape
    check_noise_shape(shape, dim)
    return sde.replace(noise_shape=shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Traced:
    """A function of one state, with what it closed over as leaves."""

    constants: list[Any]
    program: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Array:
        return jax.core.eval_jaxpr(
            self.program, self.constants, *map(jnp.asarray, jax.tree.leaves(args))
        )[0]


def _with_tracers_as_leaves(sde: Dynamics) -> Dynamics:
    def lifted(function: Any) -> Any:
        if not isinstance(function, jax.tree_util.Partial) or not has_tracers(
            contents(function.func)
        ):
            return function
        state = jax.ShapeDtypeStruct(sde.event_shape[1:], sde.times.dtype)
        step = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[-1:], a.dtype), sde.steps)
        time = jax.ShapeDtypeStruct((), step.start.dtype)
        extra = () if step.inputs is None else (step.inputs,)
        traced = jax.make_jaxpr(lambda *a: jnp.asarray(function(*a)))(state, time, *extra)

        return _Traced(list(traced.consts), traced.jaxpr)

    return sde.replace(drift=lifted(sde.drift), diffusion=lifted(sde.diffusion))


class LatentSDE(Distribution):
    """The path of ``dx = (drift(x, t) + forcing) dt + diffusion dW`` on a grid.

    The event shape is ``(T, D)``. ``latent_sde`` describes the arguments.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("_dynamics",)
    pytree_aux_fields = ("_times_rank",)

    drift, diffusion, initial, times, inputs, forcing, method = (
        property(operator.attrgetter(f"_dynamics.{name}"))
        for name in ("drift", "diffusion", "initial", "times", "inputs", "forcing", "method")
    )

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
        if not callable(diffusion):
            diffusion = jnp.asarray(as_array(diffusion, "`diffusion`"), float)
        initial = read_initial(initial)
        dim = initial.event_shape[0]
        times, dt, valid, unchecked = read_times(times, lengths)
        inputs, forcing = read_inputs(inputs, forcing, dt.shape[-1], dim)
        steps = read_steps(times, dt, valid, inputs, forcing)

        solvable = isinstance(drift, LinearDrift) and not callable(diffusion)
        method = ("exact" if solvable else "euler") if method is None else method
        if method not in ("euler", "exact"):
            raise ValueError(f'`method` must be "euler", "exact" or None, got {method!r}.')
        if method == "exact" and not solvable:
            raise ValueError(
                'method="exact" needs a LinearDrift and a constant diffusion. Use those, or '
                'method="euler".'
            )
        batches = {"initial": initial.batch_shape, "times": dt.shape[:-1]}
        for field in ("inputs", "forcing"):
            for i, leaf in enumerate(jax.tree.leaves(getattr(steps, field))):
                batches[f"{field}[{i}]" if i else field] = leaf.shape[:-2]
        if isinstance(drift, LinearDrift):
            batches.update(matrix=drift.matrix.shape[:-2], offset=drift.offset.shape[:-1])
        shapes = broadcast_batch(**batches), (times.shape[-1], dim)
        noise = _as_pytree(diffusion) if callable(diffusion) else diffusion
        arrays = initial, times, inputs, forcing, steps, valid, unchecked
        self._dynamics = _checked(Dynamics(_as_pytree(drift), noise, *arrays, method, *shapes))
        self._times_rank = times.ndim
        super().__init__(*shapes, validate_args=validate_args)

    def tree_flatten(self) -> Any:
        # The functions may close over a caller's tracers, which then have to be leaves too.
        lifted = copy.copy(self)
        lifted._dynamics = _with_tracers_as_leaves(self._dynamics)
        return Distribution.tree_flatten(lifted)

    @property
    def _mapped_shape(self) -> tuple[int, ...]:
        """The leading axes that ``vmap`` has added to every array."""
        shape = getattr(self._dynamics.times, "shape", ())
        return shape[: max(len(shape) - self._times_rank, 0)]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._mapped_shape + self._dynamics.batch_shape

    @property
    def support(self) -> Any:
        if self._dynamics.valid is None and is_real(self.initial.support):
            return constraints.real_matrix
        return PathSupport(self.initial.support, self._dynamics.valid)

    @property
    def has_rsample(self) -> bool:
        return self.initial.has_rsample

    def expand(self, batch_shape: Any) -> LatentSDE:
        batch_shape = tuple(batch_shape)
        if self._mapped_shape:
            return Distribution.expand(self, batch_shape)  # type: ignore[return-value]
        if broadcast_batch(path=self.batch_shape, plate=batch_shape) != batch_shape:
            raise ValueError(f"Cannot expand batch shape {self.batch_shape} to {batch_shape}.")
        expanded = copy.copy(self)
        expanded._batch_shape = batch_shape
        expanded._dynamics = self._dynamics.replace(batch_shape=batch_shape)
        return expanded

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of the real points of a path; padding counts for nothing."""
        value = jnp.asarray(value, float)
        if value.shape[-2:] != self.event_shape:
            raise ValueError(f"A path must end in shape {self.event_shape}, got {value.shape}.")
        batch = jnp.broadcast_shapes(value.shape[:-2], self.batch_shape)
        if self._mapped_shape:
            axis, value = (
                len(batch) - len(self.batch_shape),
                jnp.broadcast_to(value, batch + self.event_shape),
            )
            return jax.vmap(LatentSDE.log_prob, (0, axis), axis)(self, value)
        path = hold_last(jnp.broadcast_to(value, batch + self.event_shape), self._dynamics.valid)
        return self.initial.log_prob(path[..., 0, :]) + self._dynamics.transition_log_prob(path)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Simulate paths; padding repeats the last real state."""
        if self._mapped_shape:
            each = jax.vmap(lambda one, key: one.sample(key, sample_shape), 0, len(sample_shape))
            return each(self, jax.random.split(key, self._mapped_shape[0]))
        first_key, noise_key = jax.random.split(key)
        first = self.initial.expand(self.batch_shape).sample(first_key, sample_shape)
        first = jnp.asarray(first, float)
        noise = jax.random.normal(noise_key, first.shape[:-1] + self._dynamics.innovation_shape)
        return self._dynamics.integrate(first, noise)


def is_mapped(distribution: LatentSDE) -> bool:
    """Whether it was returned from ``vmap``, and so holds one ``Dynamics`` for each member."""
    return bool(distribution._mapped_shape)


def dynamics_of(distribution: LatentSDE) -> Dynamics:
    return distribution._dynamics


def named(distribution: LatentSDE, site: str) -> LatentSDE:
    """Record the name of its site, for errors that arise later."""
    distribution._dynamics = distribution._dynamics.replace(site=site)
    return distribution
