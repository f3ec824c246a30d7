"""Distributions that can be rebuilt from their arrays, and that run none of the user's Python."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import lazy_property

from .._jax import Traced, from_key_bits, key_bits
from ..drifts import GPDrift, LinearDrift
from ._fields import traced_field
from ._latent_sde import LatentSDE, dynamics_of, is_mapped, with_dynamics
from ._missing import MaybeMissing

_KNOWN = ("numpyro.distributions.", "jax.", "jaxlib.", "numpy.", "builtins.")
_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution, MaybeMissing)
# What a subclass of one of NumPyro's distributions may redefine and still have its density.
_INCIDENTAL = frozenset(
    "arg_constraints reparametrized_params pytree_data_fields pytree_aux_fields tree_flatten "
    "tree_unflatten infer_shapes support mean variance entropy sample cdf icdf".split()
)


class TracedDistribution(Distribution):
    """Stands for a user's own distribution, with a program for each method that it has.

    If its density is that of one of NumPyro's classes, such as a mixture of the user's own
    distributions, ``outline`` is an instance of that class with each part detached.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    pytree_data_fields = ("_methods", "_support", "outline")
    pytree_aux_fields = ("_plain_support", "kind", "_inherited")

    def __init__(self, base: Distribution, dtype: DTypeLike) -> None:
        real, bits = jax.ShapeDtypeStruct(base.shape(), float), np.zeros(2, np.uint32)
        # Counts other than the data are scored too, and might not fit a narrow type.
        dtype = jnp.result_type(int) if jnp.issubdtype(dtype, jnp.integer) else dtype
        methods: dict[str, tuple[Callable[..., ArrayLike], *tuple[object, ...]]] = {
            "log_prob": (base.log_prob, real.update(dtype=dtype)),
            "cdf": (base.cdf, real),
            "icdf": (base.icdf, real),
            "sample": (lambda bits: base.sample(from_key_bits(bits)), bits),
            "mean": (lambda: base.mean,),
            "variance": (lambda: base.variance,),
        }
        self._methods, self.kind = {}, type(base).__name__
        for name, (method, *args) in methods.items():
            with contextlib.suppress(Exception):  # few models need any but the first
                self._methods[name] = Traced.of(method, *args)
        self._inherited = tuple(name for name in methods if _predates_density(type(base), name))
        self.outline = _outline(base, dtype)
        pytree = _is_numpyros(base.support)
        self._support, self._plain_support = (base.support, None)[:: 1 if pytree else -1]
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    def has(self, name: str) -> bool:
        """Whether the method exists, and was not written for a parent with another density."""
        return name in self._methods and name not in self._inherited

    def _method(self, name: str) -> Traced:
        if name not in self._methods:
            raise NotImplementedError(f"{self.kind} has no `{name}` that JAX can trace.")
        return self._methods[name]

    def _at(self, name: str, value: ArrayLike) -> Array:
        """Map the method over each axis that the value has and the distribution lacks."""
        method, shape = self._method(name), jnp.broadcast_shapes(jnp.shape(value), self.shape())
        own = (1,) * (len(shape) - len(self.shape())) + self.shape()
        extra = [axis for axis, n in enumerate(shape) if n != own[axis]]
        front, batch = range(len(extra)), shape[: len(shape) - self.event_dim]
        rows = jnp.moveaxis(jnp.broadcast_to(value, shape), extra, front)
        found = jax.vmap(lambda row: jnp.broadcast_to(method(row), self.batch_shape))(
            rows.reshape(-1, *self.shape())
        )
        return jnp.moveaxis(found.reshape(rows.shape[: len(batch)]), front, extra)

    @property
    def support(self) -> constraints.Constraint | None:
        return self._plain_support or self._support

    @property
    def mean(self) -> Array:
        return self._method("mean")()

    @property
    def variance(self) -> Array:
        return self._method("variance")()

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return self._at("log_prob", value)

    def cdf(self, value: ArrayLike) -> Array:
        return self._at("cdf", value)

    def icdf(self, q: ArrayLike) -> Array:
        if self.event_dim:
            raise NotImplementedError
        return self._at("icdf", q)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        keys = jax.random.split(key, math.prod(sample_shape))
        draws = jax.vmap(lambda key: self._method("sample")(key_bits(key)))(keys)
        return draws.reshape(*sample_shape, *draws.shape[1:])


def _predates_density(kind: type, name: str) -> bool:
    """Whether the class takes this method from one of NumPyro's, and its density from the user."""
    owner, author = (next(c for c in kind.__mro__ if n in vars(c)) for n in (name, "log_prob"))
    return _is_known(owner) and not _is_known(author)


def _is_known(kind: type) -> bool:
    return f"{kind.__module__}.".startswith(_KNOWN)


def _outline(fn: Distribution, dtype: DTypeLike) -> Distribution | None:
    """The distribution as an instance of its nearest class in NumPyro, if that has its density."""
    if fn.event_dim and not isinstance(fn, dist.IntervalCensoredDistribution):
        return None  # only quantiles need it, and vectors have none
    parents = (c for c in type(fn).__mro__ if _is_known(c) and issubclass(c, Distribution))
    kind: type[Distribution] = next(parents)
    fields = {*kind.gather_pytree_data_fields(), *kind.gather_pytree_aux_fields()}
    redefined = {name for c in type(fn).__mro__ if not _is_known(c) for name in vars(c)}
    redefined = {name for name in redefined - _INCIDENTAL if not name.startswith("__")}
    if kind is Distribution or redefined & (fields | set(dir(kind))):
        return None
    # A transform gives its base fractions, whatever the type of the data.
    dtype = float if isinstance(fn, dist.TransformedDistribution) else dtype

    def detach(node: object) -> object:
        return detached(node, dtype) if isinstance(node, Distribution) else node

    outline: Distribution = object.__new__(kind)
    for name in fields & vars(fn).keys():
        own = vars(fn)[name]
        vars(outline)[name] = [*map(detach, own)] if isinstance(own, list) else detach(own)
    return outline if _is_numpyros(outline, (TracedDistribution, MaybeMissing)) else None


def _is_numpyros(tree: object, allowed: tuple[type, ...] = ()) -> bool:
    """Whether it is made of NumPyro's own classes, and loses nothing by being flattened."""
    foreign: list[object] = []

    def inspect(node: object) -> bool:
        if (kind := type(node)) in allowed:
            return True
        if isinstance(node, Distribution):
            fields = (*node.gather_pytree_data_fields(), *node.gather_pytree_aux_fields())
            lost = (name for name in vars(node) if name not in fields)
            if not all(isinstance(getattr(kind, name, None), lazy_property) for name in lost):
                foreign.append(node)
        if not (_is_known(kind) or isinstance(node, constraints.Constraint)):
            foreign.append(node)
        return bool(foreign)

    try:
        jax.tree.leaves(tree, is_leaf=inspect)
    except NotImplementedError:
        return False
    return not foreign


def _detached_gp(gp: GPDrift) -> GPDrift:
    if (features := getattr(gp.kernel, "features", None)) is None:
        return gp
    kernel = copy.copy(gp.kernel)
    kernel.features = Traced.of(features, jax.ShapeDtypeStruct(gp.points.shape[1:], float))
    return dataclasses.replace(gp, kernel=kernel)


def _detached_path(fn: LatentSDE) -> LatentSDE:
    sde = dynamics_of(fn)
    drift, diffusion, gp = sde.drift, sde.diffusion, sde.gp and _detached_gp(sde.gp)
    if isinstance(drift, GPDrift):
        drift = gp
    elif not isinstance(drift, LinearDrift):
        drift = traced_field(sde, drift, gp)
    diffusion = traced_field(sde, diffusion) if callable(diffusion) else diffusion
    sde = sde.replace(drift=drift, diffusion=diffusion, gp=gp, initial=detached(sde.initial))
    return with_dynamics(copy.copy(fn), sde)


def detached(fn: Distribution, dtype: DTypeLike = float) -> Distribution:
    """The same law, for values of this type, with traced programs in place of the user's code."""
    if type(fn) in _WRAPPERS:
        fn = copy.copy(fn)
        fn.base_dist = detached(fn.base_dist, dtype)  # type: ignore[attr-defined]
        return fn
    if isinstance(fn, LatentSDE) and not is_mapped(fn):
        return _detached_path(fn)
    return fn if _is_numpyros(fn) else TracedDistribution(fn, dtype)
