import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from numpyro_sing._correction.importance import importance_sample


@pytest.mark.medium
def test_a_bent_density_gets_its_moments_and_an_integral_with_an_honest_error():
    def banana(z):
        return 3.0 + stats.norm.logpdf(z[:, 0]) + stats.norm.logpdf(z[:, 1], z[:, 0] ** 2, 0.2)

    found = [importance_sample(banana, 2, np.random.default_rng(seed)) for seed in range(12)]
    assert all(own.reliable and own.ess >= 500 for own in found)
    assert_allclose(
        np.mean([own.moments()[0] for own in found], 0), [0, 1], atol=0.15
    )  # sd 1 and 1.4
    evidence, error = np.transpose([(own.evidence, own.error) for own in found])
    assert abs(evidence.mean() - 3) < 0.03 and 0.5 < evidence.std(ddof=1) / error.mean() < 2
