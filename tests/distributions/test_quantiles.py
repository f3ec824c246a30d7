"""Positions of data in every univariate distribution, against SciPy and simulation by hand."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro.distributions import constraints, transforms
from numpyro.distributions.discrete import HurdleLogits, HurdleProbs
from scipy import special, stats

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from numpyro_sing.distributions import detached, position_of, split_entries

SIZE = 1000
LEAST_P = 1e-5  # of a test of normality, of which there are several hundred


class Law(NamedTuple):
    """An oracle that owes nothing to NumPyro."""

    draw: Callable[[], np.ndarray]
    below: Callable[[np.ndarray], np.ndarray]
    above: Callable[[np.ndarray], np.ndarray]


class Maker:
    """Random parameters, different for each entry, and oracles that use the same generator."""

    def __init__(self, seed, digits):
        self.random = r = np.random.default_rng(seed)
        self.loc, self.scale = r.normal(0, 2, SIZE), r.lognormal(0, 0.7, SIZE)
        self.a, self.b = np.exp(r.uniform(-1, 2.5, (2, SIZE)))
        self.p, self.gate = r.uniform(0.05, 0.95, (2, SIZE))
        self.logit, self.gate_logit = special.logit([self.p, self.gate])
        self.mean = 10 ** r.uniform(digits - 2, digits, SIZE)
        self.n = np.ceil(self.mean).astype(int)
        self.low = self.loc + self.scale * r.uniform(-3, 8, SIZE)
        self.high = self.low + self.scale * self.a
        self.probs = r.dirichlet(np.ones(4), SIZE)
        self.weights = np.stack([self.gate, 1 - self.gate], -1)

    def of(self, frozen):
        step = int(isinstance(frozen.dist, stats.rv_discrete))
        return Law(lambda: frozen.rvs(SIZE, self.random), lambda x: frozen.cdf(x - step), frozen.sf)

    def scipy(self, name, *shapes):
        return self.of(getattr(stats, name)(*shapes, self.loc, self.scale))

    def point(self, at):
        return Law(lambda: at + np.zeros(SIZE), lambda x: 1.0 * (x > at), lambda x: 1.0 * (x < at))

    def mixed(self, first, second):
        g = self.gate
        return Law(
            lambda: np.where(self.random.random(SIZE) < g, first.draw(), second.draw()),
            lambda x: g * first.below(x) + (1 - g) * second.below(x),
            lambda x: g * first.above(x) + (1 - g) * second.above(x),
        )

    def inflated(self, law):
        return self.mixed(self.point(0), law)

    def cut(self, frozen, low=-np.inf, high=np.inf):
        """The law given that low < value <= high."""
        step = int(isinstance(frozen.dist, stats.rv_discrete))

        def mass(a, b):
            upper = frozen.sf(a) < frozen.cdf(b)
            return np.where(upper, frozen.sf(a) - frozen.sf(b), frozen.cdf(b) - frozen.cdf(a))

        def draw():
            return frozen.isf(frozen.sf(high) + self.random.random(SIZE) * mass(low, high))

        return Law(
            draw,
            lambda x: mass(low, np.clip(x - step, low, high)) / mass(low, high),
            lambda x: mass(np.clip(x, low, high), high) / mass(low, high),
        )

    def table(self, probs):
        k = np.arange(probs.shape[-1])
        return Law(
            lambda: self.random.multinomial(1, probs).argmax(-1),
            lambda x: np.sum(probs * (k < x[:, None]), -1),
            lambda x: np.sum(probs * (k > x[:, None]), -1),
        )

    def poisson(self, rate=None):
        rate = self.mean if rate is None else rate
        # SciPy's series for the upper tail stops too soon at large rates; this limit has none.
        limit = self.of(stats.nbinom(*self._nearly_poisson(rate)))
        return limit._replace(draw=lambda: self.random.poisson(rate))

    @staticmethod
    def _nearly_poisson(rate):
        q = 2.0**-30
        return rate * (1 - q) / q, 1 - q

    def negative_binomial(self):
        return stats.nbinom(self.a, self.a / (self.a + self.mean))


def mapped(law, forward, inverse, falling=False):
    below, above = (law.above, law.below) if falling else (law.below, law.above)
    return Law(
        lambda: forward(law.draw()), lambda x: below(inverse(x)), lambda x: above(inverse(x))
    )


def simulated(draw):
    return Law(draw, None, None)


def by_survival(m, log_above, inverse):
    return Law(
        lambda: inverse(np.log(m.random.random(SIZE))),
        lambda x: -np.expm1(log_above(x)),
        lambda x: np.exp(log_above(x)),
    )


def ordered(m):
    cuts, noise = np.array([-1.0, 0.5, 40.0]), stats.logistic(m.loc)
    edges = np.r_[-np.inf, cuts, np.inf]
    return dist.OrderedLogistic(m.loc, cuts), Law(
        lambda: np.searchsorted(cuts, noise.rvs(SIZE, m.random)),
        lambda k: noise.cdf(edges[k.astype(int)]),
        lambda k: noise.sf(edges[k.astype(int) + 1]),
    )


def von_mises(m):
    frozen = stats.vonmises(m.a * 3, m.loc)
    return dist.VonMises(m.loc, m.a * 3), Law(
        lambda: m.random.vonmises(m.loc, m.a * 3),
        lambda x: frozen.cdf(np.clip(x, -np.pi, np.pi)) - frozen.cdf(-np.pi),
        lambda x: frozen.cdf(np.pi) - frozen.cdf(np.clip(x, -np.pi, np.pi)),
    )


def polya_gamma(m):
    weights = 1 / (2 * np.pi**2 * np.arange(0.5, 200) ** 2)
    rest = 0.25 - weights.sum()
    draw = lambda: m.random.exponential(size=(SIZE, 200)) @ weights + rest  # noqa: E731
    return dist.TruncatedPolyaGamma((SIZE,)), simulated(draw)


def beta_mixed(m, draw, frozen):
    """SciPy sums these count by count, so it is asked only about small ones."""
    law = m.of(frozen) if m.mean.max() <= 10 else simulated(None)
    return law._replace(draw=lambda: draw(m.random.beta(m.a, m.b + 2)))


def power_law(m):
    power, low = 1 - m.a, m.scale
    return dist.DoublyTruncatedPowerLaw(-m.a, low, 9 * low), mapped(
        m.of(stats.uniform()),
        lambda u: low * (1 + u * (9**power - 1)) ** (1 / power),
        lambda x: ((np.clip(x / low, 0.5, 10)) ** power - 1) / (9**power - 1),
    )


def same_family(m):
    rates = np.stack([m.mean, 3 * m.mean], -1)
    return (
        dist.MixtureSameFamily(dist.Categorical(m.weights), dist.Poisson(rates)),
        m.mixed(m.poisson(), m.poisson(3 * m.mean)),
    )


def spike_and_slab(m, slab):
    parts = [dist.Delta(0.0).expand([SIZE]), slab]
    return dist.MixtureGeneral(dist.Categorical(m.weights), parts, support=constraints.real)


def gamma(m):
    return stats.gamma(m.a, scale=m.scale)


def student(m):
    return dist.StudentT(m.a, m.loc, m.scale)


CONTINUOUS = {
    "AsymmetricLaplace": lambda m: (
        dist.AsymmetricLaplace(m.loc, m.scale, m.a),
        m.scipy("laplace_asymmetric", m.a),
    ),
    "AsymmetricLaplaceQuantile": lambda m: (
        dist.AsymmetricLaplaceQuantile(m.loc, m.scale * np.sqrt(m.p * (1 - m.p)), m.p),
        m.scipy("laplace_asymmetric", np.sqrt(m.p / (1 - m.p))),
    ),
    "Beta": lambda m: (dist.Beta(m.a, m.b * m.n), m.of(stats.beta(m.a, m.b * m.n))),
    "BetaProportion": lambda m: (
        dist.BetaProportion(m.p, 10 + m.mean),
        m.of(stats.beta(m.p * (10 + m.mean), (1 - m.p) * (10 + m.mean))),
    ),
    "Cauchy": lambda m: (dist.Cauchy(m.loc, m.scale), m.scipy("cauchy")),
    "Chi2": lambda m: (dist.Chi2(m.a), m.of(stats.chi2(m.a))),
    "Dagum": lambda m: (dist.Dagum(m.a, m.b, m.scale), m.of(stats.burr(m.b, m.a, 0, m.scale))),
    "Delta": lambda m: (dist.Delta(m.loc), m.point(m.loc)),
    "DoublyTruncatedPowerLaw": power_law,
    "Exponential": lambda m: (dist.Exponential(m.a), m.of(stats.expon(0, 1 / m.a))),
    "Folded": lambda m: (
        dist.FoldedDistribution(dist.Normal(m.loc, m.scale)),
        m.of(stats.foldnorm(np.abs(m.loc) / m.scale, 0, m.scale)),
    ),
    "Gamma": lambda m: (dist.Gamma(m.a / 10, m.b), m.of(stats.gamma(m.a / 10, 0, 1 / m.b))),
    "Gompertz": lambda m: (dist.Gompertz(m.a, m.b), m.of(stats.gompertz(m.a, 0, 1 / m.b))),
    "Gumbel": lambda m: (dist.Gumbel(m.loc, m.scale), m.scipy("gumbel_r")),
    "HalfCauchy": lambda m: (dist.HalfCauchy(m.a), m.of(stats.halfcauchy(0, m.a))),
    "HalfNormal": lambda m: (dist.HalfNormal(m.a), m.of(stats.halfnorm(0, m.a))),
    "HurdleGamma": lambda m: (
        dist.HurdleGamma(m.gate, m.a, 1 / m.scale),
        m.inflated(m.of(gamma(m))),
    ),
    "HurdleLogNormal": lambda m: (
        dist.HurdleLogNormal(m.gate, m.loc, m.scale),
        m.inflated(m.of(stats.lognorm(m.scale, 0, np.exp(m.loc)))),
    ),
    "Hurdle of either sign": lambda m: (
        HurdleProbs(student(m), m.gate),
        m.inflated(m.scipy("t", m.a)),
    ),
    "InverseGamma": lambda m: (dist.InverseGamma(m.a, m.b), m.of(stats.invgamma(m.a, 0, m.b))),
    "Kumaraswamy": lambda m: (
        dist.Kumaraswamy(m.a, m.b),
        mapped(m.of(stats.beta(1, m.b)), lambda u: u ** (1 / m.a), lambda x: x.clip(0) ** m.a),
    ),
    "Laplace": lambda m: (dist.Laplace(m.loc, m.scale), m.scipy("laplace")),
    "LeftTruncated": lambda m: (
        dist.TruncatedNormal(m.loc, m.scale, low=m.low),
        m.cut(stats.norm(m.loc, m.scale), m.low),
    ),
    "LeftTruncatedGamma": lambda m: (
        dist.LeftTruncatedGamma(dist.Gamma(m.a, 1 / m.scale), m.b),
        m.cut(gamma(m), m.b),
    ),
    "Levy": lambda m: (dist.Levy(m.loc, m.scale), m.scipy("levy")),
    "LogNormal": lambda m: (dist.LogNormal(0.0, m.scale), m.of(stats.lognorm(m.scale))),
    "LogUniform": lambda m: (
        dist.LogUniform(m.a, m.a + m.b),
        m.of(stats.loguniform(m.a, m.a + m.b)),
    ),
    "Logistic": lambda m: (dist.Logistic(m.loc, m.scale), m.scipy("logistic")),
    "LowerTruncatedPowerLaw": lambda m: (
        dist.LowerTruncatedPowerLaw(-1 - m.a, m.b),
        m.of(stats.pareto(m.a, 0, m.b)),
    ),
    "Mixture with an atom": lambda m: (
        spike_and_slab(m, dist.Laplace(m.loc, m.scale)),
        m.inflated(m.scipy("laplace")),
    ),
    "Normal": lambda m: (dist.Normal(m.loc, m.scale), m.scipy("norm")),
    "Pareto": lambda m: (dist.Pareto(m.b, m.a), m.of(stats.pareto(m.a, 0, m.b))),
    "RelaxedBernoulliLogits": lambda m: (
        dist.RelaxedBernoulliLogits(1 + m.a, m.loc),
        mapped(
            m.of(stats.logistic(m.loc / (1 + m.a), 1 / (1 + m.a))),
            special.expit,
            lambda x: special.logit(x.clip(0, 1)),
        ),
    ),
    "RightTruncated": lambda m: (
        dist.TruncatedCauchy(m.loc, m.scale, high=m.high),
        m.cut(stats.cauchy(m.loc, m.scale), high=m.high),
    ),
    "RightTruncatedGamma": lambda m: (
        dist.RightTruncatedGamma(dist.Gamma(m.a, 1 / m.scale), m.a * m.scale),
        m.cut(gamma(m), high=m.a * m.scale),
    ),
    "SoftLaplace": lambda m: (dist.SoftLaplace(m.loc, m.scale), m.scipy("hypsecant")),
    "StudentT": lambda m: (dist.StudentT(m.a * m.n, m.loc, m.scale), m.scipy("t", m.a * m.n)),
    "Transformed downwards": lambda m: (
        dist.TransformedDistribution(
            dist.Exponential(1.0), transforms.AffineTransform(m.loc, -m.a)
        ),
        m.of(stats.weibull_max(1.0, m.loc, m.a)),
    ),
    "TruncatedPolyaGamma": polya_gamma,
    "TwoSidedTruncated": lambda m: (
        dist.TruncatedDistribution(student(m), m.low, m.high),
        m.cut(stats.t(m.a, m.loc, m.scale), m.low, m.high),
    ),
    "TwoSidedTruncatedGamma": lambda m: (
        dist.TwoSidedTruncatedGamma(dist.Gamma(m.a, 1 / m.scale), m.a * m.scale, 3 * m.a * m.scale),
        m.cut(gamma(m), m.a * m.scale, 3 * m.a * m.scale),
    ),
    "Uniform": lambda m: (dist.Uniform(m.loc, m.loc + m.scale), m.scipy("uniform")),
    "VonMises": von_mises,
    "Weibull": lambda m: (dist.Weibull(m.b, m.a), m.of(stats.weibull_min(m.a, 0, m.b))),
}
COUNTS = {
    "BernoulliLogits": lambda m: (dist.Bernoulli(logits=m.logit), m.of(stats.bernoulli(m.p))),
    "BernoulliProbs": lambda m: (dist.Bernoulli(m.p), m.of(stats.bernoulli(m.p))),
    "BetaBinomial": lambda m: (
        dist.BetaBinomial(m.a, m.b + 2, m.n),
        beta_mixed(m, lambda p: m.random.binomial(m.n, p), stats.betabinom(m.n, m.a, m.b + 2)),
    ),
    "BetaNegativeBinomial": lambda m: (
        dist.BetaNegativeBinomial(m.a, m.b + 2, m.n),
        beta_mixed(
            m, lambda p: m.random.negative_binomial(m.n, 1 - p), stats.betanbinom(m.n, m.b + 2, m.a)
        ),
    ),
    "BinomialLogits": lambda m: (dist.Binomial(m.n, logits=m.logit), m.of(stats.binom(m.n, m.p))),
    "BinomialProbs": lambda m: (dist.Binomial(m.n, m.p), m.of(stats.binom(m.n, m.p))),
    "CategoricalLogits": lambda m: (dist.Categorical(logits=np.log(m.probs) + 1), m.table(m.probs)),
    "CategoricalProbs": lambda m: (dist.Categorical(m.probs), m.table(m.probs)),
    "DiscreteUniform": lambda m: (dist.DiscreteUniform(-3, m.n), m.of(stats.randint(-3, m.n + 1))),
    "GammaPoisson": lambda m: (dist.GammaPoisson(m.a, m.a / m.mean), m.of(m.negative_binomial())),
    "GeometricLogits": lambda m: (
        dist.Geometric(logits=-np.log(m.mean)),
        m.of(stats.geom(1 / (1 + m.mean), -1)),
    ),
    "GeometricProbs": lambda m: (dist.Geometric(m.p / m.n), m.of(stats.geom(m.p / m.n, -1))),
    "HurdleLogits": lambda m: (
        HurdleLogits(dist.NegativeBinomial2(m.mean, m.a), m.gate_logit),
        m.inflated(m.cut(m.negative_binomial(), 0)),
    ),
    "HurdlePoisson": lambda m: (
        dist.HurdlePoisson(m.gate, m.p**10 * 5),
        m.inflated(m.cut(stats.poisson(m.p**10 * 5), 0))._replace(
            draw=lambda: m.inflated(m.table(positive_poisson(m.p**10 * 5))).draw()
        ),
    ),
    "MixtureSameFamily": same_family,
    "NegativeBinomial2": lambda m: (
        dist.NegativeBinomial2(m.mean, m.a),
        m.of(m.negative_binomial()),
    ),
    "NegativeBinomialLogits": lambda m: (
        dist.NegativeBinomialLogits(m.mean, m.logit),
        m.of(stats.nbinom(m.mean, 1 - m.p)),
    ),
    "NegativeBinomialProbs": lambda m: (
        dist.NegativeBinomialProbs(m.n, m.p),
        m.of(stats.nbinom(m.n, 1 - m.p)),
    ),
    "OrderedLogistic": ordered,
    "Poisson": lambda m: (dist.Poisson(m.mean), m.poisson()),
    "Transformed counts": lambda m: (
        dist.TransformedDistribution(dist.Poisson(m.mean), transforms.AffineTransform(0.0, -0.1)),
        mapped(m.poisson(), lambda k: -0.1 * k, lambda x: np.round(-10 * x), falling=True),
    ),
    "ZeroInflatedLogits": lambda m: (
        dist.ZeroInflatedDistribution(dist.Binomial(m.n, m.p), gate_logits=m.gate_logit),
        m.inflated(m.of(stats.binom(m.n, m.p))),
    ),
    "ZeroInflatedPoisson": lambda m: (
        dist.ZeroInflatedPoisson(m.gate, m.mean),
        m.inflated(m.poisson()),
    ),
    "ZeroInflatedProbs": lambda m: (
        dist.ZeroInflatedNegativeBinomial2(m.mean, m.a, gate=m.gate),
        m.inflated(m.of(m.negative_binomial())),
    ),
}


def positive_poisson(rate):
    terms = stats.poisson.pmf(np.arange(30), rate[:, None]) * (np.arange(30) > 0)
    return terms / terms.sum(-1, keepdims=True)


def hidden(fn, *methods, support=None):
    """The same law as a user's own class, with a density and only these other methods."""

    def forward(name):
        return lambda self, *args, **kwargs: getattr(fn, name)(*args, **kwargs)

    body = {name: forward(name) for name in ("log_prob", *methods)}
    own = type("Own", (dist.Distribution,), body | {"support": support or fn.support})
    return own(fn.batch_shape, validate_args=False)


class Rounded(dist.Distribution):
    """A logistic variable, to the nearest whole number of either sign."""

    class Whole(constraints.Constraint):
        is_discrete = True

        def __call__(self, x):
            return x % 1 == 0

        def tree_flatten(self):
            return (), ((), {})

    support = Whole()

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
        super().__init__(np.shape(loc), validate_args=False)

    def log_prob(self, value):
        far = jnp.abs(value - self.loc)
        ends = (
            jax.nn.log_sigmoid((0.5 - far) / self.scale),
            jax.nn.log_sigmoid((0.5 + far) / self.scale),
        )
        return sum(ends) + jnp.log(-jnp.expm1(-1 / self.scale))


def rounded(m):
    noise = stats.logistic(m.loc, m.mean)
    return Rounded(m.loc, m.mean), Law(
        lambda: np.round(noise.rvs(SIZE, m.random)),
        lambda k: noise.cdf(k - 0.5),
        lambda k: noise.sf(k + 0.5),
    )


class ByMean(dist.GammaPoisson):
    def __init__(self, mean, shape):
        self.shape_parameter = shape
        super().__init__(shape, shape / mean)


class Widened(dist.Normal):
    """Its inherited ``cdf`` and ``sample`` belong to another density."""

    def log_prob(self, value):
        return dist.Normal(self.loc, 3 * self.scale).log_prob(value)


class Tobit(dist.Normal):
    support = constraints.nonnegative

    def log_prob(self, value):
        density = dist.Normal(self.loc, self.scale).log_prob(value)
        return jnp.where(value == 0, jnp.log(self.cdf(0.0)), density)

    def cdf(self, value):
        return super().cdf(value)


class Cube(transforms.ParameterFreeTransform):
    def __call__(self, x):
        return -(x**3)

    def _inverse(self, y):
        return -jnp.cbrt(y)

    def log_abs_det_jacobian(self, x, y, intermediates=None):
        return jnp.log(3 * x**2)


def tobit(m):
    law = m.scipy("norm")
    return Tobit(m.loc, m.scale), Law(
        lambda: law.draw().clip(0),
        lambda x: law.below(x) * (x > 0),
        lambda x: np.where(x < 0, 1, law.above(x)),
    )


def own_count(m):
    return hidden(dist.NegativeBinomial2(m.mean, m.a))


OWN = {
    "own Poisson": lambda m: (hidden(dist.Poisson(m.mean)), m.poisson()),
    "own binomial": lambda m: (hidden(dist.Binomial(m.n, m.p)), m.of(stats.binom(m.n, m.p))),
    "own spike at zero": lambda m: (
        hidden(dist.ZeroInflatedPoisson(m.gate, m.mean)),
        m.inflated(m.poisson()),
    ),
    "own whole numbers": rounded,
    "own parameters": lambda m: (ByMean(m.mean, m.a), m.of(m.negative_binomial())),
    "own zero-inflated": lambda m: (
        dist.ZeroInflatedDistribution(own_count(m), gate=m.gate),
        m.inflated(m.of(m.negative_binomial())),
    ),
    "own hurdle": lambda m: (
        HurdleProbs(own_count(m), m.gate),
        m.inflated(m.cut(m.negative_binomial(), 0)),
    ),
    "own cdf with a jump": tobit,
    "own draws": lambda m: (hidden(dist.Laplace(m.loc, m.scale), "sample"), m.scipy("laplace")),
    "own draws with an atom": lambda m: (
        hidden(
            HurdleProbs(dist.Exponential(m.a), m.gate), "sample", support=constraints.nonnegative
        ),
        simulated(m.inflated(m.of(stats.expon(0, 1 / m.a))).draw),
    ),
    "own mixture": lambda m: (
        spike_and_slab(m, hidden(dist.Logistic(m.loc, m.scale), "cdf")),
        m.inflated(m.scipy("logistic")),
    ),
    "own truncated": lambda m: (
        dist.TruncatedDistribution(type("Own", (dist.Normal,), {})(m.loc, m.scale), m.low),
        m.cut(stats.norm(m.loc, m.scale), m.low),
    ),
    "own transform": lambda m: (
        dist.TransformedDistribution(dist.Normal(m.loc, m.scale), Cube()),
        simulated(lambda: -(m.scipy("norm").draw() ** 3)),
    ),
}
CASES = CONTINUOUS | COUNTS | OWN
ESTIMATED = {*OWN, "BetaBinomial", "BetaNegativeBinomial"}
COSTLY = OWN.keys() - {"own Poisson", "own parameters", "own mixture", "own cdf with a jump"}
CLOSED, SUMMED = (1e-4, 1e-100), (0.05, 1e-100)  # relative and absolute tolerances
TOLERANCES = dict.fromkeys(OWN, SUMMED) | {
    # SciPy takes one tail of these from a difference.
    **dict.fromkeys(["Dagum", "Folded", "VonMises"], (1e-4, 1e-12)),
    "BetaNegativeBinomial": (1e-3, 1e-12),
    # And here only a distribution function is given.
    **dict.fromkeys(["own cdf with a jump", "own mixture"], (1e-4, 1e-14)),
    "own whole numbers": (0.05, 1e-14),  # beside an atom of nearly one, a tail is a difference
    "own draws": (0.05, 0.06),
}


@jax.jit
def averaged(fn, value, keys):
    each = jax.vmap(lambda key: position_of(split_entries(fn, value), key))(keys)
    return each.below.mean(0), each.above.mean(0)


def positions(fn, value, particles=1):
    keys = jax.random.split(jax.random.key(0), particles)
    return np.array(averaged(fn, value, keys))


def assert_normal(position, random):
    below, above = position
    atom = 1 - below - above
    assert atom.min() > -1e-6
    residuals = special.ndtri(np.clip(below + random.random(len(atom)) * atom, 1e-15, 1 - 1e-15))
    assert stats.kstest(residuals, "norm").pvalue > LEAST_P
    assert abs(residuals.std() - 1) < 0.11  # five standard errors


def check(name, seed, digits, particles):
    m = Maker(seed, digits)
    fn, law = CASES[name](m)
    data, particles = law.draw(), particles if name in ESTIMATED else 1
    fn = detached(fn, data.dtype)
    found = positions(fn, data, particles)
    assert_normal(found, m.random)
    if law.below is None:
        return
    # Data of other entries lie far in the tails, or outside the support.
    strays = m.random.permutation(data)
    if name in CONTINUOUS and name != "VonMises":
        strays *= 10 ** m.random.uniform(-4, 4, SIZE)
    rtol, atol = TOLERANCES.get(name, CLOSED)
    for value, own in (data, found), (strays, positions(fn, strays, particles)):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(own, [law.below(value), law.above(value)], rtol, atol)


@pytest.mark.parametrize("name", [name for name in CASES if name not in COSTLY])
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32), digits=st.integers(0, 9))
@example(seed=1, digits=1)
@example(seed=2, digits=9)
def test_residuals_are_normal_and_positions_match_the_oracle(name, seed, digits):
    check(name, seed, digits, particles=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32), digits=st.integers(0, 9))
@example(seed=3, digits=1)
@example(seed=4, digits=3)
@example(seed=5, digits=9)
def test_so_are_those_of_more_data_and_of_all_own_classes(name, seed, digits):
    check(name, seed, digits, particles=16)


def censored(side, m, fn, frozen):
    """Data as an instrument records them, with a limit of its own for each, and their atoms."""
    exact, first, second = frozen.rvs((3, SIZE), m.random)
    low, high, law = np.minimum(first, second), np.maximum(first, second), m.of(frozen)
    left, right = exact <= low, exact > high
    if side == "left":
        fn, value = dist.LeftCensoredDistribution(fn, left), np.maximum(exact, low)
        return fn, value, (law.below(value) * ~left, law.above(value))
    if side == "right":
        fn, value = dist.RightCensoredDistribution(fn, right), np.minimum(exact, high)
        return (
            fn,
            value,
            (np.where(right, frozen.cdf(high), law.below(value)), law.above(value) * ~right),
        )
    point = ~left & ~right & (m.p < 0.5)
    start = np.select([right, point], [high, exact], low)
    end = np.select([left, point], [low, exact], high)
    below = np.where(point, law.below(start), frozen.cdf(start)) * ~left
    value = np.stack([start, end], -1)
    return (
        dist.IntervalCensoredDistribution(fn, left, right),
        value,
        (below, law.above(end) * ~right),
    )


CENSORED = {
    "Weibull": lambda m: (dist.Weibull(m.b, m.a), stats.weibull_min(m.a, 0, m.b)),
    "Poisson": lambda m: (dist.Poisson(m.mean), stats.poisson(m.mean)),
    "own": lambda m: (hidden(dist.Gumbel(m.loc), "cdf"), stats.gumbel_r(m.loc)),
}


@pytest.mark.parametrize("side", ["left", "right", "interval"])
@pytest.mark.parametrize("base", CENSORED)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_a_censored_value_is_an_atom_of_all_that_it_might_be(base, side, seed):
    m = Maker(seed, 2)
    fn, value, expected = censored(side, m, *CENSORED[base](m))
    found = positions(detached(fn, value.dtype), value)
    assert_normal(found, m.random)
    np.testing.assert_allclose(found, expected, 1e-4, 1e-14)


def test_a_value_outside_an_interval_has_no_position():
    flags = np.array([True, False])
    fn = dist.IntervalCensoredDistribution(dist.Normal(), flags, flags)
    found = positions(fn, np.array([[-1.0, 1.0]] * 2))
    assert np.isnan(found[:, 0]).all() and np.isfinite(found[:, 1]).all()


VECTORS = """CAR CirculantNormal Dirichlet DirichletMultinomial EulerMaruyama GaussianCopula
GaussianCopulaBeta GaussianRandomWalk GaussianStateSpace InverseWishart InverseWishartCholesky LKJ
LKJCholesky LowRankMultivariateNormal MatrixNormal MultinomialLogits MultinomialProbs
MultivariateNormal MultivariateStudentT ProjectedNormal SineBivariateVonMises SineSkewed Wishart
WishartCholesky ZeroSumNormal""".split()
EXCLUDED = dict.fromkeys(VECTORS, "not univariate") | {
    "Distribution": "abstract",
    "ImproperUniform": "has no probabilities, and is refused",
    "Unit": "a factor, with no value",
    "ExpandedDistribution": "removed by split_entries",
    "Independent": "removed by split_entries",
    "MaskedDistribution": "removed by split_entries",
}


def test_each_of_numpyros_classes_is_covered_or_excluded():
    m = Maker(0, 1)
    built = [case(m)[0] for case in (CONTINUOUS | COUNTS).values()]
    built += [censored(s, m, *CENSORED["Weibull"](m))[0] for s in ("left", "right", "interval")]
    classes = inspect.getmembers(
        dist, lambda c: inspect.isclass(c) and issubclass(c, dist.Distribution)
    )
    assert {name for name, _ in classes} - EXCLUDED.keys() == {type(fn).__name__ for fn in built}


@pytest.mark.parametrize(
    ("fn", "remedy"),
    [
        (lambda: dist.ImproperUniform(constraints.real, (), ()), "proper distribution"),
        (lambda: hidden(dist.Laplace()), "Own has no quantiles.* a `cdf` or a `sample`"),
        (lambda: Widened(0.0, 1.0), "Widened has no quantiles"),
        (lambda: HurdleProbs(Widened(0.0, 1.0), 0.5), "Widened has no quantiles"),
    ],
)
def test_a_distribution_without_quantiles_is_refused(fn, remedy):
    with pytest.raises(ValueError, match=remedy):
        positions(detached(fn()), np.ones(2))


@pytest.mark.parametrize(
    ("fn", "value", "expected"),
    [
        (lambda: dist.Poisson(np.zeros(2)), [0, 3], [[0, 1], [0, 0]]),
        (
            lambda: dist.Binomial(5, np.array([0.0, 0, 1, 1])),
            [0, 2, 2, 5],
            [[0, 1, 0, 0], [0, 0, 1, 0]],
        ),
        (lambda: dist.Binomial(np.array([0, 3]), 0.5), [0, 4], [[0, 1], [0, 0]]),
        (lambda: dist.Bernoulli(0.25), [False, True], [[0, 0.75], [0.25, 0]]),
        (
            lambda: dist.HurdlePoisson(0.25, 1e-30),
            [1, 2],
            [[0.25, 1], [0.75 * 5e-31, 0.75e-60 / 6]],
        ),
        (
            lambda: dist.Poisson(2.0).mask(np.array([False, True])),
            [9, 0],
            [[0, 0], [0, 1 - np.exp(-2)]],
        ),
    ],
)
def test_degenerate_parameters_and_masks(fn, value, expected):
    np.testing.assert_allclose(positions(fn(), np.array(value)), expected, 1e-6, 1e-200)


@pytest.mark.medium
def test_a_users_density_is_evaluated_no_more_often_for_larger_counts():
    def evaluations(rate):
        calls = []

        class Counted(dist.Poisson):
            def log_prob(self, value):
                jax.debug.callback(lambda: calls.append(None))
                return super().log_prob(value)

        fn = hidden(Counted(rate))
        jax.block_until_ready(position_of(split_entries(fn, rate), jax.random.key(0)))
        jax.effects_barrier()
        return len(calls)

    assert 0 < evaluations(1e3) == evaluations(1e9) < 200


@pytest.mark.slow
def test_a_users_second_mode_is_found_on_average():
    rates, value = np.array([1000.0, 2000.0]), np.array([950, 1040, 1500, 1950, 2060])
    fn = hidden(dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Poisson(rates)))
    below = positions(detached(fn, value.dtype), value, 8192)[0]
    np.testing.assert_allclose(
        below, stats.poisson.cdf(value[:, None] - 1, rates) @ [0.3, 0.7], atol=0.03
    )


@pytest.mark.slow
def test_tails_that_no_draw_reaches_come_from_the_density():
    value = np.array([-12.0, -5.0, 5.0, 12.0])
    found = positions(detached(hidden(dist.Normal(), "sample")), value, 16)
    np.testing.assert_allclose(found, [special.ndtr(value), special.ndtr(-value)], 1e-3)


@pytest.mark.slow
def test_a_fit_of_the_true_model_has_normal_residuals_at_every_site():
    random, size, trials = np.random.default_rng(0), 200, 10**8
    x = np.full(size, random.normal(0, 0.3))
    for i in range(1, size):
        x[i] = np.exp(-0.5) * x[i - 1] + 0.3 * np.sqrt(1 - np.exp(-1)) * random.normal()
    level, zero = random.exponential(np.exp(x)), random.random((2, size)) < 0.4
    data = {
        "level": np.maximum(level, 1.0),
        "rain": np.where(zero[0], 0.0, random.lognormal(x, 1.0)),
        "votes": random.binomial(trials, special.expit(2 * x / np.sqrt(trials))),
        "catch": np.where(zero[1], 0.0, random.poisson(3 * np.exp(x))),
    }
    data["catch"][::10] = np.nan

    def model(times, data, undetected):
        x = latent_sde("x", LinearDrift(-0.5), 0.3, dist.Normal(jnp.zeros(1), 0.3), times)[..., 0]
        level = dist.LeftCensoredDistribution(dist.Exponential(jnp.exp(-x)), undetected)
        catch = dist.ZeroInflatedDistribution(hidden(dist.Poisson(3 * jnp.exp(x))), gate=0.4)
        observe("level", level, data["level"])
        observe("rain", dist.HurdleLogNormal(0.4, x, 1.0), data["rain"])
        observe("votes", dist.Binomial(trials, logits=2 * x / np.sqrt(trials)), data["votes"])
        observe("catch", catch, data["catch"])

    result = SING(model, num_particles=0).run(
        jax.random.key(0), 50, np.arange(float(size)), data, level < 1.0, progress_bar=False
    )
    residuals = result.residuals(jax.random.key(1))
    for name, values in data.items():
        np.testing.assert_array_equal(np.isnan(residuals[name]), np.isnan(values))
        assert stats.kstest(residuals[name], "norm", nan_policy="omit").pvalue > 1e-3, name
