"""A sparse Gaussian-process drift."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..chain import root_and_inverse
from ._kernels import Kernel
from ._pytree import _with_inputs


def gram_root(kernel: Kernel, points: Float[Array, "M D"]) -> tuple[Array, Array]:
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
    """The conditional mean of a Gaussian process given its inducing values.

    It has D components, and is a function of E values: as many states, and then any inputs.
    """

    kernel: PyTree  # a ``Kernel``, which may have ``features`` or ``expectations`` too
    points: Float[Array, "M E"]
    root: Float[Array, "M M"]
    whitener: Float[Array, "M M"]
    whitened: Float[Array, "D M"]
    name: str = dataclasses.field(metadata={"static": True})
    residual: Float[Array, " D"] | None = None  # in conditional standard deviations

    @property
    def dim(self) -> int:
        return self.whitened.shape[0]

    @property
    def num_inputs(self) -> int:
        return self.points.shape[1] - self.dim

    def arguments(self, x: Array, inputs: PyTree) -> Float[Array, "... E"]:
        """Where the process is read. The inputs may be part of ``x`` already."""
        if x.shape[-1:] == self.points.shape[1:] and (inputs is None or not self.num_inputs):
            return x
        if x.shape[-1:] != (self.dim,):
            raise ValueError(
                f"Drift '{self.name}' takes states of shape (..., {self.dim}), got {x.shape}. "
                "Put the state's components in the last axis. If the last k columns of the "
                "inducing points stand for inputs, pass num_inputs=k to gp_drift."
            )
        return _with_inputs(x, inputs, self.num_inputs, f"Drift '{self.name}'")

    def features(self, x: Float[Array, "... E"]) -> Float[Array, "... M"]:
        """Basis functions whose weights, ``whitened``, are standard normal a priori."""
        return self.kernel(x, self.points) @ self.whitener.T

    def conditional_variance(self, x: Float[Array, "... E"]) -> Float[Array, "..."]:
        return self.kernel.diagonal(x) - jnp.sum(self.features(x) ** 2, -1)

    def __call__(self, x: Array, t: object = None, inputs: PyTree = None) -> Array:
        return (_LISTENERS.current or GPDrift.at)(
            self, self.arguments(jnp.asarray(x, float), inputs)
        )

    def at(self, x: Float[Array, "... E"]) -> Float[Array, "... D"]:
        mean = self.kernel(x, self.points) @ (self.whitened @ self.whitener).T
        if self.residual is None:
            return mean
        return mean + jnp.sqrt(self.conditional_variance(x).clip(1e-30))[..., None] * self.residual

    def with_residual(self, key: Array) -> GPDrift:
        """Add a draw of what the inducing values leave open, fully correlated between states."""
        return dataclasses.replace(self, residual=jax.random.normal(key, (self.dim,)))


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
