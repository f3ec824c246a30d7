"""The statements a model is written with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.util import not_jax_tracer

from .data import as_array
from .distributions import (
    LatentSDE,
    MaybeMissing,
    check_shape,
    dynamics_of,
    faults,
    named,
    read_observed,
    report_faults,
    support_can_move,
)
from .drifts import GPDrift, gram_root

__all__ = ["gp_drift", "latent_sde", "observe"]


def latent_sde(
    name: str,
    drift: Callable[..., Any],
    diffusion: Any,
    initial: dist.Distribution,
    times: Any,
    *,
    inputs: Any = None,
    forcing: Any = None,
    lengths: Any = None,
    method: str | None = None,
    obs: Any = None,
) -> Float[Array, "*batch T D"]:
    """Sample the path of ``dx = (drift(x, t) + forcing) dt + diffusion dW`` at ``times``.

    Trials are batch dimensions, from an enclosing plate or from the arguments.

    Args:
        name: the name of the sample site.
        drift: a JAX callable ``(x, t) -> (D,)`` for one state, or a drift object.
        diffusion: G, with noise covariance ``G @ G.T``: a scalar, ``(D,)`` scales, a ``(D, K)``
            matrix, or a callable like ``drift`` that returns one of these.
        initial: a continuous distribution whose draws end in an axis of size D.
        times: increasing, ``(T,)`` or ``(*batch, T)``.
        inputs: an array, or pytree of arrays, that broadcasts to ``(*batch, T, k)``. Callables then
            get its row at the start of each step as a third argument.
        forcing: added to the drift and held over each step; broadcasts to ``(*batch, T, D)``.
        lengths: ``(*batch,)``, the true lengths of padded trials.
        method: ``"euler"`` or ``"exact"``. The default is exact for a ``LinearDrift`` with a
            constant diffusion, and Euler-Maruyama otherwise.
        obs: the path itself, if it was observed.

    Returns:
        The path, ``(*batch, T, D)``.
    """
    try:
        distribution = LatentSDE(
            drift,
            diffusion,
            initial,
            times,
            inputs=inputs,
            forcing=forcing,
            lengths=lengths,
            method=method,
        )
        if obs is not None:
            obs = read_observed(obs, distribution.event_shape, dynamics_of(distribution).valid)
    except ValueError as error:
        raise type(error)(f"Site '{name}': {error}") from error.__cause__
    return numpyro.sample(name, named(distribution, name), obs=obs)  # type: ignore[return-value]


def observe(name: str, distribution: dist.Distribution, value: Any = None) -> Array:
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
    value = jnp.asarray(as_array(value, f"Site '{name}': the data"))
    check_shape(name, distribution, value.shape)
    distribution = MaybeMissing(distribution)
    mask = numpyro.get_mask()
    found = faults(distribution if mask is None else distribution.mask(mask), value)
    if support_can_move(distribution):
        found["support"] = False
    if all(not_jax_tracer(flags) for flags in found.values()):
        report_faults(name, found)
    return numpyro.sample(name, distribution, obs=value)  # type: ignore[return-value]


def gp_drift(name: str, kernel: Any, inducing_points: Any) -> GPDrift:
    """A drift whose components are independent Gaussian processes; pass it to ``latent_sde``.

    Adds a sample site of shape ``(D, M)`` for the drift's values at the inducing points. Call it
    outside any plate.

    Args:
        name: the name of that site, and the key in ``result.drifts``.
        kernel: one of ``numpyro_sing.kernels``.
        inducing_points: ``(M, D)``, for example from ``inducing_grid``; may be a ``numpyro.param``.
    """
    points = jnp.asarray(as_array(inducing_points, f"Site '{name}': `inducing_points`"), float)
    if points.ndim != 2:
        raise ValueError(
            f"Site '{name}': `inducing_points` must have shape (M, D), got {points.shape}. "
            "For a single state add a last axis, [:, None]."
        )
    root, whitener = gram_root(kernel, points)
    prior: Any = dist.MultivariateNormal(
        jnp.zeros(len(points)), scale_tril=root, validate_args=False
    )
    prior = prior.expand(points.shape[1:]).to_event(1)
    with numpyro.handlers.trace() as sites:
        values = numpyro.sample(name, prior, infer={"inducing_values": True})
    if jnp.ndim(values) != 2:
        raise ValueError(f"Site '{name}': gp_drift is inside a plate. Call it before the plate.")
    return GPDrift(
        kernel, points, root, whitener, values @ whitener.T, list(sites)[-1]
    )  # as scoped
