"""A GP drift's bound where its Gram matrix is nearly singular."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from numpyro_sing import SING, gp_drift, kernels, latent_sde, observe


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:.*time grid is too coarse")
def test_the_order_of_the_inducing_points_does_not_matter():
    times = 0.1 * np.arange(200)
    y = np.stack([np.sin(times), np.cos(times)], -1)
    points = np.stack(np.meshgrid(*[np.linspace(-2, 2, 7)] * 2), -1).reshape(-1, 2)

    def model(points):
        drift = gp_drift("f", kernels.RBF(4.0, 1e5), points)
        x = latent_sde("x", drift, 0.1, dist.Normal(jnp.zeros(2), 1.0), times)
        observe("y", dist.Normal(x, 0.02), y)

    sing = SING(model, num_particles=0, expectation="gauss_hermite", num_nodes=3)
    one, other = (
        sing.run(jax.random.key(0), 50, own, progress_bar=False).losses[-1]
        for own in (points, points[::-1])
    )
    assert abs(one - other) < 1e-3
