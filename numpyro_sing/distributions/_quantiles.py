"""Where observations lie in their distributions, one number at a time.

A distribution that is built from others is split by way of its parts. An elementary one has a
closed form, or else is summed, integrated or sampled.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from jaxtyping import Array
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.discrete import HurdleProbs, ZeroInflatedProbs

from ._closed_forms import FORMS, log_mass_of
from ._detached import TracedDistribution
from ._missing import Entries, MaybeMissing, as_interval, unwrap
from ._numbers import comes_apart, is_normal, present, standardised
from ._split import Split, between, bounds_of
from ._summing import integrated, summed

_DRAWS = 64  # for each state, of a distribution that has no distribution function
_FAR = 5e-3  # a tail that these draws mostly miss
_STRAYS = 4  # draws in such a tail show mass that the density hides: by chance, once in 3,000 times
_WHOLE = 1e-12  # the relative error that undoing a transform may leave in a count


class Position(NamedTuple):
    """Each component of a vector is taken given those before it.

    Either may be an unbiased estimate, and then can lie outside [0, 1].
    """

    below: Array  # the probability of a lower value
    above: Array  # of a higher one


def has_position(base: Distribution) -> bool:
    return comes_apart(base) or as_interval(base) is not None


def position_of(entries: Entries, key: Array) -> Position:
    """Zero for what is missing. The two ends of a censoring interval have one position."""
    seen = present(entries)
    if is_normal(entries.base):
        white = standardised(entries)
        below, above = ndtr(white), ndtr(-white)
    else:
        below, _, above = _split(entries.base, jnp.asarray(entries.value, float), key)
        seen = seen.any(tuple(range(-entries.base.event_dim, 0)))
    return Position(*(jnp.where(seen, part, 0.0) for part in (below, above)))


@functools.singledispatch
def _split(fn: Distribution, value: Array, key: Array) -> Split:
    """At any value, inside the support or not. The default is for elementary distributions."""
    return _elementary(fn, fn.support, value, key)


def _elementary(fn: Distribution, support: Constraint, value: Array, key: Array) -> Split:
    if fn.event_dim or isinstance(fn, dist.ImproperUniform):
        name = fn.kind if isinstance(fn, TracedDistribution) else type(fn).__name__
        raise ValueError(
            f"{name} has no quantiles. For residuals, observe one number at a time, each with a "
            "proper distribution."
        )
    (low, high), discrete = bounds_of(support), support.is_discrete
    if discrete:
        whole = jnp.round(value)
        value = jnp.where(jnp.abs(value - whole) <= _WHOLE * (1 + jnp.abs(whole)), whole, value)
    inside = jnp.where(jnp.isinf(value), 0.0, jnp.floor(value) if discrete else value)
    inside = jnp.clip(inside, low, high)
    below, at, above = _in_support(fn, inside, low, high, key)
    found = Split(jnp.where(inside <= low, 0.0, below), at, jnp.where(inside >= high, 0.0, above))
    found = found.where(value == inside, found.without_atom(True))
    if discrete and isinstance(fn, TracedDistribution):  # only whole numbers were summed
        found = Split(*(jnp.where(support(value) & (value % 1 > 0), jnp.nan, p) for p in found))
    outside = (value < low) | (value > high) | jnp.isinf(value)
    return Split.of_point(inside, value).where(outside, found)


def _in_support(fn: Distribution, value: Array, low: Array, high: Array, key: Array) -> Split:
    for kind in type(fn).__mro__:
        if kind in FORMS:
            return FORMS[kind](jax.tree.map(lambda leaf: jnp.asarray(leaf, float), fn), value)
    value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, fn.batch_shape))
    if fn.is_discrete:
        return summed(log_mass_of(fn), value, low, high, key)
    if not isinstance(fn, TracedDistribution):
        return integrated(fn.log_prob, value, low, high, key)
    if fn.has("cdf"):
        return _from_cdf(fn, value, low)
    if fn.has("sample"):
        return _from_draws(fn, value, low, high, key)
    raise ValueError(
        f"{fn.kind} has no quantiles, because a density does not show where it has atoms. For "
        "residuals, give the class that defines `log_prob` a `cdf` or a `sample` written in JAX."
    )


def _from_cdf(fn: Distribution, value: Array, low: Array) -> Split:
    """A jump of the distribution function is an atom."""
    limits = jnp.finfo(float)
    just_below = value - jnp.maximum(limits.eps * jnp.abs(value), limits.tiny)
    below, at_most = jnp.where(value <= low, 0.0, fn.cdf(just_below)), fn.cdf(value)
    return Split(below, at_most - below, 1 - at_most)


def _from_draws(fn: Distribution, value: Array, low: Array, high: Array, key: Array) -> Split:
    """Draws find every atom and mode, and the density gives the tails that they do not reach."""
    draw_key, shift_key = jax.random.split(key)

    def add(shares: Array, key: Array) -> tuple[Array, None]:
        sides = Split.of_point(fn.expand(value.shape).sample(key), value)
        return shares + jnp.stack(sides) / _DRAWS, None

    keys = jax.random.split(draw_key, _DRAWS)
    drawn = Split(*jax.lax.scan(add, jnp.zeros((3, *value.shape)), keys)[0])
    smooth = integrated(fn.log_prob, value, low, high, shift_key)
    upper = smooth.above < smooth.below
    tail, share = smooth.mirrored(upper).below, drawn.mirrored(upper).below
    far = (tail > 0) & (tail < _FAR) & (share < _STRAYS / _DRAWS) & (drawn.at == 0)
    return smooth.where(far, drawn)


@_split.register
def _traced(fn: TracedDistribution, value: Array, key: Array) -> Split:
    if _split.dispatch(type(fn.outline)) is not _split.dispatch(Distribution):
        return _split(fn.outline, value, key)
    # An outline may have lost its support in flattening, as Levy does.
    return _elementary(fn if fn.outline is None else fn.outline, fn.support, value, key)


@_split.register
def _wrapped(
    fn: dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent | MaybeMissing,
    value: Array,
    key: Array,
) -> Split:
    return _split(unwrap(fn)[0], value, key)


@_split.register
def _transformed(fn: dist.TransformedDistribution, value: Array, key: Array) -> Split:
    if fn.event_dim:
        return _elementary(fn, fn.support, value, key)
    falling = jnp.zeros((), bool)
    for transform in reversed(fn.transforms):
        codomain = transform.codomain
        # The inverse is undefined beyond the codomain, whose edge then gives the same split.
        value = jnp.where(
            jnp.isnan(transform.inv(value)), jnp.clip(value, *bounds_of(codomain)), value
        )
        probe = codomain.feasible_like(value)
        falling ^= jax.jvp(transform.inv, (probe,), (jnp.ones_like(probe),))[1] < 0
        value = transform.inv(value)
    return _split(fn.base_dist, value, key).mirrored(falling)


@_split.register
def _folded(fn: dist.FoldedDistribution, value: Array, key: Array) -> Split:
    left, right = _splits(fn.base_dist, key, -value, value)
    at = jnp.where(value > 0, left.at + right.at, right.at)
    found = Split(between(left, right), at, left.below + right.above)
    return found.where(value >= 0, Split.of_point(0.0, value))


def _splits(fn: Distribution, key: Array, *values: Array) -> list[Split]:
    """At several values, by one program."""
    shape = jnp.broadcast_shapes(fn.batch_shape, *map(jnp.shape, values))
    stacked = jnp.stack([jnp.broadcast_to(jnp.asarray(value, float), shape) for value in values])
    parts = [jnp.broadcast_to(part, stacked.shape) for part in _split(fn, stacked, key)]
    return [Split(*own) for own in zip(*parts, strict=True)]


@_split.register
def _truncated(
    fn: dist.LeftTruncatedDistribution
    | dist.RightTruncatedDistribution
    | dist.TwoSidedTruncatedDistribution
    | dist.LeftTruncatedGamma
    | dist.RightTruncatedGamma
    | dist.TwoSidedTruncatedGamma,
    value: Array,
    key: Array,
) -> Split:
    low, high = bounds_of(fn.support)
    start, here, end = _splits(fn.base_dist, key, low, jnp.clip(value, low, high), high)
    below, above = between(start, here), between(here, end)
    return Split.continuous(below / (below + above), above / (below + above))


@_split.register
def _circular(fn: dist.VonMises, value: Array, key: Array) -> Split:
    """The circle is cut at -π, so that all states put the angles in the same order."""
    turn, edge = 2 * math.pi, jnp.asarray(math.pi)
    cut = -fn.loc % turn - edge  # this and the next are measured from the mode
    angle = cut + jnp.where(jnp.abs(value) <= edge, value + edge, (value + edge) % turn)
    wraps = angle > edge
    angles = jnp.broadcast_arrays(cut, angle - turn * wraps, fn.concentration)[:2]
    centred = dist.VonMises(0.0, fn.concentration, validate_args=False)
    both = integrated(centred.log_prob, jnp.stack(angles), -edge, edge, key)
    start, here = (Split(*own) for own in zip(*both, strict=True))
    around = Split.continuous(start.above + here.below, between(here, start))
    found = around.where(wraps, Split.continuous(between(start, here), here.above + start.below))
    return Split.continuous(*(p / (found.below + found.above) for p in (found.below, found.above)))


def _with_zeros(gate: Array, rest: Split, value: Array) -> Split:
    pairs = zip(Split.of_point(0.0, value), rest, strict=True)
    return Split(*(gate * zero + (1 - gate) * other for zero, other in pairs))


@_split.register
def _zero_inflated(fn: ZeroInflatedProbs, value: Array, key: Array) -> Split:
    return _with_zeros(fn.gate, _split(fn.base_dist, value, key), value)


@_split.register
def _hurdle(fn: HurdleProbs, value: Array, key: Array) -> Split:
    if not fn.base_dist.is_discrete:
        return _with_zeros(fn.gate, _split(fn.base_dist, value, key), value)
    zero, here = _split(fn.base_dist, jnp.zeros(()), key), _split(fn.base_dist, value, key)
    # Seen from the positive side, so that zero lies below the value or at it.
    zero, here = zero.mirrored(value < 0), here.mirrored(value < 0)
    parts = zero.below + between(zero, here), jnp.where(value == 0, 0.0, here.at), here.above
    rest = Split(*(part / (zero.below + zero.above) for part in parts))
    return _with_zeros(fn.gate, rest.mirrored(value < 0), value)


@_split.register
def _same_family(fn: dist.MixtureSameFamily, value: Array, key: Array) -> Split:
    parts = _split(fn.component_distribution, value[..., None], key)
    return Split(*(jnp.sum(fn.mixing_distribution.probs * part, -1) for part in parts))


@_split.register
def _mixture(fn: dist.MixtureGeneral, value: Array, key: Array) -> Split:
    each = [_split(component, value, key) for component in fn.component_distributions]
    parts = (jnp.stack(jnp.broadcast_arrays(*part), -1) for part in zip(*each, strict=True))
    return Split(*(jnp.sum(fn.mixing_distribution.probs * part, -1) for part in parts))


@_split.register
def _left_censored(fn: dist.LeftCensoredDistribution, value: Array, key: Array) -> Split:
    """A flag says "at most this", so all such values are one atom."""
    found = _split(fn.base_dist, value, key)
    return Split(jnp.zeros(()), found.below + found.at, found.above).where(fn.censored, found)


@_split.register
def _right_censored(fn: dist.RightCensoredDistribution, value: Array, key: Array) -> Split:
    """A flag says "more than this", as in NumPyro's density."""
    found = _split(fn.base_dist, value, key)
    return Split(found.below + found.at, found.above, jnp.zeros(())).where(fn.censored, found)


@_split.register
def _interval_censored(fn: dist.IntervalCensoredDistribution, value: Array, key: Array) -> Split:
    """The value lies above the first end and at or below the second; a flag removes an end.

    With both flags it lies outside them, which is no one place in the order: the split is NaN.
    """
    left, right = fn.left_censored, fn.right_censored
    low, high = jnp.where(left, -jnp.inf, value[..., 0]), jnp.where(right, jnp.inf, value[..., 1])
    start, end = _splits(fn.base_dist, key, low, high)
    found = Split(start.below + start.at, between(start, end) + end.at, end.above)
    found = start.where(jnp.isclose(low, high), found)
    return Split(*(jnp.where(left & right, jnp.nan, part) for part in found))
