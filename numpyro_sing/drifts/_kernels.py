"""Covariance functions for Gaussian-process drifts."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax import Numbers
from ..chain import matmul
from ..chain.linalg import cholesky, invert_lower
from ._pytree import _check_state, _floats, _Pytree

_MAX_UNROLLED = 8


class Kernel(Protocol):
    """What a GP drift needs of a covariance function."""

    def __call__(self, a: Float[Array, "*n D"], b: Float[Array, "M D"]) -> Float[Array, "*n M"]: ...

    def diagonal(self, x: Numbers) -> Float[Array, "*n"]: ...


class RBF(_Pytree):
    """The squared-exponential kernel, ``variance * exp(-|(a - b) / lengthscale|² / 2)``.

    Args:
        lengthscale: a scalar, or ``(D,)`` for one in each dimension.
        variance: the prior variance of each coordinate of the drift.
    """

    _leaves = ("lengthscale", "variance")

    def __init__(self, lengthscale: ArrayLike = 1.0, variance: ArrayLike = 1.0) -> None:
        self.lengthscale = _positive(lengthscale, "lengthscale", per_state=True)
        self.variance = _positive(variance, "variance")

    def __call__(self, a: Float[Array, "*n D"], b: Float[Array, "M D"]) -> Float[Array, "*n M"]:
        """The covariance of each point of ``a`` with each point of ``b``."""
        a, b = _points(a, b, self.lengthscale)
        distance = _squared_distance(a / self.lengthscale, b / self.lengthscale)
        return self.variance * jnp.exp(-0.5 * distance)

    def diagonal(self, x: Float[Array, "*n D"]) -> Float[Array, "*n"]:
        """The prior variance at each point."""
        return self.variance * jnp.ones_like(jnp.asarray(x)[..., 0])

    def expectations(
        self, mean: Float[Array, "D"], covariance: Float[Array, "D D"], points: Float[Array, "M D"]
    ) -> tuple[Float[Array, "M"], Float[Array, "M D"], Float[Array, "M M"]]:
        """``E[k]``, ``E[dk/dx]`` and ``E[k kᵀ]`` for ``k = self(x, points)`` and Gaussian ``x``."""
        mean, points = _points(mean, points, self.lengthscale)
        scale = jnp.broadcast_to(self.lengthscale, mean.shape)
        offsets = (points - mean) / scale
        spread = covariance / jnp.outer(scale, scale)

        def whiten(multiple: int) -> tuple[Array, Array, Array]:
            inverse = invert_lower(cholesky(jnp.eye(len(scale)) + multiple * spread))
            return inverse, matmul(offsets, inverse.T), jnp.log(jnp.diagonal(inverse)).sum()

        inverse, white, log_shrink = whiten(1)
        first = self.variance * jnp.exp(log_shrink - 0.5 * (white**2).sum(-1))
        slope = first[:, None] * matmul(white, inverse) / scale
        _, white, log_shrink = whiten(2)
        apart = _squared_distance(points / scale, points / scale)
        exponent = log_shrink - 0.25 * (apart + _squared_distance(white, -white))
        return first, slope, self.variance**2 * jnp.exp(exponent)


class Linear(_Pytree):
    """The kernel of affine drifts, ``(a - center)ᵀ M (b - center) + offset_variance``.

    Its Gram matrices have rank D + 1 at most, so D + 1 inducing points suffice.

    Args:
        slope_variance: the diagonal of the paper's M, a scalar or ``(D,)``.
        offset_variance: the paper's σ₀², the prior variance of the drift at ``center``.
        center: a scalar or ``(D,)``.
    """

    _leaves = ("slope_variance", "offset_variance", "center")

    def __init__(
        self,
        slope_variance: ArrayLike = 1.0,
        offset_variance: ArrayLike = 1.0,
        center: ArrayLike = 0.0,
    ) -> None:
        self.slope_variance = _positive(slope_variance, "slope_variance", per_state=True, zero=True)
        self.offset_variance = _positive(offset_variance, "offset_variance", zero=True)
        self.center = _floats(center, "center")
        if np.ndim(self.center) > 1:
            raise ValueError(f"center has shape {np.shape(self.center)}. Pass a scalar or (D,).")

    def __call__(self, a: Float[Array, "*n D"], b: Float[Array, "M D"]) -> Float[Array, "*n M"]:
        """The covariance of each point of ``a`` with each point of ``b``."""
        a, b = _points(a, b, self.slope_variance, self.center)
        slopes = (a - self.center) @ (self.slope_variance * (b - self.center)).T
        return slopes + self.offset_variance

    def diagonal(self, x: Float[Array, "*n D"]) -> Float[Array, "*n"]:
        """The prior variance at each point."""
        slopes = self.slope_variance * (jnp.asarray(x) - self.center) ** 2
        return slopes.sum(-1) + self.offset_variance


class SmoothlySwitchingLinear(_Pytree):
    """A kernel for drifts that blend J affine regimes (Hu et al. 2024).

    It is ``sum_j Linear(center=centers[j])(a, b) π_j(a) π_j(b)``, where ``π(x)`` is the softmax of
    ``boundaries @ features(x) / temperature`` with a zero appended for the last regime. Its Gram
    matrices have rank J (D + 1) at most.

    Args:
        boundaries: the paper's weights w, ``(J - 1, F)``. With the default features, F = D + 1 and
            a row is an intercept followed by D slopes. Start the rows at different values.
        centers: the paper's c, ``(J, D)`` or a shape that broadcasts to it.
        slope_variance: the diagonal of the paper's M, a scalar or ``(D,)``.
        offset_variance: the paper's σ₀².
        temperature: the paper's τ; smaller values switch more sharply.
        features: the paper's φ, from one state ``(D,)`` to ``(F,)``; by default ``[1, *x]``.
    """

    _leaves = (
        "boundaries",
        "centers",
        "slope_variance",
        "offset_variance",
        "temperature",
        "features",
    )

    def __init__(
        self,
        boundaries: ArrayLike,
        centers: ArrayLike = 0.0,
        slope_variance: ArrayLike = 1.0,
        offset_variance: ArrayLike = 1.0,
        temperature: ArrayLike = 1.0,
        *,
        features: Callable[[Array], Array] | None = None,
    ) -> None:
        self.boundaries = _floats(boundaries, "boundaries")
        self.centers = _floats(centers, "centers")
        self.slope_variance = _positive(slope_variance, "slope_variance", per_state=True, zero=True)
        self.offset_variance = _positive(offset_variance, "offset_variance", zero=True)
        self.temperature = _positive(temperature, "temperature")
        self.features = features and jax.tree_util.Partial(features)
        shape, center_shape = np.shape(self.boundaries), np.shape(self.centers)
        if len(shape) != 2 or center_shape[:-1] not in ((), (1,), (shape[0] + 1,)):
            raise ValueError(
                f"boundaries has shape {shape} and centers {center_shape}. For J regimes in D "
                "dimensions, pass shapes (J - 1, D + 1) and (J, D)."
            )

    def regime_probabilities(self, x: Float[Array, "*n D"]) -> Float[Array, "*n J"]:
        """The weight π of each regime at each point; its ``argmax`` is the most likely regime."""
        x = jnp.asarray(x)
        zero = jnp.zeros((*x.shape[:-1], 1), x.dtype)
        if self.features is None:
            features = jnp.concatenate([zero + 1, x], axis=-1)
        else:
            features = jnp.vectorize(self.features, signature="(d)->(f)")(x)
        if features.shape[-1] != self.boundaries.shape[-1]:
            raise ValueError(
                f"boundaries has {self.boundaries.shape[-1]} columns, but states of size "
                f"{x.shape[-1]} have {features.shape[-1]} features. Give it one column for each."
            )
        logits = features @ self.boundaries.T / self.temperature
        return jax.nn.softmax(jnp.concatenate([logits, zero], axis=-1))

    def __call__(self, a: Float[Array, "*n D"], b: Float[Array, "M D"]) -> Float[Array, "*n M"]:
        """The covariance of each point of ``a`` with each point of ``b``."""
        a, b = _points(a, b, self.slope_variance, self.centers)
        return self._basis(a) @ (self._basis(b) * self._basis_variances(b)).T

    def diagonal(self, x: Float[Array, "*n D"]) -> Float[Array, "*n"]:
        """The prior variance at each point."""
        x = jnp.asarray(x)
        return self._basis(x) ** 2 @ self._basis_variances(x)

    def _basis(self, x: Array) -> Array:
        """The J (D + 1) functions that span the drift: ``π_j(x) [1, x - c_j]`` for each j."""
        weights = self.regime_probabilities(x)[..., None]
        basis = jnp.concatenate([weights, weights * (x[..., None, :] - self.centers)], axis=-1)
        return basis.reshape(*x.shape[:-1], basis.shape[-2] * basis.shape[-1])

    def _basis_variances(self, x: Array) -> Array:
        slopes = jnp.broadcast_to(self.slope_variance, x.shape[-1:])
        return jnp.tile(jnp.append(self.offset_variance, slopes), len(self.boundaries) + 1)


def _squared_distance(a: Array, b: Array) -> Array:
    if a.shape[-1] > _MAX_UNROLLED:
        return ((a[..., None, :] - b) ** 2).sum(-1)
    # XLA:CPU vectorises an unrolled sum over M, but not a reduction over a short last axis.
    return jnp.asarray(sum((a[..., i, None] - b[:, i]) ** 2 for i in range(a.shape[-1])))


def _points(a: ArrayLike, b: ArrayLike, *per_state: Numbers) -> tuple[Array, Array]:
    a, b = jnp.asarray(a), jnp.asarray(b)
    if b.ndim != 2 or a.shape[-1:] != b.shape[-1:]:
        raise ValueError(
            f"A kernel compares points of shapes (..., D) and (M, D), but got {a.shape} and "
            f"{b.shape}. Give both a last axis with the size of the state, even if it is 1."
        )
    for parameter in per_state:
        if np.shape(parameter)[-1:] not in ((), (1,)):
            _check_state(a, parameter.shape[-1], "The kernel")
    return a, b


def _positive(value: object, name: str, *, per_state: bool = False, zero: bool = False) -> Any:
    value = _floats(value, name)
    if np.ndim(value) > per_state:
        allowed = "a scalar or one value for each state" if per_state else "a scalar"
        raise ValueError(f"{name} has shape {np.shape(value)}. Pass {allowed}.")
    if not isinstance(value, jax.Array) and not np.all(value >= 0 if zero else value > 0):
        raise ValueError(f"{name} is {value}. Pass a positive value.")
    return value
