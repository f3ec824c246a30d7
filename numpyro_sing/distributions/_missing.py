"""Observations with missing entries, and log densities entry by entry."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.util import sum_rightmost

from ..chain import linalg
from ._integers import as_argument, with_real_parameters

_CATEGORICAL = (dist.CategoricalLogits, dist.CategoricalProbs)
_MARGINALISABLE = (
    dist.MultivariateNormal,
    dist.LowRankMultivariateNormal,
    dist.MultivariateStudentT,
)


class MaybeMissing(dist.Distribution):
    """``base_dist``, with the NaN entries of a value integrated out."""

    arg_constraints: dict[str, Constraint] = {}
    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: dist.Distribution) -> None:
        self.base_dist = base_dist
        super().__init__(base_dist.batch_shape, base_dist.event_shape)

    @property
    def support(self) -> Constraint | None:
        return self.base_dist.support

    @property
    def mean(self) -> ArrayLike:
        return self.base_dist.mean

    @property
    def variance(self) -> ArrayLike:
        return self.base_dist.variance

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> ArrayLike:
        return self.base_dist.sample(key, sample_shape)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        entries = split_entries(self, value)
        entries = entries._replace(base=_still_where_missing(entries))
        return sum_rightmost(entries.log_prob(), self.event_dim - entries.base.event_dim)


@promote_batch_shape.register
def _after_scan(stacked: MaybeMissing) -> MaybeMissing:
    return MaybeMissing(promote_batch_shape(stacked.base_dist))


class Entries(NamedTuple):
    """A site as the independent draws of its innermost distribution."""

    base: dist.Distribution
    value: Array  # feasible wherever it does not count
    counted: Array | None  # which draws are neither masked nor wholly missing
    gaps: Array | None  # the missing components of the draws that count
    shape: tuple[int, ...]

    def log_prob(self) -> Array:
        if self.gaps is not None and isinstance(self.base, _MARGINALISABLE):
            terms = _marginal_log_prob(self.base, self.value, self.gaps)
        else:
            terms = jnp.asarray(self.base.log_prob(as_argument(self.base, self.value)))
            terms = terms if self.gaps is None else jnp.where(self.unusable(), jnp.nan, terms)
        terms = terms if self.counted is None else jnp.where(self.counted, terms, 0.0)
        return jnp.broadcast_to(terms, jnp.broadcast_shapes(terms.shape, self.shape))

    def unusable(self) -> Array:
        """Draws that are partly missing under a distribution with no known marginals."""
        if self.gaps is None or isinstance(self.base, _MARGINALISABLE):
            return jnp.zeros((), bool)
        return self.gaps.any(tuple(range(-self.base.event_dim, 0)))

    def outside_support(self) -> Array:
        inside = jnp.asarray(self.base.support(self.value))  # type: ignore[misc]
        inside = inside.all(-1) if as_interval(self.base) is not None else inside
        return ~inside if self.counted is None else ~inside & self.counted


def _still_where_missing(entries: Entries) -> Distribution:
    """No derivative passes through the parameters of a missing entry. Its scale may be zero, as
    before a first dose, and the zero that the mask passes back would then become NaN."""
    if (counted := entries.counted) is None or entries.base.event_dim:
        return entries.base

    def still(leaf: Array) -> Array:
        if jnp.shape(leaf) != entries.shape or counted.shape != entries.shape:
            return leaf
        return jnp.where(counted, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(still, entries.base)


def unwrap(fn: Distribution) -> tuple[dist.Distribution, list[tuple[ArrayLike, int]], bool]:
    """The innermost distribution, its masks with their event ranks, and whether NaN is a gap."""
    masks, gappy = [], False
    while isinstance(
        fn, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution | MaybeMissing
    ):
        gappy |= isinstance(fn, MaybeMissing)
        if isinstance(fn, dist.MaskedDistribution):
            masks.append((fn._mask, fn.event_dim))
        fn = fn.base_dist
    return fn, masks, gappy


def as_interval(base: Distribution) -> dist.IntervalCensoredDistribution | None:
    """The distribution, or NumPyro's outline of it, if its values are the ends of intervals."""
    own = base if (outline := getattr(base, "outline", None)) is None else outline
    return own if isinstance(own, dist.IntervalCensoredDistribution) else None


def _by_component(point: dist.Delta) -> dist.Delta:
    """So that any of them may be missing."""
    share = jnp.asarray(point.log_density) / math.prod(point.event_shape)
    return dist.Delta(point.v, jnp.expand_dims(share, range(-point.event_dim, 0)))


def _uncensored_unless(counted: Array, base: Distribution) -> Distribution:
    """The interval that stands for a missing one is a point, which nothing may lie outside."""
    if not isinstance(base, dist.IntervalCensoredDistribution):
        return base
    base = copy.copy(base)
    base.left_censored = base.left_censored & counted
    base.right_censored = base.right_censored & counted
    return base


def split_entries(fn: dist.Distribution, value: ArrayLike) -> Entries:
    base, masks, gappy = unwrap(fn)
    base = with_real_parameters(base)
    base = _by_component(base) if isinstance(base, dist.Delta) and base.event_dim else base
    rank, value = base.event_dim, jnp.asarray(value)
    if (interval := as_interval(base)) is not None:  # an open end may be anything, even infinite
        flags = jnp.stack(jnp.broadcast_arrays(interval.left_censored, interval.right_censored), -1)
        value = jnp.where(flags & ~flags[..., ::-1], value[..., ::-1], value)
    event_axes = tuple(range(-rank, 0))
    counted, gaps = None, None
    for mask, event_dim in masks:
        mask = jnp.reshape(mask, jnp.shape(mask) + (1,) * (event_dim - rank))
        counted = mask if counted is None else counted & mask
    has_nan = gappy and jnp.issubdtype(value.dtype, jnp.floating)
    if has_nan:
        present = ~jnp.isnan(value).all(event_axes)
        counted = present if counted is None else counted & present
    if counted is not None:
        keep = jnp.expand_dims(counted, event_axes)
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, keep.shape))
        value = jnp.where(keep, value, _feasible(base, value))
        base = _uncensored_unless(counted, base)
    if has_nan and rank:
        gaps = jnp.isnan(value)
        value = jnp.where(gaps, _feasible(base, value), value)
    if has_nan and isinstance(base, _CATEGORICAL):
        value = jnp.where(value == jnp.round(value), value, -1).astype(int)  # used as an index
    return Entries(base, value, counted, gaps, fn.shape()[: len(fn.shape()) - rank])


def _feasible(base: Distribution, value: Array) -> Array:
    try:
        if as_interval(base) is None:
            return jnp.asarray(base.support.feasible_like(value)).astype(value.dtype)
        point = base.support.feasible_like(value[..., 0])
        return jnp.asarray(point)[..., None].astype(value.dtype)
    except NotImplementedError:
        return jnp.ones_like(value)


def _marginal_log_prob(base: Distribution, value: Array, gaps: Array) -> Array:
    """The density of the present components; absent ones are made independent and dropped."""
    student = isinstance(base, dist.MultivariateStudentT)
    matrix = linalg.matmul(base.scale_tril, linalg.transpose(base.scale_tril))
    either = gaps[..., :, None] | gaps[..., None, :]
    root = linalg.cholesky(jnp.where(either, jnp.eye(value.shape[-1]), matrix))
    white = linalg.matvec(linalg.invert_lower(root), jnp.where(gaps, 0.0, value - base.loc))
    distance, count = jnp.sum(white**2, -1), jnp.sum(~gaps, -1)
    if not student:
        return -0.5 * (distance + count * math.log(2 * math.pi)) - linalg.log_diagonal(root)
    half = 0.5 * (base.df + count)
    constant = gammaln(half) - gammaln(0.5 * base.df) - 0.5 * count * jnp.log(base.df * math.pi)
    return constant - linalg.log_diagonal(root) - half * jnp.log1p(distance / base.df)


def check_shape(name: str, fn: dist.Distribution, shape: tuple[int, ...]) -> None:
    """Refuse an observation that does not broadcast, or that would be counted many times over."""
    try:
        joint = np.broadcast_shapes(fn.shape(), shape)
    except ValueError:
        problem = "these do not broadcast"
    else:
        event = unwrap(fn)[0].event_shape
        if shape and event and shape[-len(event) :] != event:
            problem = f"the data must end in the shape of one event, {event}"
        elif math.prod(joint) > max(math.prod(shape), math.prod(fn.shape())):
            problem = f"these would broadcast to {joint}, pairing every value with every prediction"
        else:
            return
    raise ValueError(
        f"Site '{name}': the data have shape {shape} and the distribution {fn.shape()}; {problem}. "
        "Give both the same shape, for example with x[..., 0] or data[..., None]."
    )


def support_can_move(fn: dist.Distribution) -> bool:
    """Whether data outside the support might lie inside it at other values of the latent sites."""
    base = unwrap(fn)[0]
    return dist.constraints.is_dependent(type(base).support) and not isinstance(base, _CATEGORICAL)


def faults(fn: dist.Distribution, value: ArrayLike) -> dict[str, Array | bool]:
    """Where observed data are at fault, for each kind of fault."""
    entries = split_entries(fn, value)
    found: dict[str, Array | bool] = {}
    if as_interval(entries.base) is not None:
        low, high = entries.value[..., 0], entries.value[..., 1]
        found["interval"] = (low > high) | jnp.isinf(entries.value).any(-1)
        if entries.gaps is not None:
            found["interval"] |= entries.gaps.any(-1)
    return found | {
        "nan": jnp.isnan(entries.value),
        "infinite": jnp.isinf(entries.value),
        "partial": entries.unusable(),
        "support": entries.outside_support(),
    }


_FAULTS = {
    "interval": "are not an interval (lower, upper){at}. Put the lower end first, and flag an open "
    "end with left_censored or right_censored.",
    "nan": "contain NaN{at}. Use observe(name, distribution, data), which treats NaN as missing.",
    "infinite": "contain an infinite value{at}. Correct it, or mark it missing with NaN.",
    "partial": "are partly missing{at}, and only a multivariate normal or Student-t allows that. "
    "Mark the whole vector missing, or observe its components separately.",
    "support": "lie outside the distribution's support{at}. Correct the value, mark it missing "
    "with NaN, or choose a distribution that allows it.",
}


def report_faults(name: str, found: dict[str, Array | bool]) -> None:
    for kind, message in _FAULTS.items():
        if np.any(found.get(kind, False)):
            index = tuple(int(i) for i in np.argwhere(found[kind])[0])
            at = f" at index {index}" if index else ""
            raise ValueError(f"Site '{name}': the data {message.format(at=at)}")
