import jax
import numpy as np
import numpyro
import pytest
from scipy.stats import norm

from numpyro_sing.drifts._neural import NeuralDrift


def test_values_and_gradients():
    rng = np.random.default_rng(0)
    w, b, v, c, x = (rng.normal(size=s) for s in [(2, 5), 5, (5, 2), 2, (3, 4, 2)])
    drift = NeuralDrift([(w, b), (v, c)])
    hidden = x @ w + b
    np.testing.assert_allclose(jax.jit(drift)(x), (hidden + np.sqrt(hidden**2 + 4)) / 2 @ v + c)
    gradient = jax.jit(jax.grad(lambda f: f(x, 0.0).sum()))(drift)
    np.testing.assert_allclose(gradient.layers[1][1], [12, 12])


def test_the_penalty_is_a_normal_prior_on_the_weights():
    rng = np.random.default_rng(0)
    w, b, v, c = (rng.normal(size=s) for s in [(2, 5), 5, (5, 2), 2])
    prior = sum(np.sum(norm(0, 3).logpdf(part) - norm(0, 3).logpdf(0)) for part in (w, v))
    np.testing.assert_allclose(NeuralDrift([(w, b), (v, c)]).penalty(3.0), -prior)


def test_starts_near_zero_as_a_param():
    def model():
        drift = NeuralDrift(numpyro.param("net", lambda key: NeuralDrift.init_layers(key, 2)))
        return drift(np.ones(2))

    value = jax.jit(lambda key: numpyro.handlers.seed(model, key)())(jax.random.key(0))
    assert value.shape == (2,) and 0 < abs(value).max() < 0.05


@pytest.mark.parametrize("layers", [None, [], [(np.ones((2, 3)), np.ones(3))]])
def test_wrong_layers(layers):
    with pytest.raises(ValueError, match="init_layers"):
        NeuralDrift(layers)
