"""Covariances, derived quantities and the summary's frame, against dense Gaussian likelihoods."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.linalg
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from numpyro.distributions import constraints

from benchmarks.correction import cases
from numpyro_sing import SING, LinearDrift, latent_sde, observe
from tests import fitted
from tests.fitted import run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
TIMES, TRIALS, LOWER = np.arange(4.0), 150, np.tril_indices(2)


def dense_covariance(A, G):
    """Of a trial's readings, with the step's noise from Van Loan's exponential."""
    both = jax.scipy.linalg.expm(jnp.block([[-A, G @ G.T], [0 * A, A.T]]))
    move, variances = both[2:, 2:].T, [jnp.eye(2)]
    for _ in TIMES[1:]:
        variances.append(move @ variances[-1] @ move.T + move @ both[:2, 2:])

    def block(i, j):
        return jnp.linalg.matrix_power(move, i - j) @ variances[j] if i >= j else block(j, i).T

    return jnp.block([[block(i, j) for j in range(4)] for i in range(4)]) + 0.04 * jnp.eye(8)


def panel(y):
    A, mean = numpyro.param("A", -jnp.eye(2)), numpyro.param("mean", 0.0)
    G = numpyro.param("G", jnp.eye(2), constraint=constraints.lower_cholesky)
    with numpyro.plate("trials", TRIALS):
        x = latent_sde("x", LinearDrift(A), G, dist.Normal(jnp.zeros(2), 1.0), TIMES)
        observe("y", dist.Normal(x + mean, 0.2).to_event(2), y)


@functools.cache
def panel_fit():
    """The data, the fit, its free values, and their covariance under the dense likelihood."""
    y = np.random.default_rng(0).multivariate_normal(
        np.ones(8), dense_covariance(fitted.A, fitted.G), TRIALS
    )
    result = run(SING(panel), y.reshape(-1, 4, 2))

    def loss(free):
        spread = dense_covariance(
            free[:4].reshape(2, 2), jnp.zeros((2, 2)).at[LOWER].set(free[4:7])
        )
        return -dist.MultivariateNormal(free[7], spread).log_prob(y).sum()

    own = result.params
    free = np.r_[own["A"].ravel(), own["G"][LOWER], own["mean"]]
    return y.reshape(-1, 4, 2), result, free, np.linalg.inv(jax.jit(jax.hessian(loss))(free))


def assert_diagonal_gives_errors(result):
    for name, error in result.standard_errors.items():
        own = np.reshape(result.covariance[name][name], (error.size, error.size))
        assert_allclose(np.sqrt(np.diag(own)), np.ravel(error), rtol=1e-6)


@pytest.mark.slow
def test_the_covariance_is_the_inverse_of_a_dense_hessian():
    _, result, _, exact = panel_fit()
    found, sizes = result.covariance, {"A": 4, "G": 4, "mean": 1}
    assert found["A"]["G"].shape == (2, 2, 2, 2) and found["mean"]["G"].shape == (2, 2)
    whole = np.block([[np.reshape(found[a][b], (n, -1)) for b in sizes] for a, n in sizes.items()])
    assert not whole[5].any()
    sds, kept = np.sqrt(np.diag(exact)), np.delete(np.delete(whole, 5, 0), 5, 1)
    assert_allclose((kept - exact) / np.outer(sds, sds), 0, atol=0.005)
    assert_diagonal_gives_errors(result)


@pytest.mark.slow
@pytest.mark.parametrize("expm", [scipy.linalg.expm, jax.scipy.linalg.expm])
def test_a_matrix_exponential_has_the_errors_of_a_dense_likelihood(expm):
    _, result, free, exact = panel_fit()
    slopes = jax.jacobian(lambda a: jax.scipy.linalg.expm(a.reshape(2, 2)))(free[:4])
    errors = np.sqrt(np.einsum("ija,ab,ijb->ij", slopes, exact[:4, :4], slopes))
    found = result.derived(lambda params: expm(params["A"]))
    assert_allclose(found.estimate, scipy.linalg.expm(free[:4].reshape(2, 2)))
    assert_allclose(found.standard_error, errors, rtol=0.003)
    assert_allclose(found.interval(0.95)[1] - found.estimate, 1.96 * errors, rtol=0.003)


@pytest.mark.slow
def test_the_frame_holds_the_printed_rows_without_structural_zeros(capsys):
    result = panel_fit()[1]
    frame = result.summary(0.95)
    assert list(frame.columns) == ["estimate", "s.e.", "2.5%", "97.5%"]
    assert [row for row in frame.index if "G" in row] == ["G[0,0]", "G[1,0]", "G[1,1]"]
    assert_allclose(frame.loc["A[0,1]", "s.e."], result.standard_errors["A"][0, 1])
    result.print_summary(0.95)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:9]]
    assert [row[0] for row in rows] == list(frame.index)
    assert_allclose(np.array([row[1:] for row in rows], float), frame, rtol=1e-3)


@pytest.mark.medium
def test_sampled_and_param_sites_share_a_frame(monkeypatch):
    result = fitted.level()[1]
    frame = result.summary()
    assert list(frame.columns) == ["mean", "std", "median", "estimate", "s.e.", "5.0%", "95.0%"]
    assert frame.isna().sum(axis=1).to_dict() == {"level": 2, "noise": 3}
    assert list(result.covariance) == ["noise"]
    assert_diagonal_gives_errors(result)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="needs pandas"):
        result.summary()


def test_a_fit_without_params_has_nothing_to_show():
    result = fitted.ragged()[1]
    assert result.covariance == {} and result.summary().empty
    with pytest.raises(ValueError, match="no `param` sites"):
        result.derived(lambda params: 1.0)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        ("noise", TypeError, "must be a function"),
        (lambda params: params, TypeError, "one array of real floats"),
        (lambda params: params["noise"] > 0, TypeError, "one array of real floats"),
        (lambda params: params["noise"] * 1j, TypeError, "one array of real floats"),
        (lambda params: jnp.log(-params["noise"]), ValueError, "must be finite"),
    ],
)
def test_a_function_that_has_no_error_is_refused(function, error, message):
    with pytest.raises(error, match=message):
        fitted.level()[1].derived(function)


WALK = np.cumsum(np.random.default_rng(0).normal(size=40)) + np.random.default_rng(1).normal(
    size=40
)


def walk(sigma, noise):
    x = latent_sde("x", LinearDrift(0.0), sigma, dist.Normal(jnp.zeros(1), 3.0), np.arange(40.0))
    observe("y", dist.Normal(x[:, 0], noise), WALK)


@pytest.mark.slow
def test_a_function_of_unidentified_values_may_be_identified():
    def positive(name):
        return numpyro.param(name, 1.0, constraint=constraints.positive)

    plain = run(SING(lambda: walk(positive("sigma"), positive("noise"))))
    result = run(SING(lambda: walk(positive("a") * positive("b"), positive("noise"))))
    found = result.derived(lambda p: [p["a"] * p["b"], p["noise"], p["a"] + p["b"], p["a"]])
    errors = [plain.standard_errors["sigma"], plain.standard_errors["noise"], np.inf, np.inf]
    assert_allclose(found.standard_error, errors, rtol=0.02)
    assert not np.isnan(found.interval()).any()
    assert np.isinf(result.covariance["a"]["b"])
    assert_diagonal_gives_errors(result)


@pytest.mark.slow
@pytest.mark.float32
def test_a_pytree_site_is_nested_and_fixed_entries_are_left_out():
    def model():
        logs = numpyro.param("logs", {"sigma": 0.0, "noise": 0.0})
        numpyro.sample("corr", dist.LKJCholesky(2, 2.0))
        walk(jnp.exp(logs["sigma"]), jnp.exp(logs["noise"]))

    result = run(SING(model))
    assert list(result.summary().index) == [
        "corr[1,0]",
        "corr[1,1]",
        "logs['noise']",
        "logs['sigma']",
    ]
    own, errors = result.covariance["logs"]["logs"], result.standard_errors["logs"]
    assert_allclose(own["sigma"]["sigma"], errors["sigma"] ** 2, rtol=1e-5)
    found = result.derived(lambda params: params["logs"]["sigma"] - params["logs"]["noise"])
    variance = ravel_pytree(own)[0] @ np.array([1, -1, -1, 1])
    assert_allclose(found.standard_error**2, variance, rtol=1e-4)
    with pytest.raises(ValueError, match="is a pytree"):
        result.profile("logs")


@pytest.mark.slow
def test_a_corrected_covariance_is_a_grid_filters_and_survives_saving(tmp_path):
    case = cases.CASES["heavy_tails"]
    y = cases.simulate(case, case.truth, case.times, np.random.default_rng(0))[1]
    at, arguments = cases.grid_filter(case, case.times, y), cases.arguments(case, case.times, y)
    exact = cases.peak(lambda values: at(values)[0], case.truth)[1]
    sing = SING(cases.make_model(case, priors=False))
    (result := run(sing, *arguments)).save(tmp_path / "fit")
    found, loaded = (
        np.array([[own.covariance[a][b] for b in case.priors] for a in case.priors])
        for own in (result, sing.load(tmp_path / "fit", *arguments))
    )
    sds = np.sqrt(np.diag(exact))
    assert_allclose((found - exact) / np.outer(sds, sds), 0, atol=0.25)
    assert_allclose(loaded, found)
    assert_diagonal_gives_errors(result)
