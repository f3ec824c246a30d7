"""Reading paths and evaluating drifts, for the metrics and the plots."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax import Numbers, float64
from ..data import Data, as_array, is_array_like

_CHUNK = 8192


class Marginals(Protocol):
    """A Gaussian chain, as metrics and plots read it."""

    @property
    def mean(self) -> Numbers: ...

    @property
    def marginal_covariance(self) -> Numbers: ...


def _float64(value: Data, what: str) -> np.ndarray:
    return np.asarray(as_array(value, what), dtype=np.float64)


def _means(path: Any, what: str) -> np.ndarray:
    """The ``(*batch, T, D)`` means of a chain, or the array itself."""
    if hasattr(path, "mean") and not callable(path.mean):
        path = path.mean
    means = _float64(path, what)
    if means.ndim < 2:
        raise ValueError(
            f"{what} has shape {means.shape}. Pass (*batch, T, D), with a last axis even if D is 1."
        )
    return means


def _state_rows(states: Data, what: str) -> np.ndarray:
    """The rows ``(n, D)`` of ``states`` that hold no NaN."""
    rows = np.atleast_2d(_float64(states, what))
    rows = rows[~np.isnan(rows).any(axis=-1)]
    if rows.size == 0:
        raise ValueError(f"{what} has no state without NaN. Pass at least one, as (..., D).")
    return rows


def _broadcast(value: Data, shape: tuple[int, ...], what: str) -> np.ndarray:
    array = _float64(value, what)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{what} has shape {array.shape}. Pass an array that broadcasts to {shape}."
        ) from None


def _within(lengths: Data | None, shape: tuple[int, ...]) -> np.ndarray:
    """Which points of ``shape``, ``(*batch, T)``, lie inside their trial."""
    if lengths is None:
        return np.ones(shape, dtype=bool)
    ends = _broadcast(lengths, shape[:-1], "lengths")
    if not ((ends >= 0) & (ends <= shape[-1])).all():
        raise ValueError(f"lengths is {ends}. Pass numbers of points, from 0 to {shape[-1]}.")
    return np.arange(shape[-1]) < ends[..., None]


def _extra(inputs: PyTree) -> tuple[PyTree, ...]:
    """One row of inputs as a drift's third argument, or no argument. A list is one array."""
    if inputs is None:
        return ()
    return (
        jax.tree.map(
            lambda own: jnp.atleast_1d(as_array(own, "inputs")), inputs, is_leaf=is_array_like
        ),
    )


def _drift_function(drift: Any) -> Callable[..., jax.Array]:
    """A shape-checked ``(x, t[, inputs])`` function from a callable or a GP posterior."""
    is_posterior = callable(getattr(drift, "mean", None)) and hasattr(drift, "variance")
    if not is_posterior and not callable(drift):
        raise ValueError(
            f"The drift is a {type(drift).__name__}. "
            "Pass a callable (x, t) -> (D,), or a GP posterior from result.drifts."
        )

    def function(x: jax.Array, t: ArrayLike, inputs: PyTree = None) -> jax.Array:
        extra = _extra(inputs)
        value = jnp.asarray(drift.mean(x, *extra) if is_posterior else drift(x, t, *extra))
        if value.shape != x.shape:
            raise ValueError(
                f"The drift returned shape {value.shape} for a state of shape {x.shape}. "
                "Make it return one value for each coordinate of the state."
            )
        return value

    return function


def _evaluate(
    drift: Callable[..., ArrayLike], states: np.ndarray, times: Data, inputs: PyTree = None
) -> np.ndarray:
    """The drift at states ``(..., D)``, in float64 and in bounded memory."""
    rows = states.reshape(-1, states.shape[-1])
    times = np.broadcast_to(np.asarray(times, dtype=float), states.shape[:-1]).ravel()
    function = jax.jit(jax.vmap(functools.partial(_drift_function(drift), inputs=inputs)))
    with float64():
        chunks = [
            np.asarray(function(rows[i : i + _CHUNK], times[i : i + _CHUNK]))
            for i in range(0, len(rows), _CHUNK)
        ]
    return np.concatenate(chunks).reshape(states.shape)
