"""The tools that read and rearrange traced programs."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from numpyro_sing._jax.degree import degrees
from numpyro_sing._jax.loops import hoist, map_chunks, sum_over
from numpyro_sing.chain.linalg import matvec


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, a: jnp.exp(a), 0),
        (lambda x, a: jnp.cumsum(x[::-1] * jnp.sin(a))[jnp.array([0, 2])] / a[0], 1),
        (lambda x, a: jnp.where(a > 0, x, 0).at[0].set(x[1]), 1),
        (lambda x, a: matvec(jnp.outer(a, x), x), 2),
        (lambda x, a: jnp.stack([x[0] ** 3, x @ x]), 3),
        (lambda x, a: (x + 1) ** 2.0, 2),
        (lambda x, a: jnp.where(x > 0, x, 0), math.inf),
        (lambda x, a: a / x, math.inf),
        (lambda x, a: x**0.5, math.inf),
        (lambda x, a: a[x.astype(int)], math.inf),
        (lambda x, a: jax.nn.relu(x), math.inf),
    ],
)
def test_degree(function, expected):
    inputs = {"x": jnp.ones(3), "a": jnp.zeros(3)}
    assert degrees(lambda v: function(**v), inputs)("x") == expected


def test_hoisting_keeps_the_value_and_moves_the_invariant_part():
    def both(a, x):
        rest = hoist(lambda x: {"y": jnp.sin(a) * x + jnp.ones(3), "a": a, "c": 2.0}, x)
        assert "sin" not in str(jax.make_jaxpr(rest)(x))
        return rest(2 * x)

    found = jax.jit(both)(jnp.arange(3.0), jnp.ones(3))
    assert_allclose(found["y"], 2 * np.sin(np.arange(3)) + 1)
    assert_allclose(found["a"], np.arange(3))


@given(count=st.integers(1, 12), most=st.integers(1, 13))
def test_chunks_count_every_row_once(count, most):
    rows = jnp.arange(1.0, count + 1)
    each, total = map_chunks(lambda part, fresh: (part**2, jnp.sum(part * fresh)), rows, most)
    assert_allclose(each, rows**2)
    assert total == sum_over(jnp.sum, rows, most, differentiated=False) == count * (count + 1) / 2


def _long(last):
    @jax.jit
    def function(a, b):
        for _ in range(60):
            a = jnp.sin(a) * b
        return last(a)

    return function


@pytest.mark.medium
@pytest.mark.parametrize(
    ("function", "stored"),
    [
        (_long(jnp.exp), range(1, 6)),
        (_long(jnp.cumsum), range(60, 999)),
        (_long(lambda a: a - a.mean()), range(60, 999)),
        (_long(lambda a: a.T), range(60, 999)),
    ],
)
def test_a_long_elementwise_function_keeps_few_arrays_for_its_gradient(function, stored):
    def plain(a, b):
        return jnp.sum(function(a, b).ravel() * jnp.arange(9.0))

    def hoisted(a, b):
        weights = jnp.arange(9.0)
        return hoist(lambda x: jnp.sum(function(a, b).ravel() * x), weights)(weights)

    with jax.enable_x64():
        point = jnp.linspace(0.5, 1.0, 3)[None], jnp.linspace(1.1, 1.9, 9).reshape(3, 3)
        found, expected = (jax.grad(f, (0, 1))(*point) for f in (hoisted, plain))
        jax.tree.map(functools.partial(assert_allclose, rtol=1e-9, atol=1e-12), found, expected)
        assert len(jax.tree.leaves(jax.vjp(hoisted, *point)[1])) in stored
