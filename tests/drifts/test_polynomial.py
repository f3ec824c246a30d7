import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from numpyro_sing.drifts._polynomial import PolynomialDrift


def test_documented_order_and_gradient_at_zero():
    drift = PolynomialDrift(np.arange(20).reshape(2, 10))
    assert drift.degree == 3
    np.testing.assert_array_equal(drift.features([2, 3]), [1, 2, 3, 4, 6, 9, 8, 12, 18, 27])
    np.testing.assert_array_equal(jax.jit(jax.jacrev(drift))(np.zeros(2)), [[1, 2], [11, 12]])


@settings(max_examples=6)
@given(st.integers(1, 3), st.integers(0, 3))
def test_values_follow_the_exponents(size, degree):
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=(size, PolynomialDrift.num_features(size, degree)))
    drift, x = PolynomialDrift(coefficients), rng.normal(size=(2, 3, size))
    powers = {p for p in np.ndindex(*[degree + 1] * size) if sum(p) <= degree}
    assert set(map(tuple, drift.exponents)) == powers
    expected = np.prod(x[..., None, :] ** drift.exponents, axis=-1) @ coefficients.T
    np.testing.assert_allclose(jax.jit(lambda f: f(x, 0.0))(drift), expected)


def test_stacked_drifts_map():
    stacked = jax.vmap(PolynomialDrift)(np.array([[[1.0, 2.0]], [[3.0, 4.0]]]))
    np.testing.assert_array_equal(jax.vmap(lambda f: f(np.ones(1)))(stacked), [[3], [7]])


def test_wrong_shapes():
    with pytest.raises(ValueError, match="7 columns.*10 terms"):
        PolynomialDrift(np.ones((2, 7)))
    with pytest.raises(ValueError, match="built for 2 states"):
        PolynomialDrift(np.ones((2, 3)))(np.ones(3))
