"""A sparse Gaussian-process drift."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chain import root_and_inverse


def gram_root(kernel: Any, points: Float[Array, "M D"]) -> tuple[Array, Array]:
    """The Cholesky factor of the inducing values' prior covariance, and its inverse.

    The inducing values are noisy readings of the process, which keeps the matrix invertible for
    kernels of low rank and leaves the bound a bound.
    """
    gram = kernel(points, points)
    noise = (1e-7 if gram.dtype == jnp.float64 else 1e-4) * jnp.mean(jnp.diag(gram))
    return root_and_inverse(gram + noise * jnp.eye(len(points)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GPDrift:
    """The conditional mean of a Gaussian process given its inducing values."""

    kernel: Any
    points: Float[Array, "M D"]
    root: Float[Array, "M M"]
    whitener: Float[Array, "M M"]
    whitened: Float[Array, "D M"]
    name: str = dataclasses.field(metadata={"static": True})
    residual: Float[Array, " D"] | None = None  # in conditional standard deviations

    def features(self, x: Float[Array, "... D"]) -> Float[Array, "... M"]:
        """Basis functions whose weights, ``whitened``, are standard normal a priori."""
        return self.kernel(x, self.points) @ self.whitener.T

    def conditional_variance(self, x: Float[Array, "... D"]) -> Float[Array, "..."]:
        return self.kernel.diagonal(x) - jnp.sum(self.features(x) ** 2, -1)

    def __call__(self, x: Array, t: object = None, inputs: object = None) -> Array:
        return (_LISTENERS.current or GPDrift.at)(self, jnp.asarray(x, float))

    def at(self, x: Float[Array, "... D"]) -> Float[Array, "... D"]:
        mean = self.kernel(x, self.points) @ (self.whitened @ self.whitener).T
        if self.residual is None:
            return mean
        return mean + jnp.sqrt(self.conditional_variance(x).clip(1e-30))[..., None] * self.residual

    def with_residual(self, key: Array) -> GPDrift:
        """Add a draw of what the inducing values leave open, fully correlated between states."""
        return dataclasses.replace(self, residual=jax.random.normal(key, self.points.shape[1:]))


class _Listeners(threading.local):
    current: Callable[[GPDrift, Array], Array] | None = None


_LISTENERS = _Listeners()


@contextlib.contextmanager
def answering_for_gps(listener: Callable[[GPDrift, Array], Array]) -> Iterator[None]:
    """While a drift runs, let ``listener(gp, x)`` give the value of any GP that it calls."""
    outer, _LISTENERS.current = _LISTENERS.current, listener
    try:
        yield
    finally:
        _LISTENERS.current = outer
