import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_sing.metrics import fixed_points

STARTS = np.random.default_rng(0).uniform(-3, 3, (40, 2))


@pytest.mark.float32
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_duffing(scale):
    def drift(x, t):
        u, v = x / scale
        return scale * jnp.array([v, 2 * u - u**3 - 0.1 * v])

    found = fixed_points(drift, scale * STARTS)
    expected = [[-(2**0.5), 0], [0, 0], [2**0.5, 0]]
    np.testing.assert_allclose(found.locations / scale, expected, atol=1e-9)
    assert found.stable.tolist() == [True, False, True]
    np.testing.assert_allclose(found.eigenvalues[1], np.sort(np.roots([1, 0.1, -2]))[::-1])


@pytest.mark.parametrize(
    ("drift", "locations", "stable"),
    [
        (lambda x, t: 1 + x**2, [], []),
        (lambda x, t: x**3, [0], [False]),
        (lambda x, t: -jnp.log(x), [1], [True]),
        (lambda x, t: -x * jnp.exp(-(x**2)), [0], [True]),
    ],
)
def test_awkward_drifts(drift, locations, stable):
    found = fixed_points(drift, np.append(STARTS[:, :1], [[50]], axis=0))
    np.testing.assert_allclose(found.locations[:, 0], locations, atol=1e-8)
    assert found.stable.tolist() == stable


def test_a_centre_is_not_stable():
    found = fixed_points(lambda x, t: jnp.array([x[0] - 3 * x[1], x[0] - x[1]]), STARTS)
    assert found.stable.tolist() == [False]
