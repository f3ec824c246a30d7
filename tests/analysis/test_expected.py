import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from numpyro_sing import SING, LinearDrift, SINGWarning, latent_sde, observe
from tests import fitted
from tests.fitted import KEY, run


@pytest.mark.medium
def test_it_has_the_uncertainty_of_sampled_sites_and_fills_gaps():
    result = fitted.level()[1]
    exact = fitted.level_oracle(*fitted.LEVEL_ARGS, float(result.params["noise"]))
    assert_allclose(result.expected(KEY, 3000)["y"], exact.mean[:, 0], atol=0.03)


def test_ragged_trials_with_missing_components():
    found = fitted.ragged()[1].expected(KEY)["y"]
    assert found.shape == fitted.ragged_args()[-1].shape
    for own, *trial in zip(found, *fitted.ragged_trials(), strict=True):
        assert_allclose(own[: len(trial[0])], fitted.ragged_oracle(*trial).mean, atol=0.1)


@pytest.mark.medium
def test_held_out_outputs_of_any_family():
    times, unseen = np.arange(5.0), np.full(5, np.nan)

    def model():
        x = latent_sde("x", LinearDrift(-0.5), 0.7, dist.Normal(jnp.zeros(1)), times)[:, 0]
        observe("y", dist.Normal(x, 0.8), np.sin(times))
        observe("counts", dist.Poisson(jnp.exp(x)), unseen)
        observe(
            "kind",
            dist.Categorical(logits=x[:, None] * np.array([0, -50, 1]) - np.array([0, 500, 0])),
            unseen,
        )
        shifted = dist.transforms.AffineTransform(x, 0.3)
        observe("moved", dist.TransformedDistribution(dist.Exponential(), shifted), unseen)

    result = run(SING(model, num_particles=0))
    mean, variance = result.paths["x"].mean[:, 0], result.paths["x"].variance[:, 0]
    found, (nodes, weights) = result.expected(KEY, 5000), np.polynomial.hermite_e.hermegauss(20)
    assert_allclose(found["counts"], np.exp(mean + variance / 2), rtol=0.03)
    chance = weights @ expit(mean + nodes[:, None] * variance**0.5) / weights.sum()
    assert_allclose(found["kind"], 2 * chance, atol=0.02)
    assert_allclose(found["moved"], mean + 0.3, atol=0.03)


@pytest.mark.medium
def test_a_distribution_without_a_mean_is_named():
    def model():
        x = latent_sde("x", LinearDrift(-0.5), 0.7, dist.Normal(jnp.zeros(1)), np.arange(3.0))
        observe("y", dist.Cauchy(x[:, 0], 3.0), np.zeros(3))

    result = run(SING(model, num_particles=0))
    with pytest.warns(SINGWarning, match="Site 'y': its expectation is not finite"):
        result.expected(KEY, 10)
