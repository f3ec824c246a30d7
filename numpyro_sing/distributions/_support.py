"""The support of a path with padding, bounds or a constrained first state, for MCMC and guides."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, PyTree
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from ._bounds import Bounds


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
    """Paths within ``bounds`` whose first state lies in ``first``; only ``valid`` points matter.

    ``known`` holds flags for the first states that are known, and their values.
    """

    event_dim = 2

    def __init__(
        self, first: Any, valid: Array | None, bounds: Bounds | None, known: PyTree
    ) -> None:
        self.first, self.valid, self.bounds, self.known = first, valid, bounds, known

    def __call__(self, x: Any) -> Any:
        free = x if self.bounds is None else self.bounds.free(x)
        return self.first(x[..., 0, :]) & constraints.real_matrix(hold_last(free, self.valid))

    def feasible_like(self, prototype: Any) -> Any:
        return _PathTransform(self)(jnp.zeros(prototype.shape))

    def tree_flatten(self) -> Any:
        names = "first", "valid", "bounds", "known"
        return tuple(getattr(self, name) for name in names), (names, {})


class _PathTransform(Transform):
    """Constrains the states, and gives the unused coordinates a standard normal density.

    The path's own density ignores its padding and its known first states, so a sampler would
    otherwise wander there for ever.
    """

    domain = constraints.real_matrix

    def __init__(self, support: PathSupport) -> None:
        self.support = support

    @property
    def codomain(self) -> Any:
        return self.support

    def _first(self) -> Any:
        """The transform of the first state, unless the bounds serve for it."""
        first = self.support.first
        return None if is_real(first) else biject_to(first)

    def _unused(self, shape: tuple[int, ...]) -> Array:
        unused, support = jnp.zeros(shape, bool), self.support
        unused = unused if support.known is None else unused.at[..., 0, :].set(support.known[0])
        return unused if support.valid is None else unused | ~support.valid[..., None]

    def __call__(self, x: ArrayLike) -> Any:
        x, support, transform = jnp.asarray(x), self.support, self._first()
        y = x if support.bounds is None else support.bounds.natural(x)
        first = y[..., 0, :] if transform is None else transform(x[..., 0, :])
        first = (
            first if support.known is None else jnp.where(support.known[0], support.known[1], first)
        )
        return hold_last(y.at[..., 0, :].set(first), support.valid)

    def _inverse(self, y: ArrayLike) -> Any:
        y, bounds, transform = jnp.asarray(y), self.support.bounds, self._first()
        x = y if bounds is None else bounds.free(y)
        x = x if transform is None else x.at[..., 0, :].set(transform.inv(y[..., 0, :]))
        return jnp.where(self._unused(x.shape), 0.0, x)

    def log_abs_det_jacobian(self, x: Any, y: ArrayLike, intermediates: object = None) -> Any:
        bounds, transform, rest = self.support.bounds, self._first(), 0.0
        terms = jnp.zeros(x.shape) if bounds is None else bounds.log_slope(x)
        if transform is not None:
            each = getattr(transform, "base_transform", transform)
            first = each.log_abs_det_jacobian(x[..., 0, :], each(x[..., 0, :]))
            whole = jnp.shape(first) != x[..., 0, :].shape
            terms, rest = terms.at[..., 0, :].set(0.0 if whole else first), first if whole else 0.0
        return rest + jnp.where(self._unused(x.shape), norm.logpdf(x), terms).sum((-2, -1))

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


biject_to.register(PathSupport, _PathTransform)
