"""``inputs`` reach the drift objects, and are never dropped in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers

from numpyro_sing import (
    SING,
    LatentSDE,
    LinearDrift,
    NeuralDrift,
    PolynomialDrift,
    SINGWarning,
    gp_drift,
    kernels,
    latent_sde,
    metrics,
    observe,
)
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
TIMES, FIRST = 0.1 * np.arange(120), dist.Normal(jnp.zeros(1), 1.0)
INPUT = np.sin(TIMES)[:, None]


def path():
    """Of dx = (u x - x + u) dt + 0.3 dW."""
    x, random = [np.ones(1)], np.random.default_rng(0)
    for u in INPUT[:-1]:
        x.append(x[-1] + 0.1 * (u * x[-1] - x[-1] + u) + 0.3 * 0.1**0.5 * random.normal())
    return np.array(x)


def test_a_network_reads_the_inputs_after_the_state():
    layers = NeuralDrift.init_layers(KEY, 1, 4, num_inputs=2)
    (w, b), (v, c) = layers
    inputs = {"a": INPUT, "b": np.arange(120)[:, None] % 2}

    def by_hand(x, t, u):
        return jax.nn.squareplus(x @ w[:1] + u["a"] @ w[1:2] + u["b"] @ w[2:] + b) @ v + c

    laws = (LatentSDE(f, 0.3, FIRST, TIMES, inputs=inputs) for f in (NeuralDrift(layers), by_hand))
    assert_allclose(*(law.log_prob(path()) for law in laws))
    with pytest.raises(ValueError, match="built for 2 inputs beside its states, but got 1"):
        LatentSDE(NeuralDrift(layers), 0.3, FIRST, TIMES, inputs=INPUT)


@pytest.mark.medium
def test_a_polynomial_in_state_and_input_is_a_regression():
    def model():
        drift = PolynomialDrift(numpyro.param("c", jnp.zeros((1, 6))), 2)
        x = latent_sde("x", drift, 0.3, FIRST, TIMES, inputs=INPUT)
        observe("y", dist.Normal(x, 1e-4), path())

    x, u = path()[:-1], INPUT[:-1]
    exact = np.linalg.lstsq(
        np.hstack([x**0, x, u, x**2, x * u, u**2]), 10 * np.diff(path(), axis=0)
    )[0]
    assert_allclose(run(SING(model, num_particles=0)).params["c"], exact.T, atol=2e-3)


def test_the_shape_of_a_polynomial_keeps_its_released_meaning():
    assert PolynomialDrift(np.ones((1, 6))).degree == 5
    assert PolynomialDrift(np.ones((1, 6)), num_inputs=1).exponents.tolist()[3:] == [
        [2, 0],
        [1, 1],
        [0, 2],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("placed", [False, True])
def test_a_gp_of_state_and_input_is_a_regression(placed, tmp_path):
    grid = np.stack(np.meshgrid(np.linspace(-2, 5, 7), np.linspace(-1, 1, 3)), -1).reshape(-1, 2)

    def model():
        f = gp_drift("f", kernels.RBF(3.0, 4.0), None if placed else grid, num_inputs=1)
        observe("y", dist.Normal(latent_sde("x", f, 0.3, FIRST, TIMES, inputs=INPUT), 1e-4), path())

    def kernel(a, b):
        return 4 * np.exp(-0.5 * np.sum((a[:, None] - b) ** 2, -1) / 9)

    seen = np.hstack([path(), INPUT])[:-1]
    gain = np.linalg.solve(kernel(seen, seen) + 0.9 * np.eye(119), kernel(seen, seen))
    sing = SING(model, num_particles=0)
    run(sing).save(tmp_path / "fit")
    result = sing.load(tmp_path / "fit")
    drift, (x, u) = result.drifts["f"], np.hsplit(seen, 2)
    assert_allclose(drift.mean(x, u), gain @ np.diff(10 * path(), axis=0), atol=0.01)
    assert_allclose(drift.variance(x, u)[:, 0], 0.9 * np.diag(gain), rtol=0.05)
    assert_allclose(drift(x, 0.0, u), drift.mean(seen))
    ahead = [result.forecast(KEY, [12.0, 12.5], 50, inputs=[[u], [u]])["x"] for u in (-1.0, 1.0)]
    assert np.mean(ahead[1] - ahead[0], 0)[1] > 0.3


def test_fixed_points_and_forward_steps_take_inputs():
    drift = PolynomialDrift(np.array([[0.0, -1, 1, 0, 1, 0]]), 2)
    assert_allclose(metrics.fixed_points(drift, [[0.0], [2.0]], inputs=[0.5]).locations, [[1.0]])
    clean = LatentSDE(drift, 0.0, dist.Delta(jnp.ones(1)), TIMES, inputs=INPUT).sample(KEY)
    assert_allclose(metrics.forward_r2(drift, clean, clean, TIMES, [2.0], inputs=INPUT), 1)


UNREAD = {
    "linear": lambda: LinearDrift(-1.0),
    "network": lambda: NeuralDrift(NeuralDrift.init_layers(KEY, 1, 4)),
    "polynomial": lambda: PolynomialDrift(np.ones((1, 3))),
    "gp": lambda: gp_drift("f", kernels.RBF(), np.eye(1)),
    "jitted": lambda: jax.jit(lambda x, t, u: -x),
}


@pytest.mark.parametrize("name", UNREAD)
def test_inputs_that_nothing_reads_are_warned_of(name):
    def model(diffusion):
        latent_sde("x", UNREAD[name](), diffusion, FIRST, TIMES[:3], inputs=INPUT[:3])

    with pytest.warns(SINGWarning, match="Neither the drift nor the diffusion") as caught:
        handlers.seed(model, 0)(0.3)
    assert caught[0].filename == __file__
    handlers.seed(model, 0)(lambda x, t, u: jnp.exp(u))


def test_a_fit_names_the_input_that_is_not_read():
    def model():
        inputs = {"dose": INPUT, "group": np.zeros((120, 1), int), "age": INPUT}
        drift = lambda x, t, u: u["dose"] - jnp.ones(2)[u["group"]] * x  # noqa: E731
        observe("y", dist.Normal(latent_sde("x", drift, 0.3, FIRST, TIMES, inputs=inputs)), path())

    with pytest.warns(SINGWarning, match=r"reads `inputs\['age'\]`") as caught:
        run(SING(model))
    assert len(caught) == 1


def test_inducing_points_with_columns_for_inputs_need_num_inputs():
    def model():
        latent_sde("x", gp_drift("f", kernels.RBF(), np.eye(2)), 0.3, FIRST, TIMES, inputs=INPUT)

    with pytest.raises(ValueError, match="num_inputs=k"):
        handlers.seed(model, 0)()
