"""The law of an SDE's path on a time grid."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, ArrayLike, PyTree
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.util import not_jax_tracer

from .._jax import Numbers, contents, degrees, digest, has_tracers, output_degrees, trace_to_end
from .._warnings import SINGWarning, warn
from ..data import Data, as_array
from ..drifts import GPDrift, LinearDrift, answering_for_gps
from ._bounds import read_support
from ._cuts import Cuts, equal_cuts, on_grid, take_rows
from ._dynamics import SINGULAR_REMEDY, Dynamics
from ._fields import traced_field
from ._first_state import CutStart, first_log_prob, split_first, start_support
from ._questions import Undecided
from ._sde_arguments import (
    Columns,
    Schedule,
    Steps,
    broadcast_batch,
    check_drift_shape,
    check_noise_shape,
    read_amounts,
    read_columns,
    read_initial,
    read_inputs,
    read_restarts,
    read_steps,
    read_sums,
    read_times,
    schedule_of,
)
from ._support import PathSupport, hold_last, is_real

_METHODS = "euler", "exact", "exponential", "discrete"
CUT_LATER = object()  # as `max_step`: the law stays at the given times until ``with_cuts``


class _Constant:
    """An array among the static parts of a pytree."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and np.array_equal(self.array, other.array)

    def __hash__(self) -> int:
        return hash(self.array.shape)

    def __repr__(self) -> str:
        return f"<array {digest([self.array])}>"


def _as_pytree(function: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def _warn_of_unread_inputs(step: Steps, programs: list[ClosedJaxpr]) -> None:
    """The ``programs`` are the drift's and the diffusion's, of a state and a ``step``."""
    leaves = jax.tree.leaves_with_path(step)
    for i, (path, _) in enumerate(leaves):
        field, keys = path[0], path[1:]
        seeds = [0, *(int(j == i) for j in range(len(leaves)))]
        if field.name == "inputs" and not any(any(output_degrees(p, seeds)) for p in programs):
            warn(
                f"Neither the drift nor the diffusion reads `inputs{jax.tree_util.keystr(keys)}`, "
                "so the model is the same without them. For a linear effect, pass "
                "forcing=inputs @ effect.T. Otherwise give num_inputs to NeuralDrift.init_layers, "
                "PolynomialDrift or gp_drift, or use the third argument of your own function.",
                SINGWarning,
            )


def _checked(sde: Dynamics) -> Dynamics:
    """Check the shapes that the drift and the diffusion return. Record the latter, and any GP."""
    dim, (state, step), gps = sde.event_shape[1], sde.step_shapes(), []
    programs: list[ClosedJaxpr] = []

    def shape_of(what: str, function: Callable[..., ArrayLike]) -> tuple[int, ...]:
        try:
            program, result = trace_to_end(lambda *a: sde.call(function, *a), state, step)
        except TypeError as error:
            form = "(x, t)" if step.inputs is None else "(x, t, inputs)"
            raise ValueError(
                f"the {what} failed on one state of shape ({dim},): {error}. It must be a JAX "
                f"function {form} of one state."
            ) from error
        programs.append(program)
        return result.shape

    def note(gp: GPDrift, x: Array) -> Array:
        gps.append(gp if x.ndim == 1 else None)
        return gp.at(x)

    if isinstance(sde.drift, LinearDrift):
        check_drift_shape(sde.drift.matrix.shape[-1:], dim)
    else:
        with answering_for_gps(note):
            check_drift_shape(shape_of("drift", sde.drift), dim)
    noise = sde.diffusion
    shape = shape_of("diffusion", noise) if callable(noise) else noise.shape
    check_noise_shape(shape, dim)
    _warn_of_unread_inputs(step, programs)
    return sde.replace(noise_shape=shape, gp=gps[0] if len(gps) == 1 else None)


def _is_solvable(sde: Dynamics) -> bool:
    """Whether the drift is linear, and each trial's diffusion constant."""
    if not isinstance(sde.drift, LinearDrift) or sde.bounds is not None:
        return False
    if not callable(sde.diffusion):
        return True
    state, step = sde.step_shapes()
    leaves, tree = jax.tree.flatten(step.inputs)

    def noise(given: dict[str, Array]) -> Array:
        inputs = jax.tree.unflatten(tree, [given[str(i)] for i in range(len(leaves))])
        return sde.call(sde.diffusion, given["x"], step._replace(start=given["t"], inputs=inputs))

    shapes = {"x": state, "t": step.start} | {str(i): leaf for i, leaf in enumerate(leaves)}
    changing = (str(i) for i, a in enumerate(jax.tree.leaves(sde.steps.inputs)) if a.shape[-2] > 1)
    return not degrees(noise, shapes)("x", "t", *changing)


def _with_method(sde: Dynamics, method: str | None) -> Dynamics:
    if method not in (None, *_METHODS):
        raise ValueError(f"`method` must be None or one of {_METHODS}, got {method!r}.")
    if method not in ("euler", "discrete") and _is_solvable(sde):
        return sde.replace(method="exact")
    if method == "exact":
        raise ValueError(
            'method="exact" needs a LinearDrift and a constant diffusion, and no `support`. Use '
            'those, or method="exponential".'
        )
    if method == "discrete" and sde.bounds is not None:
        raise ValueError(
            'method="discrete" adds normal noise, which no `support` can hold. Leave `support` '
            "out, and write the map for the logarithm or the logit of the state."
        )
    if method == "exponential":
        if sde.gp is not None:
            raise ValueError('method="exponential" cannot step a gp_drift. Use method="euler".')
        dim = sde.event_shape[1]
        sde = sde.replace(noise_shape=(dim, 1 if sde.noiseless else dim))
    return sde.replace(method=method or "euler")


def _batch_shape(drift: object, initial: Distribution, steps: Steps) -> tuple[int, ...]:
    batches = {"initial": initial.batch_shape, "times": steps.dt.shape[:-2]}
    fields = {"inputs": "inputs", "forcing": "forcing", "jump": "jumps", "restart": "restarts"}
    for field, name in fields.items():
        for i, leaf in enumerate(jax.tree.leaves(getattr(steps, field))):
            batches[f"{name}[{i}]" if i else name] = leaf.shape[:-2]
    if isinstance(drift, LinearDrift):
        batches.update(matrix=drift.matrix.shape[:-2], offset=drift.offset.shape[:-1])
    return broadcast_batch(**batches)


def read_cuts(times: Numbers, lengths: Any, max_step: Any) -> Cuts:
    if isinstance(max_step, Cuts):
        return max_step
    if isinstance(max_step, str):
        raise ValueError(
            f'`max_step` is {max_step!r}. Give a number in the unit of the times, or "auto" to '
            "latent_sde."
        )
    max_step = as_array(max_step, "`max_step`")
    if has_tracers((times, max_step, lengths if times.ndim > 1 else None)):
        raise Undecided(
            "the size of the grid depends on `times`, `lengths` and `max_step`, which are traced "
            "here. Make them NumPy arrays outside the model, or use result.gridded_model()."
        )
    if has_tracers(lengths):
        lengths = np.max(np.flatnonzero(np.isfinite(times)), initial=0) + 1
    return equal_cuts(times, lengths, max_step)


def _with_tracers_as_leaves(sde: Dynamics) -> Dynamics:
    def lifted(function: Callable[..., Array]) -> object:
        closure = contents(function.func) if isinstance(function, jax.tree_util.Partial) else ()
        return traced_field(sde, function, detached=False) if has_tracers(closure) else function

    drift = lifted(sde.drift)
    gp = sde.gp if drift is sde.drift else None  # a traced program no longer calls it
    return sde.replace(drift=drift, diffusion=lifted(sde.diffusion), gp=gp)


class LatentSDE(Distribution):
    """The path of ``dx = (drift(x, t) + forcing) dt + diffusion dW`` on a grid.

    The event shape is ``(T, D)``. ``latent_sde`` describes the arguments. With ``max_step`` it is
    the law of the whole grid, whose points are ``times``; ``at_times`` picks the given ones.
    """

    arg_constraints: dict[str, Constraint] = {}
    pytree_data_fields = ("_dynamics",)
    pytree_aux_fields = ("_times_rank", "_kept", "_provisional", "_columns")

    drift, diffusion, initial, times, method = (
        property(operator.attrgetter(f"_dynamics.{name}"))
        for name in ("drift", "diffusion", "initial", "times", "method")
    )
    inputs = property(operator.attrgetter("_dynamics.schedule.inputs"))
    forcing = property(operator.attrgetter("_dynamics.schedule.forcing"))

    def __init__(
        self,
        drift: Callable[..., ArrayLike],
        diffusion: Data | Callable[..., ArrayLike],
        initial: Distribution,
        times: Data,
        *,
        inputs: PyTree = None,
        forcing: Data | None = None,
        lengths: Data | None = None,
        method: str | None = None,
        support: object = None,
        max_step: Data | None = None,
        accumulate: int | Sequence[int] | None = None,
        jumps: Data | None = None,
        restarts: Data | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not callable(drift):
            raise ValueError("the drift must be a callable (x, t), or LinearDrift(matrix).")
        if (discrete := method == "discrete") and max_step is not None:
            raise ValueError(
                'method="discrete" takes one step for each of `times`, so leave `max_step` out. '
                "For more steps, add times whose data are NaN."
            )
        noiseless = False
        if not callable(diffusion):
            given = as_array(diffusion, "`diffusion`")
            noiseless = not_jax_tracer(given) and not np.any(np.asarray(given))
            diffusion = jnp.asarray(given, float)
        initial, (times, lengths) = read_initial(initial), read_times(times, lengths)
        size, dim = times.shape[-1], initial.event_shape[0]
        sums = read_sums(accumulate, dim)
        schedule = Schedule(
            *schedule_of(times, lengths, max_step is None, discrete)[:3],
            *read_inputs(inputs, forcing, size, dim),
            read_amounts(jumps, "jumps", size, dim),
            read_restarts(restarts, sums, size),
        )
        self._kept, self._provisional = None, False
        self._columns = read_columns(schedule, inputs, forcing, jumps)
        usual = {
            f"usual_{name}": rows
            if rows is not None and rows.shape[-2] < max(size, least)
            else None
            for name, rows, least in (
                ("jump", schedule.jumps, 0),
                ("restart", schedule.restarts, 2),
            )
        }
        if max_step is not None and max_step is not CUT_LATER:
            cuts = read_cuts(times, lengths, max_step)
            schedule, self._kept = on_grid(schedule, cuts), _Constant(cuts.kept)
        steps = read_steps(schedule)
        shapes = _batch_shape(drift, initial, steps), (schedule.times.shape[-1], dim)
        noise = _as_pytree(diffusion) if callable(diffusion) else diffusion
        arrays = initial, schedule, steps, read_support(support, dim, sums)
        sde = Dynamics(_as_pytree(drift), noise, *arrays, sums, "euler", *shapes)
        sde = sde.replace(noiseless=noiseless, **usual)
        sde = sde.replace(restarts_always=bool(sums) and restarts is None)
        self._dynamics = _with_method(_checked(sde), method)
        self._times_rank = schedule.times.ndim
        super().__init__(*shapes, validate_args=validate_args)

    def at_times(self, path: Array) -> Array:
        """The states of ``path`` at the times that were given."""
        if jnp.shape(path)[-2:] != self.event_shape:
            raise ValueError(
                f"Site '{self._dynamics.site}' has a grid of shape {self.event_shape}, and was "
                f"given a path of shape {jnp.shape(path)}. Use the times and the max_step of that "
                "path, or result.gridded_model()."
            )
        return path if self._kept is None else take_rows(path, self._kept.array)

    def tree_flatten(self) -> tuple[tuple, tuple]:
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
    def support(self) -> constraints.Constraint:
        sde, first = self._dynamics, split_first(self.initial)
        plain = sde.schedule.lengths is None and sde.bounds is None and first is None
        if plain and is_real(self.initial.support):
            return constraints.real_matrix
        return PathSupport(start_support(self.initial, sde.bounds), sde.valid)

    @property
    def has_rsample(self) -> bool:
        return self.initial.has_rsample

    def expand(self, batch_shape: Sequence[int]) -> LatentSDE:
        batch_shape = tuple(batch_shape)
        if self._mapped_shape:
            return Distribution.expand(self, batch_shape)  # type: ignore[return-value]
        if broadcast_batch(path=self.batch_shape, plate=batch_shape) != batch_shape:
            raise ValueError(f"Cannot expand batch shape {self.batch_shape} to {batch_shape}.")
        expanded = copy.copy(self)
        expanded._batch_shape = batch_shape
        expanded._dynamics = self._dynamics.replace(batch_shape=batch_shape)
        return expanded

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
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
        if (sde := scored_dynamics(self)).noiseless and sde.event_shape[0] > 1:
            site = f"Site '{sde.site}': " if sde.site else ""
            raise ValueError(f"{site}the diffusion is zero. {SINGULAR_REMEDY}")
        value = hold_last(jnp.broadcast_to(value, batch + self.event_shape), sde.valid)
        path = sde.free(value)
        total = first_log_prob(self.initial, value[..., 0, :]) + sde.transition_log_prob(path)
        if (first := split_first(self.initial)) is not None:
            moved = first.known & ~jnp.isclose(value[..., 0, :], first.value)
            total = jnp.where(moved.any(-1), -jnp.inf, total)
        if sde.bounds is None:
            return total
        total -= sde.sum_steps(sde.bounds.log_slope(path).sum(-1))
        return jnp.where(jnp.isnan(path).any((-2, -1)), -jnp.inf, total)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        """Simulate paths; padding repeats the last real state."""
        assert key is not None
        if self._mapped_shape:
            each = jax.vmap(lambda one, key: one.sample(key, sample_shape), 0, len(sample_shape))
            return each(self, jax.random.split(key, self._mapped_shape[0]))
        first_key, noise_key = jax.random.split(key)
        sde, initial = self._dynamics, self.initial.expand(self.batch_shape)
        start = initial if sde.bounds is None else CutStart(initial, sde.bounds)
        first = sde.free(jnp.asarray(start.sample(first_key, sample_shape), float))
        noise = jax.random.normal(noise_key, first.shape[:-1] + sde.innovation_shape)
        return sde.natural(sde.integrate(first, noise))


def is_mapped(distribution: LatentSDE) -> bool:
    """Whether it was returned from ``vmap``, and so holds one ``Dynamics`` for each member."""
    return bool(distribution._mapped_shape)


def dynamics_of(distribution: LatentSDE) -> Dynamics:
    return distribution._dynamics


def scored_dynamics(distribution: LatentSDE) -> Dynamics:
    """For inference by another method than SING, which cannot choose a grid."""
    if distribution._provisional:
        raise ValueError(
            f"Site '{distribution._dynamics.site}': only SING can choose the grid of "
            'max_step="auto". Give a number, or fit with SING and use result.gridded_model().'
        )
    return distribution._dynamics


def kept_points(distribution: LatentSDE) -> np.ndarray | None:
    """The grid point of each time that was given, if there was a ``max_step``."""
    return None if distribution._kept is None else distribution._kept.array


def row_columns(distribution: LatentSDE) -> tuple[tuple[str, Columns], ...]:
    """The columns of its inputs, forcing and jumps, under the labels of ``rows_by_label``."""
    return distribution._columns


def with_dynamics(distribution: LatentSDE, sde: Dynamics, provisional: bool = False) -> LatentSDE:
    distribution._dynamics, distribution._provisional = sde, provisional
    return distribution


def with_cuts(distribution: LatentSDE, cuts: Cuts) -> LatentSDE:
    """The law on a whole grid, of one that was made with ``CUT_LATER``."""
    sde, finer = distribution._dynamics, copy.copy(distribution)
    schedule = on_grid(sde.schedule, cuts)
    finer._event_shape = shape = schedule.times.shape[-1], sde.event_shape[1]
    finer._dynamics = sde.replace(schedule=schedule, steps=read_steps(schedule), event_shape=shape)
    finer._kept, finer._times_rank = _Constant(cuts.kept), schedule.times.ndim
    return finer
