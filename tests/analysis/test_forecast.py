import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from scipy import stats

from numpyro_sing import SING, ApproximationWarning, LinearDrift, latent_sde, observe
from tests import fitted, kalman
from tests.fitted import KEY, LEVEL_ARGS, assert_gaussian, run

FUTURE = np.array([7.0, 7.5, 12.0])
PUSH = np.array([[2.0, -1.0], [-1.0, 3.0], [9.0, 9.0]])


@pytest.mark.medium
def test_intervals_equal_the_kalman_filters_for_ragged_forced_trials():
    future = FUTURE + np.arange(4)[:, None] / 4
    draws = fitted.ragged()[1].forecast(KEY, future, 20_000, forcing=PUSH)["x"]
    assert draws.shape == (20_000, 4, 3, 2)
    for b, (times, forcing, data) in enumerate(zip(*fitted.ragged_trials(), strict=True)):
        exact = fitted.ragged_oracle(
            np.append(times, future[b]),
            np.vstack([forcing, PUSH]),
            np.vstack([data, PUSH * np.nan]),
        )
        mean, covariance = exact.mean[-3:], exact.covariance[-3:]
        assert_gaussian(draws[:, b], mean, covariance, 0.03)
        ends = np.quantile(np.asarray(draws[:, b]), [0.05, 0.95], axis=0)
        ends = (ends - mean) / np.sqrt(np.einsum("tii->ti", covariance))
        assert_allclose(ends - stats.norm.ppf([0.05, 0.95])[:, None, None], 0, atol=0.06)


@pytest.mark.medium
def test_hyperparameter_uncertainty_reaches_paths_and_predicted_observations():
    result, (times, data) = fitted.level()[1], LEVEL_ARGS
    noise = float(result.params["noise"])
    exact = fitted.level_oracle(np.append(times, FUTURE), np.append(data, FUTURE * np.nan), noise)
    draws = result.forecast(KEY, FUTURE, 1500)
    joint = np.concatenate(np.broadcast_arrays(draws["x"], draws["level"][:, None, None]), -1)
    assert_gaussian(joint, exact.mean[-3:], exact.covariance[-3:], 0.12)

    predictive = Predictive(fitted.level_model, draws, params=result.params)
    predicted = jax.jit(lambda key: predictive(key, FUTURE))(jax.random.key(1))["y"]
    variance = exact.covariance[-3:, :1, :1] + noise**2
    assert_gaussian(predicted[..., None], exact.mean[-3:, :1], variance, 0.12)


TIMES = np.arange(5) / 4
DOSES = np.array([[0.0], [1.0], [0.0], [2.0], [3.0]])
DATA = np.array([0.1, 0.3, 0.2, 0.9, 1.2])


@pytest.fixture(scope="module")
def dosed():
    def model(doses):
        inputs = {"dose": doses}
        initial = dist.Normal(jnp.zeros(1), 1.0)
        x = latent_sde(
            "x", lambda x, t, u: u["dose"] + t - 1.5 * x, 0.6, initial, TIMES, inputs=inputs
        )
        observe("y", dist.Normal(x[:, 0], 0.3), DATA)

    with jax.enable_x64(True):
        return run(SING(model), DOSES)


@pytest.mark.parametrize("as_function", [False, True])
def test_euler_takes_substeps_and_holds_each_input_until_the_next_time(dosed, as_function):
    inputs = {"dose": np.array([[-2.0], [4.0], [0.0]])}
    given = (lambda sites: inputs) if as_function else inputs
    draws = dosed.forecast(KEY, [1.0, 2.0, 2.6], 20_000, inputs=given)["x"]

    grid = np.concatenate([np.arange(9) / 4, [2.2, 2.4, 2.6]])
    doses, dt = np.concatenate([DOSES[:4, 0], [-2.0] * 4, [4.0] * 3]), np.diff(grid)
    steps = (1 - 1.5 * dt)[:, None, None], (dt * (doses + grid[:-1]))[:, None]
    data = np.append(DATA, [np.nan] * 7)[:, None]
    exact = kalman.smooth([0.0], 1.0, *steps, 0.36 * dt[:, None, None], 1.0, 0.0, 0.09, data)
    assert_gaussian(draws, exact.mean[[4, 8, 11]], exact.covariance[[4, 8, 11]], 0.03)


def test_forecasts_that_are_not_finite_warn(dosed):
    with pytest.warns(ApproximationWarning, match="Site 'x': 5 of 5 forecasts are not finite"):
        dosed.forecast(KEY, [2.0, 3.0], 5, inputs={"dose": np.full((2, 1), np.nan)})


@pytest.mark.parametrize(
    ("future", "given", "message"),
    [
        ([0.9, 2.0], {}, "not before the last fitted time, 1"),
        ([3.0, 2.0], {}, "increasing"),
        ([2.0, np.nan], {}, "finite"),
        ([], {}, "finite, increasing"),
        (2.0, {}, r"Give shape \(F,\)"),
        ([1e15], {}, "needs about.*less far ahead"),
        ([2.0, 3.0], {}, "needs future rows. Pass inputs="),
        ([2.0, 3.0], {"inputs": np.ones((2, 1))}, "form of the model's.*dose"),
        ([2.0, 3.0], {"inputs": {"dose": np.ones((3, 1))}}, "does not broadcast"),
        ([2.0, 3.0], {"inputs": {"dose": np.ones((2, 4))}}, r"broadcasts to \(2, 1\)"),
        ([2.0], {"inputs": {"dose": 1.0}, "forcing": 1.0}, "no `forcing` in the model"),
    ],
)
def test_bad_arguments_name_the_site_and_a_remedy(dosed, future, given, message):
    with pytest.raises(ValueError, match=f"Site 'x'.*{message}"):
        dosed.forecast(KEY, future, 5, **given)


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:.*treats as independent")
def test_a_driven_path_follows_the_forecast_of_its_driver():
    def model():
        initial = dist.Normal(jnp.zeros(1), 1.0)
        speed = latent_sde("speed", LinearDrift(-0.5), 1.0, initial, TIMES)
        latent_sde("place", LinearDrift(0.0), 0.05, initial, TIMES, forcing=speed)
        observe("y", dist.Normal(speed[:, 0], 0.3), DATA)

    result = run(SING(model))
    with pytest.raises(ValueError, match="Site 'place' is driven by another path.*lambda sites"):
        result.forecast(KEY, [2.0, 3.0], 10)
    draws = result.forecast(KEY, [2.0, 3.0], 4000, forcing={"place": lambda sites: sites["speed"]})
    moved = draws["place"][:, 1] - draws["place"][:, 0]
    assert_gaussian(moved - draws["speed"][:, 0], 0.0, [[0.05**2]], 0.06)
