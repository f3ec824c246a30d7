import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import gammaln
from scipy.stats import multivariate_normal, norm

from numpyro_sing import SING, ApproximationWarning, LinearDrift, latent_sde, observe
from numpyro_sing._bound.rules import KINDS
from numpyro_sing._bound.rules import choose_rule as choose

KEY = jax.random.key(0)
SIZE = 12
TIMES = 0.2 * np.arange(SIZE)
PRIOR = 0.5 * np.exp(-np.abs(TIMES[:, None] - TIMES))
DATA = np.random.default_rng(0).normal(size=SIZE)


def stationary(name="x", shape=(1,), **options):
    initial = dist.Normal(jnp.zeros(shape), 0.5**0.5)
    return latent_sde(name, LinearDrift(-jnp.eye(shape[-1])), 1.0, initial, TIMES, **options)


def fit(model, *args, **options):
    result = SING(model, **options).run(KEY, 300, *args, progress_bar=False)
    assert result.converged
    return result


def best_gaussian(expected_log_likelihood):
    """The best Gaussian for a likelihood that is a sum over times, by dense optimisation."""

    def parts(flat):
        return flat[:SIZE], np.linalg.inv(np.linalg.inv(PRIOR) + np.diag(np.exp(flat[SIZE:])))

    def loss(flat):
        mean, covariance = parts(flat)
        prior = (
            multivariate_normal(cov=PRIOR).logpdf(mean)
            - np.trace(np.linalg.solve(PRIOR, covariance)) / 2
        )
        return (
            -prior
            - multivariate_normal(cov=covariance).entropy()
            - expected_log_likelihood(mean, np.diag(covariance))
        )

    found = minimize(loss, np.zeros(2 * SIZE))
    mean, covariance = parts(found.x)
    return mean, np.sqrt(np.diag(covariance)), found.fun


def assert_matches(result, mean, sd, loss, accuracy):
    chain = result.paths["x"]
    assert np.max(np.abs(chain.mean[:, 0] - mean) / sd) < accuracy
    assert_allclose(np.sqrt(chain.variance[:, 0]), sd, rtol=accuracy)
    assert_allclose(result.losses[-1], loss, atol=5 * accuracy)


@given(kind=st.sampled_from(KINDS), dim=st.integers(1, 6), degree=st.sampled_from([2, np.inf]))
def test_rules_are_exact_to_degree_three(kind, dim, degree):
    rule = choose("x", kind, None, dim, 10, degree)
    rows, weights = rule.table()
    nodes = np.asarray(rule.nodes(rows, jnp.array([7])))[:, 0]
    assert weights.min() > 0
    assert_allclose(weights.sum(), 1)
    assert_allclose(weights @ nodes, 0, atol=1e-12)
    assert_allclose((weights * nodes.T) @ nodes, np.eye(dim), atol=1e-10)
    assert_allclose(np.einsum("k,ki,kj,kl", weights, nodes, nodes, nodes), 0, atol=1e-12)


COUNTS = np.random.default_rng(1).poisson(2.0, SIZE)


def poisson_oracle():
    return best_gaussian(lambda m, v: np.sum(COUNTS * m - np.exp(m + v / 2) - gammaln(COUNTS + 1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("expectation", "accuracy"), [(None, 1e-3), ("cubature", 0.02), ("monte_carlo", 0.04)]
)
def test_each_rule_finds_the_best_gaussian(expectation, accuracy):
    def model(counts):
        numpyro.sample("counts", dist.Poisson(jnp.exp(stationary()[:, 0])), obs=counts)

    assert_matches(fit(model, COUNTS, expectation=expectation), *poisson_oracle(), accuracy)


@pytest.mark.medium
def test_sites_summed_by_the_model_or_masked_are_still_local():
    def model(counts):
        rate = jnp.exp(stationary()[:, 0])
        numpyro.factor("early", dist.Poisson(rate[:5]).log_prob(counts[:5]).sum())
        with numpyro.handlers.mask(mask=np.arange(SIZE) >= 5):
            numpyro.sample("late", dist.Poisson(rate), obs=counts.at[0].set(-1))

    result = fit(model, COUNTS)
    assert not result.state.structure.terms_of("joint")
    assert_matches(result, *poisson_oracle(), 1e-3)


@pytest.mark.medium
def test_a_likelihood_with_a_kink():
    def model(y):
        observe("y", dist.Laplace(stationary()[:, 0], 0.2), y)

    def expected(m, v):
        z = (m - DATA) / np.sqrt(v)
        return np.sum(
            -np.sqrt(v) * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z)) / 0.2 - np.log(0.4)
        )

    assert_matches(fit(model, DATA), *best_gaussian(expected), 0.1)


@pytest.mark.slow
def test_a_rule_that_is_too_coarse_is_refined_or_else_reported():
    def model(y):
        x = stationary()[:, 0]
        numpyro.factor("ripple", 0.5 * jnp.cos(7 * x) - 0.5 * (x - y) ** 2)

    def expected(m, v):
        return np.sum(0.5 * np.cos(7 * m) * np.exp(-24.5 * v) - 0.5 * ((m - DATA) ** 2 + v))

    assert_matches(fit(model, DATA), *best_gaussian(expected), 0.02)
    with pytest.warns(ApproximationWarning) as caught:
        SING(model, num_nodes=3).run(KEY, 300, DATA, progress_bar=False)
    assert any("expectations are inaccurate" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_sing.ApproximationWarning")
def test_paths_do_not_creep_on_between_the_nodes_of_a_coarse_rule():
    """Under three nodes an axis, these chains gain a spurious 18 nats and never settle."""

    def eddies(x, t):
        return 5 * jnp.sin(2 * x[::-1]) * jnp.cos(x) * jnp.array([1, -1]) - x

    def model(y):
        x = latent_sde("x", eddies, 0.7, dist.Normal(jnp.zeros((6, 2)), 1.0), 0.1 * np.arange(40))
        observe("y", dist.Normal(x[..., 0], 1.0), y)

    y = np.random.default_rng(0).normal(size=(6, 40))
    default, fine = (
        SING(model, num_particles=0, num_nodes=nodes).run(KEY, 200, y, progress_bar=False)
        for nodes in (None, 9)
    )
    assert default.converged
    assert_allclose(default.losses[-1], fine.losses[-1], atol=2.0)


@pytest.mark.medium
def test_many_states_take_a_polynomial_rule():
    def model(counts):
        observe("counts", dist.Poisson(jnp.exp(stationary(shape=(7,)))), counts)

    result = fit(model, np.tile(COUNTS[:, None], 7))
    mean, sd, loss = poisson_oracle()
    assert result.state.structure.paths[0].rule.total < 3**7
    assert_matches(result, mean, sd, 7 * loss, 0.05)


@pytest.mark.parametrize(
    "term",
    [
        lambda x, a: jnp.abs(x[0, 3] - x[0, 9]),
        lambda x, a: jnp.sum(jnp.diff(x) ** 2),
        lambda x, a: (x[:, 1:] + a * x[:, :-1]) ** 2,
        lambda x, a: (x - x.mean(0)) ** 2,
    ],
    ids=["one piecewise-linear pair", "summed", "hidden by a zero", "across trials"],
)
def test_coupling_is_detected(term):
    def model():
        numpyro.factor("term", -term(stationary(shape=(2, 1))[..., 0], numpyro.param("a", 0.0)))

    structure = SING(model)._engine.prepare(KEY, (), {}).problem.structure
    assert [term.name for term in structure.terms_of("joint")] == ["term"]


def linear_posterior(prior, operator, y, noise):
    covariance = np.linalg.inv(np.linalg.inv(prior) + operator.T @ operator / noise**2)
    evidence = multivariate_normal(cov=operator @ prior @ operator.T + noise**2 * np.eye(len(y)))
    return covariance @ operator.T @ y / noise**2, covariance, evidence.logpdf(y)


@pytest.mark.medium
def test_observed_differences_give_the_exact_posterior():
    def model(y):
        observe("y", dist.Normal(jnp.diff(stationary()[:, 0]), 0.3), y)

    mean, covariance, evidence = linear_posterior(
        PRIOR, np.diff(np.eye(SIZE), axis=0), DATA[1:], 0.3
    )
    assert_matches(fit(model, DATA[1:]), mean, np.sqrt(np.diag(covariance)), -evidence, 1e-3)


@pytest.mark.medium
def test_an_observed_convolution_gives_the_exact_mean_and_a_bound():
    kernel = 0.6 ** np.arange(4)

    def model(y):
        observe("y", dist.Normal(jnp.convolve(stationary()[:, 0], kernel)[:SIZE], 0.5), y)

    operator = sum(weight * np.eye(SIZE, k=-lag) for lag, weight in enumerate(kernel))
    mean, covariance, evidence = linear_posterior(PRIOR, operator, DATA, 0.5)
    result = fit(model, DATA)
    assert_allclose(result.paths["x"].mean[:, 0], mean, atol=0.01)
    assert_allclose(result.paths["x"].variance[:, 0], np.diag(covariance), rtol=0.2)
    assert evidence - 1 < -result.losses[-1] < evidence


@pytest.mark.medium
def test_paths_that_share_no_site_are_fitted_as_if_alone():
    def model(counts, y):
        observe("counts", dist.Poisson(jnp.exp(stationary()[:, 0])), counts)
        observe("y", dist.Normal(stationary("z")[:, 0], 0.5), y)

    result, (mean, sd, loss) = fit(model, COUNTS, DATA), poisson_oracle()
    other, _, evidence = linear_posterior(PRIOR, np.eye(SIZE), DATA, 0.5)
    assert_matches(result, mean, sd, loss - evidence, 1e-3)
    assert_allclose(result.paths["z"].mean[:, 0], other, atol=1e-4)


@pytest.mark.medium
def test_a_path_that_drives_another_has_the_exact_mean():
    def model(y):
        driver = stationary("z")
        x = latent_sde(
            "x", lambda x, t: -x, 0.5, dist.Normal(jnp.zeros(1), 1.0), TIMES, forcing=2 * driver
        )
        observe("y", dist.Normal(x[:, 0], 0.3), y)

    result = SING(model, num_particles=0).run(KEY, 200, DATA, progress_bar=False)
    spread = np.linalg.inv(np.eye(SIZE) - 0.8 * np.eye(SIZE, k=-1))
    push, own = 0.4 * spread @ np.eye(SIZE, k=-1), spread * np.sqrt([1] + [0.05] * (SIZE - 1))
    weights = np.linalg.solve(push @ PRIOR @ push.T + own @ own.T + 0.09 * np.eye(SIZE), DATA)
    assert_allclose(result.paths["z"].mean[:, 0], PRIOR @ push.T @ weights, atol=1e-3)
    assert_allclose(result.paths["x"].mean[:, 0], DATA - 0.09 * weights, atol=1e-3)


@pytest.mark.medium
def test_paths_on_different_grids_that_share_a_site_warn():
    def model(y):
        x = latent_sde("x", LinearDrift(-1.0), 0.5, dist.Normal(jnp.zeros(1), 1.0), 2 * TIMES)
        observe("y", dist.Normal((x + stationary("z"))[:, 0], 0.3), y)

    with pytest.warns(ApproximationWarning, match="independent in the posterior"):
        SING(model, num_particles=0).run(KEY, 200, DATA, progress_bar=False)
