"""A GP drift's posterior and inducing points, and where EM stops."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.distributions import constraints

from benchmarks import drift_bands
from numpyro_sing import (
    SING,
    ApproximationWarning,
    LinearDrift,
    gp_drift,
    kernels,
    latent_sde,
    observe,
)
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")

TIMES = 0.05 * np.arange(101)


@pytest.mark.slow
def test_without_data_the_drift_keeps_its_prior(tmp_path):
    y = np.full((6, 101), np.nan)
    y[:, 0] = np.linspace(-1, 1, 6)
    sing, at = SING(drift_bands.model, regime="sparse"), np.array([[-0.6], [0.0], [0.6]])
    with pytest.warns(ApproximationWarning, match="approximate"):
        result = run(sing, y)
    result.save(tmp_path / "fit")
    loaded = sing.load(tmp_path / "fit", y)
    assert_allclose(loaded.drifts["f"].variance(at), 2.0, rtol=0.01)
    assert np.abs(loaded.drifts["f"].mean(at)).max() < 0.7
    assert_allclose(loaded.sample_posterior(KEY, 100)["f"].std(0).mean(), 2**0.5, rtol=0.1)
    paper = run(SING(drift_bands.model, num_particles=0, regime="sparse", factorized=True), y)
    assert paper.drifts["f"].variance(at).max() < 0.3


@pytest.mark.slow
def test_a_gp_that_drives_a_velocity_beside_known_physics_is_a_regression():
    random, points = np.random.default_rng(0), np.linspace(-2, 2, 9)[:, None]
    path = np.cumsum(0.1 * random.normal(size=(101, 2)), 0)

    def model():
        f = gp_drift("f", kernels.RBF(1.0, 2.0), points)
        x = latent_sde(
            "x",
            lambda x, t: jnp.array([x[1], -x[1] + 3 * f(x[:1])[0]]),
            0.5,
            dist.Normal(jnp.zeros(2), 1.0),
            TIMES,
        )
        observe("y", dist.Normal(x, 1e-4), path)

    def kernel(a):
        return 2 * np.exp(-0.5 * (a - points.T) ** 2)

    design = 3 * 0.05 * np.linalg.solve(kernel(points), kernel(path[:-1, :1]).T).T
    covariance = np.linalg.inv(np.linalg.inv(kernel(points)) + design.T @ design / 0.0125)
    mean = covariance @ design.T @ (np.diff(path[:, 1]) + 0.05 * path[:-1, 1]) / 0.0125
    drift = run(SING(model, num_particles=0)).drifts["f"]
    assert_allclose(drift.mean(points)[:, 0], mean, atol=5e-3)
    assert_allclose(drift.variance(points)[:, 0], np.diag(covariance), rtol=0.01)


def well(y, points):
    sigma = numpyro.param("sigma", 1.0, constraint=constraints.positive)
    f = gp_drift("f", kernels.RBF(0.7, 16.0), points)
    with numpyro.plate("trials", len(y)):
        x = latent_sde("x", f, sigma, dist.Normal(jnp.zeros(1), 1.0), TIMES)
        observe("y", dist.Normal(x[..., 0], 0.05).to_event(1), y)


@pytest.mark.slow
def test_poor_inducing_points_warn_and_placed_ones_serve():
    random = np.random.default_rng(0)
    x = random.normal(size=(6, 101)) * 0.7
    x[:, 0] = np.linspace(-1, 1, 6)
    for t in range(1, 101):
        x[:, t] = x[:, t - 1] + 0.07 * (x[:, t - 1] - x[:, t - 1] ** 3) + 0.05**0.5 * x[:, t]
    y = random.normal(x, 0.05)
    with pytest.warns(ApproximationWarning, match="'f': the inducing points do not serve.*Leave"):
        poor = run(SING(well, num_particles=0, points=np.linspace(2, 4, 5)[:, None]), y)
    placed = run(SING(well, num_particles=0, points=None), y)
    assert poor.params["sigma"] > 1.2 * placed.params["sigma"]
    assert_allclose(placed.params["sigma"], 0.7, rtol=0.1)
    sites = handlers.trace(handlers.seed(placed.gridded_model(), 0)).get_trace(y, None)
    assert sites["f"]["value"].shape == (1, len(placed.drifts["f"].inducing_points))


@pytest.mark.slow
def test_minibatches_end_at_the_optimum_of_the_full_batch():
    times, random = 0.02 * np.arange(40), np.random.default_rng(0)
    y = random.normal(np.cos(6 * times + random.uniform(0, 6, (10, 1))), 0.3)

    def model(size, y):
        rate = numpyro.param("rate", 2.0)
        with numpyro.plate("trials", 10, subsample_size=size) as batch:
            drift = LinearDrift(jnp.array([[0.0, -rate], [rate, 0.0]]))
            x = latent_sde("x", drift, 0.3, dist.Normal(jnp.zeros(2), 1.0), times)
            observe("y", dist.Normal(x[..., 0], 0.3).to_event(1), y[batch])

    whole, parts = (run(SING(model), size, y) for size in (None, 4))
    assert parts.converged
    assert abs(parts.params["rate"] - whole.params["rate"]) < 0.25 * whole.standard_errors["rate"]
    assert_allclose(parts.standard_errors["rate"], whole.standard_errors["rate"], rtol=0.05)
