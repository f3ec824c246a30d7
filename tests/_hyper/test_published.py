"""Default fits of real data, from rough starting values, against what others published."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import published, real
from numpyro_sing import SING

pytestmark = [
    pytest.mark.float32,
    pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning"),
]


def fit(sing, args, **options):
    result = sing.run(jax.random.key(0), 200, *args, progress_bar=False, **options)
    assert result.converged
    return result


@pytest.mark.medium
def test_nile_from_near_and_far():
    model, args = real.nile()
    sing = SING(model)
    for sigma, noise in [(100.0, 100.0), (1.0, 1.0), (1e4, 1e4), (0.1, 1e3), (1e3, 0.1)]:
        params = fit(sing, args, init_params={"sigma": sigma, "noise": noise}).params
        assert_allclose(
            [params["noise"] ** 2, params["sigma"] ** 2], published.NILE_VARIANCES, rtol=0.01
        )


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
def test_fur_seal():
    model, args = real.fur_seal()
    result = fit(SING(model), args)
    found = np.log([*result.params["tau"], result.params["sigma"], result.params["beta"]])
    assert np.all(
        np.abs(found - published.FUR_SEAL_LOGS) < 0.1 * np.array(published.FUR_SEAL_ERRORS)
    )
    assert_allclose(
        -result.losses[-1] + abs(found[-1] - 3) / 0.5,
        published.FUR_SEAL_LOG_LIKELIHOOD,
        atol=0.02,
        rtol=0,
    )


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
def test_polio():
    model, args = real.polio()
    result = fit(SING(model), args)
    errors = np.abs(result.params["beta"] - np.array(published.POLIO_COEFFICIENTS))
    assert np.all(errors < [0.02, 0.2, 0.01, 0.01, 0.01, 0.01])
    assert_allclose(real.autoregression(result.params), published.POLIO_AUTOREGRESSION, atol=0.06)
    assert_allclose(-result.losses[-1], published.POLIO_LOG_LIKELIHOOD, atol=0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
def test_pound_dollar():
    model, args = real.pound_dollar()
    params = fit(SING(model), args).params
    assert np.all(
        np.abs(np.array([*real.autoregression(params), params["level"]]) - published.POUND_DOLLAR)
        < [0.003, 0.01, 0.03]
    )
