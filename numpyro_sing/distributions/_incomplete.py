"""The incomplete gamma and beta functions, at a cost that is the same for all arguments.

Each is written as the split of a count distribution, at a count that need not be whole. The smaller
tail is the probability of the count times the integral of a log-concave function, which one fixed
rule takes to six digits or more. JAX's own functions iterate for longer, or stop early, as their
arguments grow.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from ._split import Split

# The trapezoid rule in u, for t = exp(u - exp(-u)). Beyond its ends lies less than 1e-8.
_GRID, _STEP = np.linspace(-2.8, 3.45, 26, retstep=True)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_GRID))
_STIRLING = 15.0  # from which three terms of the series are right to 1e-11
_NO_COUNT = 1e-30  # stands for a count of zero, whose logarithm would be needed
_NO_CHANCE = 1e-250  # and for a probability or rate of zero


def _integral(exponent: Callable[[Array], Array], slope: Array, curvature: Array) -> Array:
    """Of ``exp(exponent(t))`` over t > 0. It is concave, and falls from zero at these rates."""
    scale = 1 / (jnp.abs(slope) + jnp.sqrt(curvature))

    def add(total: Array, rule: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = rule
        return total + weight * jnp.exp(exponent(scale * node)), None

    rule = jnp.asarray(_NODES), jnp.asarray(_WEIGHTS)
    return scale * jax.lax.scan(add, jnp.zeros_like(scale), rule)[0]


def _log_peak(count: Array) -> Array:
    """The log probability of a Poisson count that equals its rate."""
    series = (1 / 12 - (1 / 360 - 1 / (1260 * count**2)) / count**2) / count
    large = -0.5 * jnp.log(2 * math.pi * count) - series
    return jnp.where(count < _STIRLING, count * (jnp.log(count) - 1) - gammaln(count + 1), large)


def _log_poisson(count: Array, rate: Array) -> Array:
    """The log probability, with no cancellation between terms as large as the count."""
    excess = rate - count
    log_ratio = jnp.where(2 * rate > count, jnp.log1p(excess / count), jnp.log(rate / count))
    return _log_peak(count) + count * log_ratio - excess


def poisson_split(count: Array, rate: Array) -> Split:
    """``below`` is the regularised upper incomplete gamma function Q(count, rate)."""
    count, rate = jnp.maximum(count, _NO_COUNT), jnp.clip(rate, _NO_CHANCE, 1 / _NO_CHANCE)
    at, upper = jnp.exp(_log_poisson(count, rate)), rate < count + 1
    sign, shape = jnp.where(upper, -1.0, 1.0), count + upper
    area = _integral(lambda t: sign * shape * t - rate * jnp.expm1(sign * t), shape - rate, rate)
    return Split.from_tail(at * jnp.where(upper, rate, count) * area, at, upper)


def _beta_area(a: Array, b: Array, x: Array, y: Array) -> Array:
    """The lower tail of a beta distribution at x = 1 - y, over the density of the logit there."""
    sign, shape, least = jnp.where(x < y, -1.0, 1.0), jnp.where(x < y, a, b), jnp.minimum(x, y)

    def exponent(t: Array) -> Array:
        return sign * shape * t - (a + b) * jnp.log1p(least * jnp.expm1(sign * t))

    return _integral(exponent, a * y - b * x, (a + b) * x * y)


def negative_binomial_split(count: Array, failures: Array, p: Array, q: Array) -> Split:
    """Of the successes, each of probability p = 1 - q, before so many failures.

    ``below`` is the regularised incomplete beta function I_q(failures, count).
    """
    a, b = jnp.maximum(count, _NO_COUNT), failures
    p, q, total = jnp.maximum(p, _NO_CHANCE), jnp.maximum(q, _NO_CHANCE), a + b
    log_binomial = _log_poisson(a, total * p) + _log_poisson(b, total * q) - _log_peak(total)
    at, upper = jnp.exp(log_binomial) * b / total, p * (b + 1) < q * (a + 1)
    # A step of the recurrence keeps the first shape above one, so that the integrand falls fast.
    first, second = jnp.where(upper, a, b) + 1, jnp.where(upper, b, a)
    x, y = jnp.where(upper, p, q), jnp.where(upper, q, p)
    area = x * total * _beta_area(first, second, x, y)
    return Split.from_tail(at * jnp.where(upper, area, a / b * (1 + area)), at, upper)


def binomial_split(count: Array, trials: Array, p: Array, q: Array) -> Split:
    """A count is lower if the failures that would leave room for it come too soon."""
    upper = count * q > (trials - count) * p
    count = jnp.where(upper, trials - count, count)
    p, q = jnp.where(upper, q, p), jnp.maximum(jnp.where(upper, p, q), _NO_CHANCE)
    waiting = negative_binomial_split(count, trials - count + 1, p, q)
    found = Split.from_tail(waiting.below, waiting.at / q, False)
    log_none = trials * jnp.where(p < q, jnp.log1p(-p), jnp.log(q))
    none = Split(jnp.zeros(()), jnp.exp(log_none), -jnp.expm1(log_none))
    return none.where(count == 0, found).mirrored(upper)


def gamma_split(shape: Array, value: Array) -> Split:
    """Of a gamma distribution of rate one."""
    return poisson_split(shape, value).without_atom(False).mirrored()


def beta_split(a: Array, b: Array, value: Array, rest: Array) -> Split:
    """``rest`` is one minus the value, which the caller may know to more digits."""
    return negative_binomial_split(a, b, value, rest).without_atom(False).mirrored()
