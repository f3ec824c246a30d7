"""``Delta`` readings, beside Kalman filters whose reading noise is zero."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import linalg, optimize, stats

from benchmarks import studies
from numpyro_sing import SING, LinearDrift, latent_sde, observe
from tests import kalman
from tests.fitted import KEY, A, G, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
START = dist.Normal(jnp.zeros(2), 1.0)
LOADINGS = np.array([[1.0, 1.0], [0.0, 1.0], [1.0, -0.5]])


def mixed(times, units, y):
    """Two exact readings, in any units, and a noisy one."""
    size = numpyro.param("size", 1.0, constraint=constraints.positive)
    means = latent_sde("x", LinearDrift(A), size * G, START, times) @ LOADINGS.T
    observe(
        "exact", dist.Delta(numpyro.param("mu", 0.0) + means[:, :2] * units, event_dim=1), y[:, :2]
    )
    observe("noisy", dist.Normal(means[:, 2], 0.3), y[:, 2])


def mixed_oracle(times, units, y, size, mu):
    steps = kalman.discretize(A, 0.0, size * G, np.diff(times))
    reading = LOADINGS, np.append(mu / units, 0.0), np.diag([0, 0, 0.09])
    found = kalman.smooth(np.zeros(2), np.eye(2), *steps, *reading, y / np.append(units, 1.0))
    stretch = np.isfinite(y[:, :2]).sum(0) @ np.log(units)
    return found._replace(log_likelihood=found.log_likelihood - stretch)


def mixed_data(seed, units, gap):
    random = np.random.default_rng(seed)
    times = np.cumsum(gap * random.uniform(0.1, 1, 40))
    x = [random.normal(size=2)]
    for gain, _, noise in zip(*kalman.discretize(A, 0.0, 2 * G, np.diff(times)), strict=True):
        x.append(random.multivariate_normal(gain @ x[-1], noise))
    y = np.array(x) @ LOADINGS.T * np.append(units, 1.0) + random.normal(0.0, [0, 0, 0.3], (40, 3))
    return times, units, np.where(random.random(y.shape) < 0.4, np.nan, y)


SING_MIXED = SING(mixed)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("seed", "units", "gap"), [(0, [1.0, 1.0], 1.0), (1, [1.0, 1e5], 1.0), (2, [1.0, 1.0], 1e-6)]
)
def test_the_maximum_is_that_of_a_kalman_filter_without_reading_noise(seed, units, gap):
    data = mixed_data(seed, np.array(units), gap)
    result = run(SING_MIXED, *data)
    found = np.array([result.params["size"], result.params["mu"]])
    exact = mixed_oracle(*data, *found)
    best = optimize.minimize(
        lambda v: -mixed_oracle(*data, *v).log_likelihood, found, method="Nelder-Mead"
    )
    assert result.diagnostics.status == "exact"
    assert_allclose(result.log_evidence, [exact.log_likelihood, -best.fun], atol=1e-4)
    assert_allclose(result.paths["x"].mean, exact.mean, atol=1e-5)


@pytest.mark.medium
def test_what_follows_a_fit_works_with_exact_readings(tmp_path):
    times, units, y = data = mixed_data(0, np.ones(2), 1.0)
    result, seen = run(SING_MIXED, *data), np.isfinite(y[:, 1])
    drawn = result.sample_posterior(KEY, 20)["x"][:, seen, 1] + result.params["mu"]
    assert_allclose(drawn - y[seen, 1], 0.0, atol=1e-3)
    filtered = result.filtered(KEY)["x"]
    short = mixed_oracle(times[:9], units, y[:9], result.params["size"], result.params["mu"])
    assert_allclose(filtered.mean[8], short.mean[-1], atol=1e-5)
    residuals = result.residuals(KEY)["exact"]
    assert (np.isfinite(residuals) == np.isfinite(y[:, :2])).all()
    assert stats.kstest(residuals[np.isfinite(residuals)], "norm").pvalue > 0.01
    assert list(result.to_arviz(KEY, 10).log_likelihood.data_vars) == ["noisy"]
    result.save(tmp_path / "fit")
    assert_allclose(SING_MIXED.load(tmp_path / "fit", *data).log_evidence, result.log_evidence)


@pytest.mark.medium
def test_a_smooth_path_is_read_exactly():
    """Each reading is known to a millionth of the data's spread, given its neighbours."""
    times, drift = 1e-3 * np.arange(300), np.array([[0.0, 1.0], [0.0, 0.0]])
    steps, random = (
        kalman.discretize(drift, 0.0, np.array([[0.0], [0.1]]), np.diff(times)),
        np.random.default_rng(0),
    )
    x = [np.array([0.0, 2.0])]
    for gain, _, noise in zip(*steps, strict=True):
        x.append(gain @ x[-1] + np.linalg.cholesky(noise) @ random.normal(size=2))
    y = np.array(x)[:, :1]

    def model(y):
        x = latent_sde("x", LinearDrift(drift), jnp.array([0.0, 0.1]), START, times)
        numpyro.sample("y", dist.Delta(x[:, :1]), obs=y)

    exact = kalman.smooth(np.zeros(2), np.eye(2), *steps, [[1.0, 0.0]], 0.0, 0.0, y)
    assert_allclose(run(SING(model), y).log_evidence, exact.log_likelihood, atol=0.01)


@pytest.mark.slow
def test_exact_readings_beside_counts_are_corrected():
    times, y = np.arange(3.0), np.array([0.3, np.nan, 1.5])

    def model(counts):
        x = latent_sde("x", LinearDrift(-0.5), 1.0, dist.Normal(jnp.zeros(1)), times)[:, 0]
        observe("y", dist.Delta(x), y)
        observe("counts", dist.Poisson(jnp.exp(2 * x)), counts)

    counts, middle = np.array([1, 0, 18]), np.linspace(-6, 6, 2001)
    paths = np.stack(np.broadcast_arrays(0.3, middle, 1.5), 1)
    joint = stats.multivariate_normal(cov=np.exp(-0.5 * abs(times[:, None] - times))).pdf(paths)
    joint *= stats.poisson.pmf(counts, np.exp(2 * paths)).prod(1)
    result = run(SING(model), counts)
    assert_allclose(result.log_evidence, np.log(np.trapezoid(joint, middle)), atol=0.05)
    draws = result.sample_posterior(KEY, 1000)["x"][..., 0]
    assert_allclose(draws.mean(0), joint @ paths / joint.sum(), atol=0.06)


@pytest.mark.slow
def test_a_positive_state_is_read_exactly():
    times, y = np.arange(5.0), np.array([2.0, 3.1, np.nan, 2.4, 6.0])

    def model(y):
        fields = lambda x, t: 0.08 * x, lambda x, t: 0.4 * x, dist.LogNormal(jnp.zeros(1))
        observe(
            "y", dist.Delta(latent_sde("x", *fields, times, support=constraints.positive)[:, 0]), y
        )

    seen, covariance = np.isfinite(y), 1 + 0.16 * np.minimum(times[:, None], times)
    exact = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(np.log(y[seen]))
    assert_allclose(run(SING(model), y).log_evidence, exact - np.log(y[seen]).sum(), atol=0.05)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("read", "options", "message"),
    [
        (lambda x: jnp.exp(x[:, 0]), {}, "linear in the state"),
        (lambda x: jnp.cumsum(x[:, 0]), {}, "one path at one time.*`accumulate`"),
        (lambda x: x[:, 0], {"initial": dist.Delta(jnp.ones(2))}, r"index \(0,\) is fixed"),
        (lambda x: x[np.array([0, 1, 2, 2]), 0], {}, r"index \(2,\) is fixed"),
        (lambda x: x[np.array([0, 1, 1, 2]), 0], {}, r"index \([12],\) is fixed"),
        (lambda x: x[:, 0], {"diffusion": 0.0}, "is fixed"),
    ],
)
def test_readings_that_have_no_density_are_refused(read, options, message):
    def model(y):
        given = {"drift": LinearDrift(A), "diffusion": G, "initial": START} | options
        observe("y", dist.Delta(read(latent_sde("x", times=np.arange(4.0), **given))), y)

    with pytest.raises(ValueError, match=f"Site 'y': .*{message}"):
        run(SING(model), np.array([1.0, 0.5, 2.0, 2.0]))


@pytest.mark.slow
def test_anomia_has_ctsems_likelihood_and_the_dense_errors(data_dir):
    data = studies.panel(data_dir / "anomia.csv")
    result = run(SING(studies.anomia), data)
    assert_allclose(-2 * result.log_evidence, 23415.929, atol=0.005)
    exact = studies.dense_transition_errors(data, jax.device_get(result.params))
    assert_allclose(result.derived(lambda p: linalg.expm(p["A"])).standard_error, exact, rtol=0.01)
