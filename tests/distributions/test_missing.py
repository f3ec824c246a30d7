import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special, stats

from numpyro_sing import observe

nan = np.nan
COVARIANCE = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.4], [0.2, -0.4, 0.7]])
FACTOR = np.array([[1.0], [0.5], [-0.3]])
VECTORS = np.array([[0.3, nan, 1.0], [nan, nan, nan], [0.1, 0.2, -2.0], [nan, 4.0, nan]])
COUNTS, POSITIVE = np.array([2.0, nan, 0.0, 1.0]), np.array([0.2, nan, 0.7, 0.4])
SHARES = np.array([[0.2, 0.3, 0.5], [nan, nan, nan]])
TALLIES = np.array([[1.0, 0.0, 3.0], [nan, nan, nan]])
WEIGHTS = np.array([1.0, 2.0, 3.0])


def marginals(logpdf, matrix):
    seen = [~np.isnan(row) for row in VECTORS]
    pairs = zip(VECTORS, seen, strict=True)
    return sum(logpdf(row[s], matrix[np.ix_(s, s)]) for row, s in pairs if s.any())


def normal(a, matrix):
    return marginals(lambda y, S: stats.multivariate_normal.logpdf(y - a, cov=S), matrix)


CASES = {
    "normal": (lambda a: dist.Normal(a, a), VECTORS, lambda a: stats.norm.logpdf(VECTORS, a, a)),
    "to_event": (
        lambda a: dist.Normal(a, 1.0).expand((4, 3)).to_event(2),
        VECTORS,
        lambda a: stats.norm.logpdf(VECTORS, a),
    ),
    "lognormal": (
        dist.LogNormal,
        POSITIVE,
        lambda a: stats.lognorm.logpdf(POSITIVE, 1, 0, np.e**a),
    ),
    "gamma": (dist.Gamma, POSITIVE, lambda a: stats.gamma.logpdf(POSITIVE, a)),
    "beta": (lambda a: dist.Beta(a, a), POSITIVE, lambda a: stats.beta.logpdf(POSITIVE, a, a)),
    "truncated": (
        lambda a: dist.TruncatedNormal(a, 1.0, low=0.1),
        POSITIVE,
        lambda a: stats.truncnorm.logpdf(POSITIVE, 0.1 - a, np.inf, a),
    ),
    "von mises": (
        lambda a: dist.VonMises(a, 2.0),
        POSITIVE,
        lambda a: stats.vonmises.logpdf(POSITIVE, 2.0, a),
    ),
    "mixture": (
        lambda a: dist.MixtureSameFamily(
            dist.Categorical(np.array([0.5, 0.5])), dist.Normal(jnp.array([a, 0.0]))
        ),
        POSITIVE,
        lambda a: np.log((stats.norm.pdf(POSITIVE, a) + stats.norm.pdf(POSITIVE)) / 2),
    ),
    "poisson": (dist.Poisson, COUNTS, lambda a: stats.poisson.logpmf(COUNTS, a)),
    "zero-inflated": (
        lambda a: dist.ZeroInflatedPoisson(0.3, a),
        COUNTS,
        lambda a: np.log(0.3 * (COUNTS == 0) + 0.7 * stats.poisson.pmf(COUNTS, a)),
    ),
    "negative binomial": (
        lambda a: dist.NegativeBinomial2(a, 3.0),
        COUNTS,
        lambda a: stats.nbinom.logpmf(COUNTS, 3, 3 / (3 + a)),
    ),
    "binomial": (lambda a: dist.Binomial(4, a), COUNTS, lambda a: stats.binom.logpmf(COUNTS, 4, a)),
    "bernoulli": (dist.Bernoulli, COUNTS[1:], lambda a: stats.bernoulli.logpmf(COUNTS[1:], a)),
    "categorical": (
        lambda a: dist.Categorical(logits=a * WEIGHTS),
        COUNTS,
        lambda a: special.log_softmax(a * WEIGHTS),
    ),
    "ordinal": (
        lambda a: dist.OrderedLogistic(a, np.array([0.0, 1.0])),
        COUNTS,
        lambda a: np.log(np.diff(special.expit(np.array([-np.inf, 0, 1, np.inf]) - a))),
    ),
    "multinomial": (
        lambda a: dist.Multinomial(4, logits=a * WEIGHTS),
        TALLIES,
        lambda a: stats.multinomial.logpmf(TALLIES[0], 4, special.softmax(a * WEIGHTS)),
    ),
    "dirichlet": (
        lambda a: dist.Dirichlet(a * WEIGHTS),
        SHARES,
        lambda a: stats.dirichlet.logpdf(SHARES[0], a * WEIGHTS),
    ),
    "multivariate normal": (
        lambda a: dist.MultivariateNormal(a * jnp.ones(3), a * COVARIANCE),
        VECTORS,
        lambda a: normal(a, a * COVARIANCE),
    ),
    "low rank": (
        lambda a: dist.LowRankMultivariateNormal(a * jnp.ones(3), a * FACTOR, WEIGHTS),
        VECTORS,
        lambda a: normal(a, a**2 * FACTOR @ FACTOR.T + np.diag(WEIGHTS)),
    ),
    "multivariate t": (
        lambda a: dist.MultivariateStudentT(5 * a, a * jnp.ones(3), np.linalg.cholesky(COVARIANCE)),
        VECTORS,
        lambda a: marginals(
            lambda y, S: stats.multivariate_t.logpdf(y - a, shape=S, df=5 * a), COVARIANCE
        ),
    ),
}


def density(model, *args):
    return log_density(model, args, {}, {})[0]


@pytest.mark.parametrize("case", CASES)
def test_missing_entries_are_integrated_out(case):
    make, data, oracle = CASES[case]

    def ours(a):
        return density(lambda: observe("y", make(a), data))

    value, gradient = jax.jit(jax.value_and_grad(ours))(0.6)
    low, expected, high = (np.nansum(oracle(a)) for a in (0.6 - 1e-6, 0.6, 0.6 + 1e-6))
    assert_allclose(value, expected, rtol=1e-7)
    assert_allclose(gradient, (high - low) / 2e-6, rtol=1e-5)


def test_masks_plates_and_gaps_combine():
    keep = np.array([True, True, False, True])
    data = np.where(keep[:, None], np.abs(VECTORS), -np.inf)

    def model():
        with numpyro.plate("rows", 4), handlers.mask(mask=keep), handlers.scale(scale=2.0):
            observe("y", dist.Exponential(WEIGHTS).to_event(1), data)

    assert_allclose(density(model), 2 * np.nansum(stats.expon.logpdf(data[keep], 0, 1 / WEIGHTS)))


def test_without_a_value_it_samples_and_with_one_it_returns_it():
    with handlers.seed(rng_seed=0):
        draws = observe("y", dist.Normal(np.full(4000, 3.0), 0.5))
        np.testing.assert_array_equal(observe("z", dist.Normal(), [1, None]), [1.0, nan])
    assert_allclose([draws.mean(), draws.std()], [3.0, 0.5], atol=0.03)


@pytest.mark.parametrize(
    ("distribution", "data", "message"),
    [
        (dist.Normal(), [0.0, np.inf], r"infinite value at index \(1,\).*NaN"),
        (dist.Poisson(1.0), [1.0, nan, 0.5], r"support at index \(2,\).*Correct"),
        (dist.Categorical(WEIGHTS / 6), [1.0, nan, 0.5], r"support at index \(2,\)"),
        (dist.Categorical(WEIGHTS / 6), [1, 3], r"support at index \(1,\)"),
        (dist.Dirichlet(WEIGHTS), [[0.2, nan, 0.3]], "partly missing.*whole vector"),
        (dist.Normal(np.zeros(4)), np.zeros((4, 1)), r"broadcast to \(4, 4\).*same shape"),
        (dist.Normal(np.zeros((4, 1))), np.zeros(4), r"broadcast to \(4, 4\).*same shape"),
        (dist.Normal(np.zeros(4)), np.zeros(3), "do not broadcast"),
        (dist.MultivariateNormal(np.zeros((4, 3)), COVARIANCE), np.zeros((4, 1)), "event"),
    ],
)
def test_bad_data_name_the_site_and_a_remedy(distribution, data, message):
    with pytest.raises(ValueError, match=f"Site 'y': .*{message}"):
        observe("y", distribution, data)
