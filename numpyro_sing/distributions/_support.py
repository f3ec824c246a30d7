"""The support of a path with padding, bounds or a constrained first state, for MCMC and guides."""

from __future__ import annotations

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


class StartSupport(constraints.Constraint):
    """First states that lie both in ``first``, the support of their law, and within ``bounds``.

    ``known`` holds flags for those that are known, and their values.
    """

    event_dim = 1

    def __init__(self, first: constraints.Constraint, bounds: Bounds | None, known: PyTree) -> None:
        self.first, self.bounds, self.known = first, bounds, known

    def __call__(self, x: Array) -> Array:
        free = x if self.bounds is None else self.bounds.free(x)
        return self.first(x) & constraints.real_vector(free)

    def feasible_like(self, prototype: Array) -> Array:
        return _StartTransform(self)(jnp.zeros(prototype.shape))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.first, self.bounds, self.known), (("first", "bounds", "known"), {})


class _StartTransform(Transform):
    """Constrains first states, and gives the coordinates of known ones a standard normal density.

    Their own density ignores them, so a sampler would otherwise wander there for ever.
    """

    domain = constraints.real_vector

    def __init__(self, support: StartSupport) -> None:
        self.support = support

    @property
    def codomain(self) -> constraints.Constraint:
        return self.support

    def _ranges(self) -> Bounds | None:
        """Where the law's support and the bounds overlap, if both are ranges of single states."""
        support = self.support
        return None if support.bounds is None else support.bounds.within(support.first)

    def __call__(self, x: ArrayLike) -> Array:
        ranges, known = self._ranges(), self.support.known
        y = biject_to(self.support.first)(x) if ranges is None else ranges.natural(jnp.asarray(x))
        return y if known is None else jnp.where(known[0], known[1], y)

    def _inverse(self, y: ArrayLike) -> Array:
        ranges, known = self._ranges(), self.support.known
        x = biject_to(self.support.first).inv(y) if ranges is None else ranges.free(jnp.asarray(y))
        return x if known is None else jnp.where(known[0], 0.0, x)

    def log_abs_det_jacobian(self, x: Array, y: ArrayLike, intermediates: object = None) -> Array:
        if (ranges := self._ranges()) is not None:
            terms = ranges.log_slope(x)
        else:
            whole = biject_to(self.support.first)
            each = getattr(whole, "base_transform", whole)
            if jnp.shape(terms := each.log_abs_det_jacobian(x, each(x))) != x.shape:
                return terms  # of a vector as a whole, in which no state can be known
        known = self.support.known
        return (terms if known is None else jnp.where(known[0], norm.logpdf(x), terms)).sum(-1)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.support,), (("support",), {})


class PathSupport(constraints.Constraint):
    """Paths that begin in ``start`` and stay within its bounds; only ``valid`` points matter."""

    event_dim = 2

    def __init__(self, start: StartSupport, valid: Array | None) -> None:
        self.start, self.valid = start, valid

    def __call__(self, x: Array) -> Array:
        free = x if self.start.bounds is None else self.start.bounds.free(x)
        return self.start(x[..., 0, :]) & constraints.real_matrix(hold_last(free, self.valid))

    def feasible_like(self, prototype: Array) -> Array:
        return _PathTransform(self)(jnp.zeros(prototype.shape))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.start, self.valid), (("start", "valid"), {})


class _PathTransform(Transform):
    """Constrains the states, and gives the coordinates of the padding a standard normal density."""

    domain = constraints.real_matrix

    def __init__(self, support: PathSupport) -> None:
        self.support = support

    @property
    def codomain(self) -> constraints.Constraint:
        return self.support

    def _unless_padding(self, real: Array, padding: ArrayLike) -> Array:
        valid = self.support.valid
        return real if valid is None else jnp.where(valid[..., None], real, padding)

    def __call__(self, x: ArrayLike) -> Array:
        x, start = jnp.asarray(x), self.support.start
        y = x if start.bounds is None else start.bounds.natural(x)
        y = y.at[..., 0, :].set(_StartTransform(start)(x[..., 0, :]))
        return hold_last(y, self.support.valid)

    def _inverse(self, y: ArrayLike) -> Array:
        y, start = jnp.asarray(y), self.support.start
        x = y if start.bounds is None else start.bounds.free(y)
        x = x.at[..., 0, :].set(_StartTransform(start).inv(y[..., 0, :]))
        return self._unless_padding(x, 0.0)

    def log_abs_det_jacobian(self, x: Array, y: ArrayLike, intermediates: object = None) -> Array:
        start = self.support.start
        first = _StartTransform(start).log_abs_det_jacobian(x[..., 0, :], jnp.asarray(y)[..., 0, :])
        terms = jnp.zeros(x.shape) if start.bounds is None else start.bounds.log_slope(x)
        return first + self._unless_padding(terms, norm.logpdf(x))[..., 1:, :].sum((-2, -1))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.support,), (("support",), {})


biject_to.register(StartSupport, _StartTransform)
biject_to.register(PathSupport, _PathTransform)
