import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.module import eqx_module, nnx_module
from numpyro.distributions.constraints import positive
from numpyro.infer import MCMC, NUTS, Predictive, Trace_ELBO
from scipy import stats

from benchmarks import models, tasks
from numpyro_sing import (
    SING,
    LatentSDE,
    NeuralDrift,
    gp_drift,
    kernels,
    latent_sde,
    metrics,
    observe,
)

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.1, 60))
NOISE = np.array([[0.6, 0.0], [0.3, 0.4]])
POINTS = np.random.default_rng(1).uniform(-2, 2, (8, 2))
FORCING = np.stack([np.sin(TIMES), np.ones(60)], -1)
START = dist.Normal(np.zeros(2), 1.0)


@pytest.fixture(scope="module")
def path():
    with jax.enable_x64(True):
        return np.asarray(LatentSDE(lambda x, t: -x, NOISE, START, TIMES).sample(KEY))


def gp_model(y=None, error=1e-5, diffusion=NOISE):
    drift = gp_drift("f", kernels.RBF(1.5, 2.0), POINTS)
    observe(
        "y", dist.Normal(latent_sde("x", drift, diffusion, START, TIMES, forcing=FORCING), error), y
    )


def rbf(a, b):
    return 2.0 * np.exp(-np.sum((a[:, None] - b) ** 2, -1) / 4.5)


@pytest.mark.slow
@pytest.mark.parametrize("growth", [0.0, 0.5], ids=["closed form", "quadrature, growing noise"])
def test_a_gp_drift_on_a_known_path_is_sparse_regression(path, growth):
    diffusion = (lambda x, t: NOISE * (1 + growth * t)) if growth else NOISE
    result = SING(gp_model, diffusion=diffusion).run(KEY, 20, path, progress_bar=False)

    dt, gram = np.diff(TIMES), rbf(POINTS, POINTS)
    weights = np.linalg.solve(gram, rbf(POINTS, path[:-1])).T
    design, prior = np.kron(np.eye(2), dt[:, None] * weights), np.kron(np.eye(2), gram)
    spans = dt * (1 + growth * TIMES[:-1]) ** 2
    noise = np.kron(NOISE @ NOISE.T, np.diag(spans))
    moves = (np.diff(path, axis=0) - dt[:, None] * FORCING[:-1]).T.ravel()
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ np.linalg.solve(noise, design))
    mean = covariance @ design.T @ np.linalg.solve(noise, moves)
    unexplained = 2.0 - np.einsum("tm,mn,tn->t", weights, gram, weights)
    bound = stats.multivariate_normal(cov=design @ prior @ design.T + noise).logpdf(moves)
    bound += stats.norm.logpdf(path[0]).sum() - 0.5 * np.trace(
        np.linalg.inv(NOISE @ NOISE.T)
    ) * unexplained @ (dt**2 / spans)
    assert_allclose(-result.losses[-1], bound, atol=2e-3)

    states, drift = np.array([[0.1, -0.2], [1.0, 0.5], [9.0, 9.0]]), result.drifts["f"]
    at = np.linalg.solve(gram, rbf(POINTS, states)).T
    both = np.kron(np.eye(2), at)
    variance = np.diag(both @ covariance @ both.T).reshape(2, -1) + 2.0 - np.diag(at @ gram @ at.T)
    assert_allclose(drift.mean(states), (both @ mean).reshape(2, -1).T, atol=1e-3)
    assert_allclose(drift.variance(states), variance.T, rtol=1e-3)
    draws = jax.vmap(lambda key: drift.sample(key)(states))(jax.random.split(KEY, 4000))
    assert_allclose(draws.var(0), variance.T, rtol=0.1)
    slow = np.mean(np.abs(draws) < 1.0, 0).prod(-1)
    assert_allclose(drift.slow_point_probability(states, 1.0), slow, atol=0.03)
    assert_allclose(
        result.sample_posterior(KEY, 2000)["f"].std(0).ravel(),
        np.sqrt(np.diag(covariance)),
        rtol=0.1,
    )


@pytest.mark.slow
def test_a_gp_model_has_one_density_under_sing_the_guide_and_nuts(path):
    sing = SING(gp_model, error=0.1)
    result = sing.run(KEY, 100, path, progress_bar=False)
    loss = jax.jit(
        lambda: Trace_ELBO(1000).loss(KEY, result.params, gp_model, sing.guide, path, error=0.1)
    )()
    assert_allclose(loss, result.losses[-1], atol=0.2)
    mcmc = MCMC(
        NUTS(gp_model, max_tree_depth=6), num_warmup=200, num_samples=400, progress_bar=False
    )
    mcmc.run(KEY, path, 0.1)
    theirs, ours = mcmc.get_samples()["f"], result.sample_posterior(KEY, 1000)["f"]
    assert np.max(np.abs(ours.mean(0) - theirs.mean(0)) / theirs.std(0)) < 0.35
    assert np.isfinite(Predictive(gp_model, num_samples=3)(KEY)["y"]).all()
    assert result.forecast(KEY, TIMES[-1] + np.arange(1, 3), 5, forcing=np.zeros(2))["x"].shape == (
        5,
        2,
        2,
    )


@pytest.mark.slow
def test_closed_forms_equal_a_fine_quadrature(path):
    closed, summed = (
        SING(gp_model, error=0.5, num_particles=0, **options).run(
            KEY, 100, path, progress_bar=False
        )
        for options in (
            {"expectation": "analytic"},
            {"expectation": "gauss_hermite", "num_nodes": 7},
        )
    )
    assert_allclose(closed.losses[-1], summed.losses[-1], atol=1e-4)
    assert_allclose(closed.paths["x"].variance, summed.paths["x"].variance, rtol=1e-2)
    assert_allclose(closed.drifts["f"].mean(POINTS), summed.drifts["f"].mean(POINTS), atol=1e-2)


def test_a_gp_that_enters_the_drift_nonlinearly_is_refused():
    def model():
        drift = gp_drift("f", kernels.RBF(), POINTS)
        latent_sde("x", lambda x, t: jnp.tanh(drift(x, t)) - x, 1.0, START, TIMES)

    with pytest.raises(ValueError, match="'f': a gp_drift must be the drift itself"):
        SING(model).init(KEY)


def well(x, t=None):
    return 1.0 - 2 * x


@pytest.fixture(scope="module")
def relaxing():
    """Trials that relax towards 0.5 from far apart, and noisy readings of them."""
    with jax.enable_x64(True):
        start = dist.Normal(np.linspace(-2, 3, 12)[:, None], 0.1)
        paths = np.asarray(LatentSDE(well, 0.2, start, 0.05 * np.arange(30)).sample(KEY))
    return paths, paths + 0.05 * np.random.default_rng(0).normal(size=paths.shape)


def regression(paths):
    """The offset and slope of the drift that the true paths themselves show."""
    return np.polyfit(paths[:, :-1].ravel(), np.diff(paths, axis=1).ravel() / 0.05, 1)[::-1]


def drift_error(drift, paths):
    offset, slope = regression(paths)
    return metrics.dynamics_rmse(drift, lambda x, t: offset + slope * x, paths)


def learning(make_drift, batch_size=None):
    def model(y):
        drift, error = make_drift(), numpyro.param("error", 0.5, constraint=positive)
        with numpyro.plate("trials", 12, subsample_size=batch_size):
            x = latent_sde("x", drift, 0.2, dist.Normal(jnp.zeros(1), 3.0), 0.05 * np.arange(30))
            observe("y", dist.Normal(x, error).to_event(2), numpyro.subsample(y, 2))

    return model


@pytest.mark.medium
def test_kernel_and_inducing_points_are_learned(relaxing):
    def drift():
        kernel = kernels.RBF(numpyro.param("length", 1.0, constraint=positive), 10.0)
        return gp_drift(
            "f", kernel, numpyro.param("points", jnp.array([[-0.5], [0.0], [0.5], [1.0]]))
        )

    result = SING(learning(drift), num_particles=0).run(KEY, 200, relaxing[1], progress_bar=False)
    assert drift_error(result.drifts["f"], relaxing[0]) < 0.15
    assert np.ptp(result.params["points"]) > 2
    assert_allclose(result.params["error"], 0.05, rtol=0.15)


def flax_network():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it may lag behind the newest JAX
    layers = nnx.Linear(1, 40, rngs=nnx.Rngs(0)), nnx.gelu, nnx.Linear(40, 1, rngs=nnx.Rngs(1))
    return nnx.Sequential(*layers)


NETWORKS = {
    "own": lambda: NeuralDrift(
        numpyro.param("net", lambda key: NeuralDrift.init_layers(key, 1, 40))
    ),
    "flax": lambda: nnx_module("net", flax_network()),
    "equinox": lambda: eqx_module("net", eqx.nn.MLP(1, 1, 40, 1, jax.nn.gelu, key=KEY)),
}


@pytest.mark.medium
@pytest.mark.float32
@pytest.mark.parametrize("library", NETWORKS)
def test_networks_learn_the_drift(relaxing, library):
    def drift():
        network = NETWORKS[library]()
        return lambda x, t: network(x)

    result = SING(learning(drift)).run(KEY, 300, relaxing[1], progress_bar=False)
    learned = numpyro.handlers.substitute(numpyro.handlers.seed(drift, 0), result.params)()
    assert drift_error(learned, relaxing[0]) < 0.15
    assert_allclose(result.params["error"], 0.05, rtol=0.15)


@pytest.mark.slow
def test_search_em_and_minibatches_agree(relaxing):
    def drift():
        line = numpyro.param("line", jnp.zeros(2))
        return lambda x, t: line[0] + line[1] * x

    whole = SING(learning(drift)).run(KEY, 100, relaxing[1], progress_bar=False)
    assert_allclose(whole.params["line"], regression(relaxing[0]), atol=0.1)
    for model, optim in [(learning(drift), optax.adam(0.05)), (learning(drift, 5), None)]:
        sing = SING(model, optim=optim)
        result = sing.run(KEY, 1000, relaxing[1], progress_bar=False)
        assert_allclose(result.params["line"], whole.params["line"], atol=0.08)
        assert_allclose(result.paths["x"].mean, whole.paths["x"].mean, atol=0.02)
    assert result.sample_posterior(KEY, 3)["x"].shape == (3, 12, 30, 1)
    loss = Trace_ELBO(500).loss(KEY, result.params, model, sing.guide, relaxing[1])
    assert_allclose(loss, whole.losses[-1], atol=6)


@pytest.mark.slow
def test_a_cubic_drift_and_its_outputs_are_learned_together():
    task = tasks.duffing(num_trials=2, num_steps=600)
    model, args = models.unknown(task, "cubic")
    result = SING(model).run(KEY, 200, *args, progress_bar=False)
    alignment = metrics.affine_alignment(result.paths["x"].mean, task.paths)
    assert metrics.latents_rmse(result.paths["x"], task.paths, alignment=alignment) < 0.15
    assert (
        metrics.dynamics_rmse(
            models.fitted_drift(result), task.drift, task.paths, alignment=alignment
        )
        < 0.4
    )
    assert_allclose(result.params["noise"], 0.1**0.5, rtol=0.15)
