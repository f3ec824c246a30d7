import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from scipy import stats

from numpyro_sing import LatentSDE, LinearDrift, latent_sde
from numpyro_sing.distributions._exact import discretize
from tests import kalman

A = np.array([[-0.4, 1.0], [-1.5, -0.3]])
B = np.array([0.3, -0.2])
G = np.array([[0.5, 0.1, -0.2], [0.2, 0.7, 0.3]])
TIMES = np.array([0.5, 0.6, 1.0, 1.1, 1.9])
RANDOM = np.random.default_rng(0)
PATHS, ROWS = RANDOM.normal(size=(2, 3, 5, 2))
KEY = jax.random.key(0)


def start():
    return dist.Normal(np.array([1.0, -1.0]), 0.8)


def cubic(x, t, u=1.0):
    return u * x[::-1] - 0.1 * x**3 + t


def log_start(x):
    return stats.norm.logpdf(x, [1.0, -1.0], 0.8).sum()


def euler_density(path, times, velocity, factor):
    """``velocity`` and ``factor`` are functions of the state and the index of a step's start."""
    total = log_start(path[0])
    for i, dt in enumerate(np.diff(times)):
        x, root = path[i], factor(path[i], i)
        total += stats.multivariate_normal.logpdf(
            path[i + 1], x + dt * velocity(x, i), dt * root @ root.T
        )
    return total


def exact_density(path, times, matrix, offset, factor):
    steps = zip(
        path, path[1:], *kalman.discretize(matrix, offset, factor, np.diff(times)), strict=False
    )
    terms = (stats.multivariate_normal.logpdf(y, F @ x + c, Q) for x, y, F, c, Q in steps)
    return log_start(path[0]) + sum(terms)


def log_prob(sde, path):
    return jax.jit(lambda sde, path: sde.log_prob(path))(sde, path)


def draw(sde, count):
    return np.asarray(jax.jit(lambda sde: sde.sample(KEY, (count,)))(sde))


@pytest.mark.parametrize(
    ("matrix", "factor"),
    [
        (A, G),
        (A, np.array([[0.0], [1.0]])),
        (np.zeros((2, 2)), G),
        (np.array([[-200.0, 1.0], [0.0, -0.01]]), G),
    ],
    ids=["rotation", "singular", "brownian", "stiff"],
)
def test_exact_steps_match_the_matrix_exponential(matrix, factor):
    dt = np.array([1e-3, 0.3, 7.0, 3000.0])
    change, integral, covariance = jax.jit(discretize)(matrix, factor @ factor.T, dt)
    F, c, Q = kalman.discretize(matrix, B, factor, dt)
    assert_allclose(change + np.eye(2), F, atol=1e-10)
    assert_allclose(integral @ B, c, rtol=1e-8, atol=1e-13)
    scale = np.sqrt(np.einsum("tii,tjj->tij", Q, Q))
    assert_allclose(covariance / scale, Q / scale, atol=1e-8)


def test_twice_integrated_noise_keeps_its_tiny_variances():
    dt = np.array([1e-5, 50.0])[:, None, None]
    covariance = jax.jit(discretize)(np.eye(3, k=1), np.diag([0.0, 0.0, 1.0]), dt[:, 0, 0])[2]
    power = 5 - np.add.outer(range(3), range(3))
    assert_allclose(covariance, dt**power / power / np.outer([2, 1, 1], [2, 1, 1]), rtol=1e-12)


def test_exact_density_and_gradient_with_a_long_gap_and_singular_noise():
    times = np.array([0.0, 0.4, 1.0, 900.0, 901.0])

    def ours(theta):
        drift = LinearDrift(A * theta[0], B * theta[1])
        return LatentSDE(drift, jnp.array([0.0, theta[2]]), start(), times).log_prob(PATHS[0])

    def oracle(theta):
        return exact_density(PATHS[0], times, A * theta[0], B * theta[1], np.diag([0, theta[2]]))

    theta = np.array([0.9, 1.2, 1.5])
    value, gradient = jax.jit(jax.value_and_grad(ours))(theta)
    assert_allclose(value, oracle(theta), rtol=1e-10)
    differences = [(oracle(theta + h) - oracle(theta - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(gradient, differences, rtol=1e-5)


@pytest.mark.parametrize(
    ("diffusion", "factor"),
    [
        (0.7, lambda x, i: 0.7 * np.eye(2)),
        ([0.7, 0.2], lambda x, i: np.diag([0.7, 0.2])),
        (G, lambda x, i: G),
        (lambda x, t: 1 + x**2 + t, lambda x, i: np.diag(1 + x**2 + TIMES[i])),
        (lambda x, t: G * x[0], lambda x, i: G * x[0]),
    ],
    ids=["scalar", "scales", "matrix", "state scales", "state matrix"],
)
def test_euler_density_for_each_form_of_diffusion(diffusion, factor):
    expected = euler_density(PATHS[0], TIMES, lambda x, i: cubic(x, TIMES[i]), factor)
    assert_allclose(log_prob(LatentSDE(cubic, diffusion, start(), TIMES), PATHS[0]), expected)


def test_euler_can_be_chosen_for_a_linear_drift():
    sde = LatentSDE(LinearDrift(A, B), G, start(), TIMES, method="euler")
    expected = euler_density(PATHS[0], TIMES, lambda x, i: A @ x + B, lambda x, i: G)
    assert_allclose(log_prob(sde, PATHS[0]), expected)


LENGTHS = np.array([5, 3, 1])
OWN_TIMES = TIMES * np.array([[1.0], [2.0], [0.5]])
GAINS = np.array([0.5, 1.0, 2.0])


def pad(array):
    real = np.arange(5) < LENGTHS[:, None]
    return np.where(real.reshape(real.shape + (1,) * (array.ndim - 2)), array, np.nan)


def padded_sde(method, gain=1.0):
    shared = {"forcing": gain * jnp.asarray(ROWS) + pad(0 * ROWS), "lengths": LENGTHS}
    if method == "exact":
        drift = LinearDrift(gain * GAINS[:, None, None] * A, GAINS[:, None] * B)
        return LatentSDE(drift, G, start(), pad(OWN_TIMES), **shared)
    return LatentSDE(
        lambda x, t, u: gain * cubic(x, t, u["rows"]),
        lambda x, t, u: G * u["trial"],
        start(),
        pad(OWN_TIMES),
        inputs={"rows": pad(ROWS), "trial": GAINS[:, None, None]},
        **shared,
    )


@pytest.mark.medium
@pytest.mark.parametrize("method", ["exact", "euler"])
def test_padded_trials_equal_each_trial_alone(method):
    def alone(b):
        path, times = PATHS[b, : LENGTHS[b]], OWN_TIMES[b, : LENGTHS[b]]
        if method == "exact":
            offset = GAINS[b] * B + ROWS[b, : LENGTHS[b] - 1]
            return exact_density(path, times, GAINS[b] * A, offset, G) if b < 2 else log_start(path)
        return euler_density(
            path,
            times,
            lambda x, i: cubic(x, times[i], ROWS[b, i]) + ROWS[b, i],
            lambda x, i: G * GAINS[b],
        )

    def total(gain, paths):
        each = padded_sde(method, gain).log_prob(paths)
        return each.sum(), each

    (by_gain, by_path), each = jax.jit(jax.grad(total, (0, 1), has_aux=True))(1.0, pad(PATHS))
    assert_allclose(each, [alone(b) for b in range(3)])
    assert np.isfinite(by_gain) and np.isfinite(by_path).all()
    np.testing.assert_array_equal(by_path == 0, np.isnan(pad(PATHS)))

    paths = draw(padded_sde(method), 2)
    assert np.isfinite(paths).all()
    np.testing.assert_array_equal(np.diff(paths, axis=2)[0] == 0, np.isnan(pad(PATHS))[:, 1:])


@pytest.mark.parametrize(
    ("method", "factor"), [("exact", G), ("exact", G[:, :1]), ("euler", G), ("euler", G[:, :1])]
)
def test_samples_have_the_moments_of_the_linear_system(method, factor):
    count, dt, push = 40_000, np.diff(TIMES)[:, None, None], B + ROWS[0, :-1]
    sde = LatentSDE(LinearDrift(A, B), factor, start(), TIMES, forcing=ROWS[0], method=method)
    steps = kalman.discretize(A, push, factor, dt[:, 0, 0])
    if method == "euler":
        steps = np.eye(2) + dt * A, dt[:, 0] * push, dt * factor @ factor.T
    unseen = np.full((5, 1), np.nan)
    prior = kalman.smooth([1.0, -1.0], 0.64 * np.eye(2), *steps, 0.0, 0.0, 1.0, unseen)
    centred = draw(sde, count) - prior.mean
    assert_allclose(centred.mean(0), 0, atol=0.025)
    products = np.einsum("sti,suj->tuij", centred, centred) / count
    assert_allclose(products[range(5), range(5)], prior.covariance, rtol=0.03, atol=0.02)
    assert_allclose(products[range(1, 5), range(4)], prior.cross_covariance, rtol=0.03, atol=0.02)


def test_state_dependent_noise_is_read_at_the_start_of_a_step():
    initial = dist.LogNormal(np.zeros(1), 0.5)
    sde = LatentSDE(lambda x, t: 0.2 * x, lambda x, t: 0.3 * x, initial, TIMES)
    paths, dt = draw(sde, 2000)[..., 0], np.diff(TIMES)
    noise = (paths[:, 1:] / paths[:, :-1] - 1 - 0.2 * dt) / (0.3 * np.sqrt(dt))
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(np.log(paths[:, 0]) / 0.5, "norm").pvalue > 1e-3


def test_a_state_without_noise_is_simulated_exactly():
    sde = LatentSDE(LinearDrift(-np.eye(2)), [0.0, 1.0], start(), TIMES)
    paths = draw(sde, 3)[..., 0]
    assert_allclose(paths, paths[:, :1] * np.exp(TIMES[0] - TIMES), rtol=1e-10)


@pytest.mark.parametrize("drift", [cubic, LinearDrift(A)], ids=["euler", "exact"])
def test_one_point_is_the_initial_distribution(drift):
    sde = LatentSDE(drift, 0.5, start(), [3.0])
    assert_allclose(log_prob(sde, PATHS[0, :1]), log_start(PATHS[0, 0]))
    assert_allclose(draw(sde, 10_000).mean(0), [[1.0, -1.0]], atol=0.04)


@pytest.mark.parametrize("drift", [cubic, LinearDrift(A)], ids=["euler", "exact"])
def test_plates_give_independent_trials(drift):
    def model(obs=None):
        with numpyro.plate("animals", 4, dim=-2), numpyro.plate("trials", 3, dim=-1):
            return latent_sde("x", drift, G, start(), OWN_TIMES, obs=obs)

    paths = np.asarray(jax.jit(handlers.seed(model, 0))())
    assert paths.shape == (4, 3, 5, 2) and len(np.unique(paths)) == paths.size
    total = jax.jit(lambda: numpyro.infer.util.log_density(model, (paths,), {}, {})[0])()

    def alone(path, times):
        if drift is cubic:
            return euler_density(path, times, lambda x, i: cubic(x, times[i]), lambda x, i: G)
        return exact_density(path, times, A, 0.0, G)

    assert_allclose(total, sum(alone(paths[a, b], OWN_TIMES[b]) for a, b in np.ndindex(4, 3)))


def test_vmap_over_the_constructor_with_traced_times():
    def density(gain, times, path):
        return LatentSDE(LinearDrift(gain * A), gain, start(), times).log_prob(path)

    expected = [
        exact_density(path, times, gain * A, 0.0, gain * np.eye(2))
        for gain, times, path in zip(GAINS, OWN_TIMES, PATHS, strict=True)
    ]
    assert_allclose(jax.jit(jax.vmap(density))(GAINS, OWN_TIMES, PATHS), expected)


def test_draws_are_differentiable_in_the_parameters():
    def last(rate):
        sde = LatentSDE(LinearDrift(-rate), 1e-9, dist.Normal(jnp.ones(1), 1e-9), TIMES)
        return sde.rsample(KEY)[-1, 0]

    assert_allclose(jax.jit(jax.grad(last))(0.5), -1.4 * np.exp(-0.7), rtol=1e-6)


@pytest.mark.float32
@pytest.mark.parametrize("traced", [False, True], ids=["NumPy floats", "traced integers"])
def test_epochs_keep_their_steps_in_float32(traced):
    offsets = np.array([0, 1, 3, 4, 7])

    def density(times):
        return LatentSDE(LinearDrift(A), G, start(), times).log_prob(PATHS[0])

    epochs = 1_700_000_000 + offsets
    found = jax.jit(density)(epochs) if traced else jax.jit(lambda: density(epochs + 0.5))()
    assert_allclose(found, exact_density(PATHS[0], offsets, A, 0.0, G), rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": A}, "must be a callable.*LinearDrift"),
        ({"drift": lambda x, t: x[:1]}, r"returned shape \(1,\).*must return shape \(2,\)"),
        ({"drift": lambda x: x}, r"drift failed.*function \(x, t\)"),
        ({"drift": LinearDrift(np.eye(3))}, r"returned shape \(3,\)"),
        ({"diffusion": np.ones(3)}, r"diffusion has shape \(3,\).*scalar"),
        ({"diffusion": lambda x: x}, r"diffusion failed.*function \(x, t\)"),
        ({"initial": np.zeros(2)}, "must be a NumPyro distribution.*narrow"),
        ({"initial": dist.Normal()}, "axis of size D"),
        ({"initial": dist.Poisson(np.ones(2))}, "discrete"),
        ({"times": TIMES[::-1]}, r"strictly increasing.*index \(1,\).*time_grid"),
        ({"times": np.array([3, 2, 4], np.uint8)}, "strictly increasing"),
        ({"times": [0.0, np.nan]}, "NaN or infinite.*lengths"),
        ({"times": [np.nan]}, "NaN or infinite"),
        ({"times": []}, "T >= 1"),
        ({"lengths": [5, 6]}, "whole numbers from 1 to the 5.*stack_trials"),
        ({"lengths": [5, 4], "times": OWN_TIMES}, "do not broadcast"),
        ({"inputs": np.ones(5)}, "Add a last axis"),
        ({"inputs": np.ones((4, 1))}, "one row for each grid point"),
        ({"forcing": np.ones((5, 3))}, "v @ B.T"),
        ({"method": "milstein"}, "must be None or one of"),
        ({"method": "exact"}, "needs a LinearDrift"),
        ({"obs": np.ones((4, 2))}, r"`obs` has shape \(4, 2\).*\(5, 2\)"),
        ({"obs": pad(PATHS)}, r"`obs` is not finite.*observe"),
    ],
)
def test_bad_arguments_name_the_site_and_a_remedy(changes, message):
    arguments = {"drift": cubic, "diffusion": 1.0, "initial": start(), "times": TIMES} | changes
    with pytest.raises(ValueError, match=f"Site 'x': .*{message}"), handlers.seed(rng_seed=0):
        latent_sde("x", **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [lambda r: LinearDrift(-r), lambda r: lambda x, t: -r * x**3])
def test_a_latent_sde_can_be_returned_from_vmap(drift):
    def make(rate):
        return LatentSDE(drift(rate), rate, dist.Normal(jnp.zeros(1), 0.5), 0.1 * np.arange(4))

    rates = jnp.array([0.5, 1.0, 2.0])
    mapped = jax.vmap(make)(rates)
    paths = mapped.sample(jax.random.key(0), (2,))
    assert mapped.batch_shape == (3,) and paths.shape == (2, 3, 4, 1)
    each = [make(rate).log_prob(paths[:, i]) for i, rate in enumerate(rates)]
    assert_allclose(mapped.log_prob(paths), np.stack(each, 1))
    assert_allclose(jax.vmap(LatentSDE.log_prob)(mapped, paths[0]), np.stack(each, 1)[0])
