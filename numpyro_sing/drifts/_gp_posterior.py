"""The posterior of a Gaussian-process drift."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from .._jax import float64
from ._gp import GPDrift


class GPPosterior:
    """The posterior of a ``gp_drift`` at the fitted hyperparameters, found in ``result.drifts``.

    Calling it as ``drift(x, t)`` gives the mean. States ``x`` have shape ``(..., D)``.

    Attributes:
        kernel: the fitted kernel.
        inducing_points: ``(M, D)``.
    """

    def __init__(self, drift: GPDrift, scale: Float[Array, "DM DM"]) -> None:
        self._drift, self._scale = drift, scale
        self.kernel, self.inducing_points = drift.kernel, drift.points
        if jax.dtypes.canonicalize_dtype(float) != "float64":
            self.kernel, self.inducing_points = jax.tree.map(_narrow, (drift.kernel, drift.points))

    def _at(self, function: Callable[[Array], Array], x: ArrayLike) -> Array:
        """Evaluate in float64, which the ill-conditioned Gram matrix needs."""
        x, size = jnp.asarray(x, float), self.inducing_points.shape[-1]
        if x.shape[-1:] != (size,):
            raise ValueError(
                f"Drift '{self._drift.name}' takes states of shape (..., {size}), got {x.shape}. "
                "Put the state's components in the last axis."
            )
        with float64():
            return function(x.astype(jnp.float64)).astype(x.dtype)

    def __call__(self, x: ArrayLike, t: object = None, inputs: object = None) -> Array:
        return self.mean(x)

    def mean(self, x: ArrayLike) -> Float[Array, "... D"]:
        """The posterior mean of the drift."""
        return self._at(self._drift.at, x)

    def variance(self, x: ArrayLike) -> Float[Array, "... D"]:
        """The posterior variance of each component, conditional variance included."""

        def variance(x: Array) -> Array:
            scale = self._scale.reshape(*self._drift.whitened.shape, -1)
            spread = jnp.einsum("...m,dmk->...dk", self._drift.features(x), scale)
            return jnp.sum(spread**2, -1) + self._drift.conditional_variance(x).clip(0)[..., None]

        return self._at(variance, x)

    def sample(self, key: Array) -> Callable[..., Array]:
        """Draw a drift, a callable ``(x, t=None)``.

        Its mean and variance are exact at every state. The part that the inducing values leave
        open, which is small among the inducing points, is taken as fully correlated.
        """
        with float64():
            key, residual_key = jax.random.split(key)
            shift = self._scale @ jax.random.normal(key, self._scale.shape[-1:])
            whitened = self._drift.whitened + shift.reshape(self._drift.whitened.shape)
            drift = dataclasses.replace(self._drift, whitened=whitened).with_residual(residual_key)
        return lambda x, t=None, inputs=None: self._at(drift.at, x)

    def slow_point_probability(self, x: ArrayLike, epsilon: float) -> Float[Array, "..."]:
        """The product over components of the probability that ``|f_d(x)| < epsilon``."""
        mean, sd = self.mean(x), jnp.sqrt(self.variance(x))
        return jnp.prod(norm.cdf(epsilon, mean, sd) - norm.cdf(-epsilon, mean, sd), -1)

    def most_likely_regime(self, x: ArrayLike) -> Array:
        """The index of the dominant regime of a ``SmoothlySwitchingLinear`` kernel."""
        if not hasattr(self.kernel, "regime_probabilities"):
            raise ValueError(
                f"Drift '{self._drift.name}' has a {type(self.kernel).__name__} kernel, which has "
                "no regimes. Use kernels.SmoothlySwitchingLinear."
            )
        return jnp.argmax(self.kernel.regime_probabilities(jnp.asarray(x, float)), -1)


def _narrow(leaf: Array) -> Array:
    return jnp.asarray(jax.device_get(leaf))
