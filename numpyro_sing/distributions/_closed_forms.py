"""The splits of NumPyro's elementary distributions, with each tail accurate on its own.

NumPyro has no survival functions, many of its distributions have no ``cdf``, and several that have
one lose the lower tail in a difference.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import erf, erfc, expit, gammaln, ndtr
from jaxtyping import Array

from ._incomplete import (
    beta_split,
    binomial_split,
    gamma_split,
    negative_binomial_split,
    poisson_split,
)
from ._split import Split

Form = Callable[..., Split]  # of a distribution with float parameters, and a value in its support


def _symmetric(cdf: Callable[[Array], Array]) -> Form:
    """From the standard distribution function, which is needed only left of zero."""

    def form(fn: dist.Distribution, value: Array) -> Split:
        z = (value - fn.loc) / fn.scale
        return Split.from_tail(cdf(-jnp.abs(z)), jnp.zeros_like(z), z > 0)

    return form


def _surviving(log_above: Array) -> Split:
    return Split.continuous(-jnp.expm1(log_above), jnp.exp(log_above))


def _half_normal(z: Array) -> Split:
    return Split.continuous(erf(z / math.sqrt(2)), erfc(z / math.sqrt(2)))


def _half_cauchy(fn: dist.HalfCauchy, value: Array) -> Split:
    angles = jnp.arctan2(value, fn.scale), jnp.arctan2(fn.scale, value)
    return Split.continuous(*(2 / math.pi * angle for angle in angles))


def _student(fn: dist.StudentT, value: Array) -> Split:
    z = (value - fn.loc) / fn.scale
    odds = z**2 / fn.df
    outside = beta_split(0.5 * fn.df, jnp.asarray(0.5), 1 / (1 + odds), 1 / (1 + 1 / odds)).below
    return Split.from_tail(0.5 * outside, jnp.zeros_like(outside), z > 0)


def _asymmetric_laplace(fn: dist.AsymmetricLaplace, value: Array) -> Split:
    z = (value - fn.loc) / fn.scale
    skew = jnp.where(z > 0, fn.asymmetry, 1 / fn.asymmetry)
    return Split.from_tail(jnp.exp(-jnp.abs(z) * skew) / (1 + skew**2), jnp.zeros_like(z), z > 0)


def _asymmetric_laplace_quantile(fn: dist.AsymmetricLaplaceQuantile, value: Array) -> Split:
    z = (value - fn.loc) / fn.scale
    share = jnp.where(z > 0, 1 - fn.quantile, fn.quantile)
    return Split.from_tail(share * jnp.exp(-jnp.abs(z) * (1 - share)), jnp.zeros_like(z), z > 0)


def _power_law(fn: dist.DoublyTruncatedPowerLaw, value: Array) -> Split:
    power = 1 + fn.alpha

    def mass(end: Array) -> Array:
        span = jnp.log(end / value)
        return jnp.abs(jnp.where(power == 0, span, jnp.expm1(power * span)))

    below, above = mass(fn.low), mass(fn.high)
    return Split.continuous(1 / (1 + above / below), 1 / (1 + below / above))


def _uniform(below: Array, at: float, above: Array) -> Split:
    width = below + at + above
    return Split(below / width, at / width, above / width)


def _bernoulli(p: Array, q: Array, value: Array) -> Split:
    return Split(value * q, jnp.where(value == 1, p, q), (1 - value) * p)


def _geometric(p: Array, log_q: Array, value: Array) -> Split:
    reached = _surviving(jnp.where(value == 0, 0.0, value * log_q))
    return Split(reached.below, reached.above * p, reached.above * jnp.exp(log_q))


def _categorical(probs: Array, value: Array) -> Split:
    sides = Split.of_point(jnp.arange(probs.shape[-1]), value[..., None])
    return Split(*(jnp.sum(probs * side, -1) for side in sides))


def _ordered_logistic(fn: dist.OrderedLogistic, value: Array) -> Split:
    cuts = fn.cutpoints - fn.predictor[..., None]
    steps = value[..., None] - jnp.arange(cuts.shape[-1])
    below = jnp.sum(jnp.where(steps == 1, expit(cuts), 0.0), -1)
    above = jnp.sum(jnp.where(steps == 0, expit(-cuts), 0.0), -1)
    return Split(below, _categorical(fn.probs, value).at, above)


def _gamma_poisson(fn: dist.GammaPoisson, value: Array) -> Split:
    p, q = 1 / (1 + fn.rate), 1 / (1 + 1 / fn.rate)
    return negative_binomial_split(value, fn.concentration, p, q)


def log_mass_of(fn: dist.Distribution) -> Callable[[Array], Array]:
    """For counts that are summed. NumPyro's own beta mixtures are several times as slow."""
    if type(fn) not in (dist.BetaBinomial, dist.BetaNegativeBinomial):
        return lambda k: jnp.where(fn.support(k), fn.log_prob(k), -jnp.inf)
    a, b = jnp.asarray(fn.concentration1, float), jnp.asarray(fn.concentration0, float)
    shared = gammaln(a + b) - gammaln(a) - gammaln(b)

    def ratio(k: Array, shift: Array) -> Array:
        return gammaln(k + shift) - gammaln(k + 1)

    if type(fn) is dist.BetaBinomial:
        n = jnp.asarray(fn.total_count, float)
        shared -= ratio(n, a + b)
        return lambda k: shared + ratio(k, a) + ratio(n - k, b)
    n = jnp.asarray(fn.n, float)
    shared += gammaln(b + n) - gammaln(n)
    return lambda k: shared + ratio(k, a) + gammaln(k + n) - gammaln(k + n + a + b)


FORMS: dict[type, Form] = {
    dist.Normal: _symmetric(ndtr),
    dist.Logistic: _symmetric(expit),
    dist.Laplace: _symmetric(lambda z: 0.5 * jnp.exp(z)),
    dist.Cauchy: _symmetric(lambda z: jnp.arctan2(1.0, -z) / math.pi),
    dist.SoftLaplace: _symmetric(lambda z: 2 / math.pi * jnp.arctan(jnp.exp(z))),
    dist.StudentT: _student,
    dist.AsymmetricLaplace: _asymmetric_laplace,
    dist.AsymmetricLaplaceQuantile: _asymmetric_laplace_quantile,
    dist.HalfNormal: lambda fn, x: _half_normal(x / fn.scale),
    dist.HalfCauchy: _half_cauchy,
    dist.Levy: lambda fn, x: _half_normal(jnp.sqrt(fn.scale / (x - fn.loc))).mirrored(),
    dist.Exponential: lambda fn, x: _surviving(-fn.rate * x),
    dist.Weibull: lambda fn, x: _surviving(-((x / fn.scale) ** fn.concentration)),
    dist.Gompertz: lambda fn, x: _surviving(-fn.concentration * jnp.expm1(fn.rate * x)),
    dist.Gumbel: lambda fn, x: _surviving(-jnp.exp((fn.loc - x) / fn.scale)).mirrored(),
    dist.Dagum: lambda fn, x: _surviving(
        -fn.concentration * jax.nn.softplus(fn.sharpness * jnp.log(fn.scale / x))
    ).mirrored(),
    dist.Kumaraswamy: lambda fn, x: _surviving(
        fn.concentration0 * jnp.log1p(-(x**fn.concentration1))
    ),
    dist.LowerTruncatedPowerLaw: lambda fn, x: _surviving((1 + fn.alpha) * jnp.log(x / fn.low)),
    dist.DoublyTruncatedPowerLaw: _power_law,
    dist.Uniform: lambda fn, x: _uniform(x - fn.low, 0.0, fn.high - x),
    dist.Gamma: lambda fn, x: gamma_split(fn.concentration, fn.rate * x),
    dist.Beta: lambda fn, x: beta_split(fn.concentration1, fn.concentration0, x, 1 - x),
    dist.Delta: lambda fn, x: Split.of_point(fn.v, x),
    dist.DiscreteUniform: lambda fn, k: _uniform(k - fn.low, 1.0, fn.high - k),
    dist.BernoulliProbs: lambda fn, k: _bernoulli(fn.probs, 1 - fn.probs, k),
    dist.BernoulliLogits: lambda fn, k: _bernoulli(expit(fn.logits), expit(-fn.logits), k),
    dist.CategoricalProbs: lambda fn, k: _categorical(fn.probs, k),
    dist.CategoricalLogits: lambda fn, k: _categorical(jax.nn.softmax(fn.logits), k),
    dist.OrderedLogistic: _ordered_logistic,
    dist.GeometricProbs: lambda fn, k: _geometric(fn.probs, jnp.log1p(-fn.probs), k),
    dist.GeometricLogits: lambda fn, k: _geometric(
        expit(fn.logits), -jax.nn.softplus(fn.logits), k
    ),
    dist.Poisson: lambda fn, k: poisson_split(k, fn.rate),
    dist.GammaPoisson: _gamma_poisson,
    dist.BinomialProbs: lambda fn, k: binomial_split(k, fn.total_count, fn.probs, 1 - fn.probs),
    dist.BinomialLogits: lambda fn, k: binomial_split(
        k, fn.total_count, expit(fn.logits), expit(-fn.logits)
    ),
}
