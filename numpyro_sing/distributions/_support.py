"""The support of a path with padding or a constrained first state, for MCMC and autoguides."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to


def is_real(support: constraints.Constraint) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real))


def hold_last(path: Array, valid: Array | None) -> Array:
    """Repeat each trial's last real state through its padding."""
    if valid is None:
        return path
    valid = jnp.broadcast_to(valid, path.shape[:-1])
    last = jnp.take_along_axis(path, valid.sum(-1)[..., None, None] - 1, axis=-2)
    return jnp.where(valid[..., None], path, last)


class PathSupport(constraints.Constraint):
    """Paths whose first state lies in ``first``; only the ``valid`` points matter."""

    event_dim = 2

    def __init__(self, first: constraints.Constraint, valid: Array | None) -> None:
        self.first, self.valid = first, valid

    def __call__(self, x: Any) -> Any:
        return self.first(x[..., 0, :]) & constraints.real_matrix(hold_last(x, self.valid))

    def feasible_like(self, prototype: Any) -> Any:
        first = self.first.feasible_like(prototype[..., 0, :])
        return jnp.broadcast_to(jnp.expand_dims(first, -2), prototype.shape)

    def tree_flatten(self) -> Any:
        return (self.first, self.valid), (("first", "valid"), {})


class _PathTransform(Transform):
    """Constrains the first state, and gives the unused padding a standard normal density.

    The path's own density ignores the padding, so a sampler would otherwise wander there for ever.
    """

    domain = constraints.real_matrix

    def __init__(self, support: PathSupport) -> None:
        self.support = support

    @property
    def codomain(self) -> Any:
        return self.support

    def __call__(self, x: Any) -> Any:
        first = biject_to(self.support.first)(x[..., 0, :])
        return hold_last(jnp.asarray(x).at[..., 0, :].set(first), self.support.valid)

    def _inverse(self, y: Any) -> Any:
        x = jnp.asarray(y).at[..., 0, :].set(biject_to(self.support.first).inv(y[..., 0, :]))
        valid = self.support.valid
        return x if valid is None else jnp.where(valid[..., None], x, 0.0)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        total = biject_to(self.support.first).log_abs_det_jacobian(x[..., 0, :], y[..., 0, :])
        if self.support.valid is None:
            return total
        return total + jnp.where(self.support.valid[..., None], 0.0, norm.logpdf(x)).sum((-2, -1))

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


biject_to.register(PathSupport, _PathTransform)
