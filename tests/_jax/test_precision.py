import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Trace_ELBO
from numpyro.infer.util import log_density

from numpyro_sing import SING, latent_sde, observe


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.parametrize("sing_first", [False, True])
def test_one_model_with_numpy_constants_runs_in_both_precisions(sing_first):
    times, matrix, weights = 0.1 * np.arange(5), -np.eye(2), np.array([1.0, 0.5])
    y, start = np.linspace(0, 1, 5), dist.Normal(np.zeros(2), np.ones(2))

    def model(y):
        x = latent_sde("x", lambda x, t: x @ matrix * weights, weights, start, times)
        observe("y", dist.Normal(numpyro.deterministic("mean", (x * weights).sum(-1)), 0.3), y)

    sing = SING(model)
    density = jax.jit(lambda x: log_density(model, (y,), {}, {"x": x})[0])
    if not sing_first:
        density(np.zeros((5, 2)))
    result = sing.run(jax.random.key(0), 10, y, progress_bar=False)
    path = result.sample_posterior(jax.random.key(1), 1)["x"][0]
    assert density(path).dtype == np.float32
    assert_allclose(density(path) - result.paths["x"].log_prob(path), -result.losses[-1], atol=1e-3)
    loss = jax.jit(lambda key: Trace_ELBO().loss(key, result.params, model, sing.guide, y))
    assert_allclose(loss(jax.random.key(2)), result.losses[-1], atol=1e-3)
