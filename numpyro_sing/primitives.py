"""The statements a model is written with."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpyro import handlers
from numpyro.util import not_jax_tracer

from ._jax import as_jax, has_tracers
from ._warnings import SINGWarning, warn
from .data import Data, as_array, padded_grids
from .distributions import (
    CUT_LATER,
    GridFacts,
    LatentSDE,
    LatentSDEReparam,
    MaybeMissing,
    Question,
    Undecided,
    ask,
    check_shape,
    dynamics_of,
    faults,
    gaps_between,
    grid_site,
    has_repeats,
    hides_jumps,
    read_observed,
    read_times,
    report_faults,
    support_can_move,
    warn_of_restarts,
    with_dynamics,
)
from .drifts import GPDrift, Kernel, LinearDrift, gram_root

__all__ = ["gp_drift", "latent_sde", "observe"]

# A simulation with max_step="auto" takes so many steps in all, and so many in each interval.
_SIMULATED_STEPS, _LEAST_STEPS = 4096, 8


def latent_sde(
    name: str,
    drift: Callable[..., ArrayLike],
    diffusion: Data | Callable[..., ArrayLike],
    initial: dist.Distribution,
    times: Data,
    *,
    inputs: PyTree = None,
    forcing: Data | None = None,
    lengths: Data | None = None,
    method: str | None = None,
    obs: Data | None = None,
    support: object = None,
    max_step: Data | None = None,
    accumulate: int | Sequence[int] | None = None,
    jumps: Data | None = None,
    restarts: Data | None = None,
) -> Float[Array, "*batch T D"]:
    """Sample the path of ``dx = (drift(x, t) + forcing) dt + diffusion dW`` at ``times``.

    Trials are batch dimensions, from an enclosing plate or from the arguments.

    Args:
        name: the name of the sample site.
        drift: a JAX callable ``(x, t) -> (D,)`` for one state, or a drift object.
        diffusion: G, with noise covariance ``G @ G.T``: a scalar, ``(D,)`` scales, a ``(D, K)``
            matrix, or a callable like ``drift`` that returns one of these. It may be singular,
            or zero for an ODE.
        initial: a continuous distribution whose draws end in an axis of size D. For known states, a
            ``Delta`` or a scale of zero.
        times: increasing, ``(T,)`` or ``(*batch, T)``. They may repeat, as in a table, if
            ``lengths``, ``jumps`` or ``max_step`` is given.
        inputs: an array, or pytree of arrays, that broadcasts to ``(*batch, T, k)``. Callables then
            get its row at the start of each step as a third argument. A data frame counts as an
            array, and its column names are kept for ``result.forecast``.
        forcing: added to the drift and held over each step; broadcasts to ``(*batch, T, D)``.
        lengths: ``(*batch,)``, the true lengths of padded trials.
        method: ``"exact"``, the default for a ``LinearDrift`` with no ``support``, whose
            diffusion is constant in each trial; ``"euler"``, the default otherwise;
            ``"exponential"``, whose steps are exact for the drift linearised at their start; or
            ``"discrete"``, for the map ``x[i+1] = drift(x[i], t[i]) + forcing[i] + diffusion ε``.
        obs: the path itself, if it was observed.
        support: a NumPyro constraint (real, positive, one-sided or an interval), or a tuple with
            one for each state. All arguments and values stay in natural units; the steps are taken
            on the unconstrained scale, by Itô's formula. What ``initial`` puts outside is cut off.
        max_step: a number, or one for each interval of ``times``. Each interval is cut into the
            fewest equal steps no longer than it, and the whole grid is the site ``<name>_grid``.
            With ``"auto"``, SING chooses the grid.
        accumulate: indices of states that restart from zero, and so hold an integral since then.
        jumps: known amounts, added just after each time. They broadcast to ``(*batch, T, D)``, and
            NaN is none. Rows at one time share the state before their jumps.
        restarts: ``(*batch, T)`` flags for the times after which the sums restart; by default all.

    Returns:
        The states at ``times``, ``(*batch, T, D)``.
    """
    options = {"inputs": inputs, "forcing": forcing, "lengths": lengths, "method": method}
    options |= {"support": support, "accumulate": accumulate, "jumps": jumps, "restarts": restarts}
    site, question, provisional, infer = name, None, False, {}
    is_padded = bool(padded_grids([times]))
    try:
        is_table = lengths is not None or jumps is not None
        if is_implied := is_table and max_step is None and obs is None and method != "discrete":
            rows = read_times(times, lengths)
            max_step = np.inf if not has_tracers(rows) and has_repeats(*rows) else None
        if max_step is not None:
            if obs is not None:
                raise ValueError(
                    "`obs` stands for the whole path, which `max_step` makes longer. Leave one out."
                )
            site, (times, lengths) = grid_site(name), read_times(times, lengths)
            exact = isinstance(drift, LinearDrift) and not callable(diffusion) and method != "euler"
            if isinstance(max_step, str) and max_step == "auto" and exact and support is None:
                max_step = np.inf
            question = ask(name, _grid_facts(times, lengths, max_step))
            max_step, provisional = _grid_for(question, site)
        fn = LatentSDE(drift, diffusion, initial, times, max_step=max_step, **options)
        if question is not None and max_step is CUT_LATER:
            infer = {"grid": question.facts}
            trials = np.shape(question.facts.max_step)[:-1]
            fn = fn.expand(np.broadcast_shapes(fn.batch_shape, trials))
        if obs is not None:
            obs = read_observed(obs, fn.event_shape, dynamics_of(fn).valid)
    except ValueError as error:
        raise type(error)(f"Site '{name}': {error}") from error.__cause__
    if question is not None and jumps is not None:
        _check_order(name, question.facts, jumps, is_implied)
    if dynamics_of(fn).restarts_always and is_padded:
        warn_of_restarts(name)
    fn = with_dynamics(fn, dynamics_of(fn).replace(site=site), provisional)
    if question is None:
        return numpyro.sample(name, fn, obs=obs, infer={"default_method": method is None})  # type: ignore[return-value]
    if question.substituted is not None and (provisional or ask(site).substituted is None):
        return numpyro.deterministic(name, question.substituted)  # type: ignore[return-value]
    with handlers.reparam(config={site: LatentSDEReparam()} if question.reparam else {}):
        grid = numpyro.sample(site, fn, infer=infer)
    return numpyro.deterministic(name, fn.at_times(grid))  # type: ignore[return-value]


def _check_order(name: str, grid: GridFacts, jumps: Data, is_implied: bool) -> None:
    """Times may repeat by mistake, unless they are precise and `max_step` asked for it."""
    rows = grid.times, grid.lengths, as_array(jumps, "`jumps`")
    if (
        (is_implied or grid.times.dtype == np.float32)
        and not has_tracers(rows)
        and hides_jumps(*rows)
    ):
        warn(
            f"Site '{name}': a row follows a jump at the same time, and has the state from before "
            "that jump. If it is meant to see the jump, make its time a little later, as "
            "stack_events does, and keep `times` a float64 NumPy array. Otherwise list it first.",
            SINGWarning,
        )


def _grid_facts(times: Array, lengths: Array | None, max_step: Data) -> GridFacts:
    if isinstance(max_step, str) and max_step != "auto":
        raise ValueError(
            f'`max_step` is {max_step!r}. Give "auto", or a number in the unit of the times.'
        )
    return GridFacts(
        times, lengths, None if isinstance(max_step, str) else as_array(max_step, "`max_step`")
    )


def _is_left_to_sing(question: Question, site: str) -> bool:
    """Whether SING is reading the model, and no handler inside it needs the grid."""
    if not question.inferring or question.reparam or question.substituted is not None:
        return False
    try:
        own = ask(site)
    except ValueError:  # the whole grid is observed
        return False
    return own.inferring and not own.reparam and own.substituted is None


def _grid_for(question: Question, site: str) -> tuple[PyTree, bool]:
    """The grid or the longest step, and whether that is fit for simulation alone."""
    times, lengths, max_step = question.facts
    if question.answer is not None:
        return question.answer, False
    if _is_left_to_sing(question, site):
        return CUT_LATER, False
    if max_step is not None:
        return max_step, False
    if has_tracers((times, lengths)):
        return np.inf, True  # LatentSDE says why it cannot go on
    gaps = np.nan_to_num(gaps_between(times, lengths))
    return np.minimum(gaps.sum(-1).max() / _SIMULATED_STEPS, gaps / _LEAST_STEPS), True


def observe(name: str, distribution: dist.Distribution, value: Data | None = None) -> Array:
    """Observe ``value``, whose NaN entries are missing; with ``value=None``, sample.

    Under a multivariate normal or Student-t, single components may be missing. Under other
    multivariate distributions a vector must be missing whole.

    Args:
        name: the name of the sample site.
        distribution: any NumPyro distribution.
        value: an array, list, pandas or xarray object, or masked array.

    Returns:
        ``value`` as an array, NaN included, or the draw.
    """
    if value is None:
        return numpyro.sample(name, distribution, infer={"awaits_data": True})  # type: ignore[return-value]
    value = as_jax(as_array(value, f"Site '{name}': the data"))
    check_shape(name, distribution, value.shape)
    distribution = MaybeMissing(distribution)
    mask = numpyro.get_mask()
    found = faults(distribution if mask is None else distribution.mask(mask), value)
    if support_can_move(distribution):
        found["support"] = False
    if all(not_jax_tracer(flags) for flags in found.values()):
        report_faults(name, found)
    return numpyro.sample(name, distribution, obs=value)  # type: ignore[return-value]


def _not_yet_placed(question: Question, num_inputs: int) -> Any:
    """Stands for a GP while SING learns how many values it takes."""

    def drift(x: Array, t: object = None, inputs: PyTree = None) -> Array:
        dim = jnp.shape(x)[-1] - num_inputs * (inputs is None)
        question.facts[:] = [dim + num_inputs]
        read = sum(map(jnp.sum, jax.tree.leaves(inputs)))  # lest they be reported as unread
        return jnp.zeros_like(x)[..., :dim] + 0 * read

    return drift


def gp_drift(
    name: str,
    kernel: Kernel,
    inducing_points: Data | None = None,
    *,
    factorized: bool = False,
    num_inputs: int = 0,
) -> GPDrift:
    """A drift whose components are independent Gaussian processes; pass it to ``latent_sde``.

    Adds a sample site of shape ``(D, M)`` for the drift's values at the inducing points. Call it
    outside any plate. A drift may also call it once, linearly: ``lambda x, t: known(x) + f(x, t)``.

    Args:
        name: the name of that site, and the key in ``result.drifts``.
        kernel: one of ``numpyro_sing.kernels``.
        inducing_points: ``(M, D + num_inputs)``, for example from ``inducing_grid``; may be a
            ``numpyro.param``. By default SING places them where the paths go.
        factorized: keep the paper's posterior, which takes the inferred paths for seen.
        num_inputs: the number of ``inputs`` of ``latent_sde``. The kernel reads them as further
            coordinates, after the states.
    """
    if inducing_points is None:
        if (question := ask(name, [])).answer is None:
            raise Undecided(
                f"Site '{name}': only SING can place inducing points. Give some, or fit with SING "
                "and use result.gridded_model()."
            )
        if (inducing_points := question.answer) is NotImplemented:
            return _not_yet_placed(question, num_inputs)
    points = jnp.asarray(as_array(inducing_points, f"Site '{name}': `inducing_points`"), float)
    if points.ndim != 2:
        raise ValueError(
            f"Site '{name}': `inducing_points` must have shape (M, D), got {points.shape}. "
            "For a single state add a last axis, [:, None]."
        )
    if not 0 <= num_inputs < points.shape[1]:
        raise ValueError(
            f"Site '{name}': `inducing_points` has {points.shape[1]} columns, and num_inputs is "
            f"{num_inputs}. Give one column for each state, and then one for each input."
        )
    root, whitener = gram_root(kernel, points)
    prior: dist.Distribution = dist.MultivariateNormal(
        jnp.zeros(len(points)), scale_tril=root, validate_args=False
    )
    prior = prior.expand((points.shape[1] - num_inputs,)).to_event(1)
    with numpyro.handlers.trace() as sites:
        values = numpyro.sample(
            name, prior, infer={"inducing_values": True, "factorized": factorized}
        )
    if jnp.ndim(values) != 2:
        raise ValueError(f"Site '{name}': gp_drift is inside a plate. Call it before the plate.")
    return GPDrift(
        kernel, points, root, whitener, values @ whitener.T, list(sites)[-1]
    )  # as scoped
