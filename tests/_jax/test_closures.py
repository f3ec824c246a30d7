import functools
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from numpyro_sing import SING, latent_sde, observe
from numpyro_sing._jax import float64, with_own_arrays

WEIGHTS = np.array([1.1, 0.3])
SETTINGS = types.ModuleType("settings")
SETTINGS.weights = WEIGHTS


def by_global(x):
    return x * WEIGHTS


class Holder:
    shared = WEIGHTS

    def __init__(self):
        self.table = {"rows": [WEIGHTS]}

    def helper(self, x):
        return by_global(x)

    def __call__(self, x):
        return (self.helper(x) + x * self.shared + x * self.table["rows"][0]) / 3


WAYS = {
    "global": by_global,
    "closure": (lambda weights: lambda x: jax.lax.mul(x, weights))(WEIGHTS),
    "default": lambda x, weights=WEIGHTS: x * weights,
    "partial": functools.partial(jnp.multiply, WEIGHTS),
    "module": lambda x: x * SETTINGS.weights,
    "jit": jax.jit(by_global),
    "object": Holder(),
    "method": Holder().helper,
}


@pytest.mark.float32
@pytest.mark.parametrize("way", WAYS)
def test_an_array_used_in_float32_keeps_its_digits_in_float64(way):
    narrow = jax.jit(lambda x: WAYS[way](x))
    narrow(np.ones(2, np.float32))
    with float64():
        assert_allclose(jax.jit(with_own_arrays(WAYS[way]))(np.ones(2)), WEIGHTS, rtol=1e-14)


def test_what_holds_no_array_is_shared():
    calls = []
    plain, scaled = lambda x: calls.append(x), lambda x: calls.append(x * WEIGHTS[0])
    assert with_own_arrays(plain) is plain
    with_own_arrays(scaled)(1.0)
    assert calls == [1.1]


@pytest.mark.float32
def test_two_fits_overlap_in_threads():
    both, losses = threading.Barrier(2), []
    narrow = jax.jit(lambda x: x * WEIGHTS)
    narrow(np.ones(2))

    def model():
        initial = dist.Normal(jnp.zeros(2), 1.0)
        x = latent_sde("x", lambda x, t: -x * WEIGHTS, 1.0, initial, 0.1 * np.arange(5))
        observe("y", dist.Normal((x * WEIGHTS).sum(-1), 0.3), np.linspace(0, 1, 5))

    def fit():
        both.wait(60)
        losses.append(SING(model).run(jax.random.key(0), 10, progress_bar=False).losses[-1])

    thread = threading.Thread(target=fit)
    thread.start()
    fit()
    thread.join()
    assert losses == [losses[0]] * 2 and jnp.ones(1).dtype == np.float32
