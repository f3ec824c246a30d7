import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from numpyro_sing import SING, latent_sde, observe
from numpyro_sing._paths import starts

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.1, 30))
LENGTHS = np.array([30, 9, 21])
NOISES = {
    "diagonal": np.array([0.05, 0.2]),
    "full": np.array([[0.1, 0.0], [0.2, 0.05]]),
    "varying": lambda x, t: 0.1 * jnp.sqrt(1 + x**2),
}


def start(noise, monkeypatch, entries, rate=None):
    """The first chain, and whether it was found in closed form."""

    def model(y):
        pull = numpyro.param("rate", 1.0) if rate is None else rate
        with numpyro.plate("trials", 3):
            initial = dist.Normal(jnp.zeros(2), 1.0).to_event(1)
            x = latent_sde("x", lambda x, t: -pull * x**3, noise, initial, TIMES, lengths=LENGTHS)
        observe("y", dist.Normal(x @ np.array([[1.0, 0.3], [-0.5, 1.0]]), 0.1), y)

    rng, closed, solve = np.random.default_rng(1), [], starts.solve
    y = np.cumsum(0.3 * rng.normal(size=(3, 30, 2)), 1)
    y[(rng.random(y.shape) < 0.3) | (np.arange(30) >= LENGTHS[:, None])[..., None]] = np.nan

    def watched(problem, *args):
        closed.append(problem.structure.conjugate)
        return solve(problem, *args)

    with monkeypatch.context() as patch:
        patch.setattr(starts, "_MANY_ENTRIES", entries)
        patch.setattr(starts, "solve", watched)
        return SING(model).init(jax.random.key(0), y).chains["x"], any(closed)


@pytest.mark.medium
@pytest.mark.parametrize(("noise", "rate"), [("diagonal", None), ("full", 1.0), ("varying", 1.0)])
def test_a_large_model_starts_where_quadrature_would_have_put_it(noise, rate, monkeypatch):
    found, closed = start(NOISES[noise], monkeypatch, 0, rate)
    expected, also_closed = start(NOISES[noise], monkeypatch, np.inf, rate)
    assert (closed, also_closed) == (noise != "varying", False)
    for own, other in zip(found, expected, strict=True):
        assert_allclose(own, other, rtol=1e-6, atol=1e-9)


@pytest.mark.medium
def test_a_large_model_with_a_drift_that_is_not_finite_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="'x'"):
        start(NOISES["diagonal"], monkeypatch, 0, np.nan)
