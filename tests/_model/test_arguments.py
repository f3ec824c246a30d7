"""The model gets the user's arguments, and no answer is for other data."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive, Trace_ELBO
from scipy import stats

from numpyro_sing import SING, LinearDrift, SINGWarning, latent_sde, observe, time_grid
from tests import fitted
from tests.fitted import KEY, LEVEL_ARGS, run

TIMES = np.arange(6.0)
PRIOR = np.exp(-np.abs(TIMES[:, None] - TIMES))
DATA = np.array([1.0, 2.0, 0.5, -1.0, 3.0, 2.0])


def model(times, y=None, noise=0.5):
    x = latent_sde("x", LinearDrift(-1.0), 2**0.5, dist.Normal(jnp.zeros(1)), times)
    observe("y", dist.Normal(x[:, 0], noise), y)


def loss(y, noise=0.5):
    return -stats.multivariate_normal(cov=PRIOR + noise**2 * np.eye(6)).logpdf(y)


FRAME = pd.DataFrame({"a": DATA, "b": 100 + DATA})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("argument", "use", "expected"),
    [
        (FRAME, lambda df: np.asarray(df - df.mean())[:, 0], DATA - DATA.mean()),
        (FRAME.a, lambda series: series / series.std(), DATA / DATA.std(ddof=1)),
        ([1.0, 2.0, 3.0], lambda items: items * 2, [1, 2, 3, 1, 2, 3]),
        (np.ma.masked_less(DATA, 0), lambda a: a.filled(a.mean()), np.where(DATA < 0, 1.7, DATA)),
        (FRAME, lambda array: array[:, 0], DATA),
    ],
    ids=["frame", "series", "list", "masked", "only as an array"],
)
def test_a_container_keeps_its_meaning(argument, use, expected):
    assert_allclose(
        run(SING(lambda held: model(TIMES, use(held))), argument).losses[-1], loss(expected)
    )


class Settings:
    def __init__(self):
        self.noise, self.data = 0.5, DATA.copy()

    def __call__(self):
        model(TIMES, self.data, self.noise)


@pytest.mark.slow
def test_a_reused_sing_sees_changes_to_the_model_and_earlier_results_do_not():
    own = Settings()
    sing = SING(own)
    first = run(sing)
    own.data *= 2
    assert_allclose(run(sing).losses[-1], loss(2 * DATA))
    own.noise = 1.5
    assert_allclose(run(sing).losses[-1], loss(2 * DATA, 1.5))
    assert_allclose(sing.update(first.state)[1], loss(2 * DATA, 1.5))
    groups = first.to_arviz(KEY, 500)
    assert_allclose(groups.observed_data["y"], DATA)
    spread = np.std(groups.posterior_predictive["y"].values - groups.posterior["x"].values[..., 0])
    assert_allclose(spread, 0.5, rtol=0.1)


@pytest.mark.medium
def test_a_result_keeps_its_data_and_a_sing_compiles_once_for_new_data():
    sing, y = SING(model), DATA.copy()
    first = run(sing, TIMES, y)
    y += 1
    second = run(sing, TIMES, y)
    assert_allclose(first.to_arviz(KEY, 2).observed_data["y"], DATA)
    assert second._fit.problem.program is first._fit.problem.program


@pytest.mark.medium
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_evaluate_and_update_answer_for_the_data_they_are_given(wrap):
    (sing, result), (times, data) = fitted.level(), LEVEL_ARGS
    evaluate, update = wrap(sing.evaluate), wrap(sing.update)
    assert_allclose(evaluate(result.state, times, data), result.losses[-1])
    assert evaluate(result.state, times, data + 50) > result.losses[-1] + 100
    search = result.state.search
    exact = fitted.level_oracle(
        times, data + 50, result.params["noise"], (search.position[0], 1e-8)
    )
    prior = stats.norm(0, 2).logpdf(search.position[0])
    assert_allclose(
        update(result.state, times, data + 50)[1], -exact.log_likelihood - prior, rtol=1e-6
    )


@pytest.mark.medium
@pytest.mark.float32
def test_the_guide_refuses_other_times_and_other_observations():
    sing = SING(model)
    first, second = run(sing, TIMES, DATA), run(sing, TIMES, -DATA)
    predict = Predictive(model, guide=sing.guide, params=first.params, num_samples=400)
    assert_allclose(predict(KEY, TIMES)["y"].mean(0), first.paths["x"].mean[:, 0], atol=0.15)
    for args in ((np.arange(7.0),), (2 * TIMES,), (TIMES, -DATA)):
        with pytest.raises(ValueError, match="fitted with other data.*result.forecast"):
            predict(KEY, *args)
    elbo = jax.jit(lambda y: Trace_ELBO().loss(KEY, second.params, model, sing.guide, TIMES, y))
    assert_allclose(elbo(-DATA), loss(-DATA), rtol=1e-5)


def test_a_keyword_given_twice_must_agree():
    sing = SING(model, noise=1.0)
    assert_allclose(run(sing, TIMES, DATA, noise=1.0).losses[-1], loss(DATA, 1.0))
    with pytest.raises(TypeError, match="'noise' was given to SING.*once"):
        run(sing, TIMES, DATA, noise=0.1)


def test_habits_from_svi_work_or_name_the_remedy():
    sing = SING(model)
    result = sing.run(3, 5, TIMES, DATA, progress_bar=False)
    draws = (result.sample_posterior(key, 2)["x"] for key in (7, jax.random.PRNGKey(7)))
    assert_allclose(*draws)
    with pytest.raises(TypeError, match="cannot be inside jit.*numpyro.plate"):
        jax.vmap(lambda y: run(sing, TIMES, y).losses)(np.stack([DATA, DATA]))
    with pytest.raises(TypeError, match="result.save"):
        pickle.dumps(result)
    assert_allclose(copy.deepcopy(result).losses, result.losses)
    with pytest.raises(TypeError, match="takes no `loss`"):
        SING(model, None, None, Trace_ELBO())
    with pytest.raises(TypeError, match="takes no `loss`"):
        SING(model, loss=Trace_ELBO())


@pytest.mark.slow
def test_nan_covariates_on_missing_rows_change_nothing_and_elsewhere_are_refused():
    def regression(table):
        slope = numpyro.param("slope", 0.0)
        x = latent_sde("x", LinearDrift(-1.0), 1.0, dist.Normal(jnp.zeros(1)), TIMES)[:, 0]
        observe("y", dist.Poisson(table[:, 1] * jnp.exp(x + slope * table[:, 2])), table[:, 0])

    sing, table = SING(regression), np.column_stack([[1, 0, np.nan, 4, 2, 7], 1 + TIMES, DATA])
    filled = run(sing, table)
    table[2] = np.nan
    gappy = run(sing, table)
    assert_allclose(
        [gappy.losses[-1], gappy.params["slope"]], [filled.losses[-1], filled.params["slope"]]
    )
    table[3, 2] = np.nan
    with pytest.raises(ValueError, match="Site 'y'.*NaN covariates"):
        run(sing, table)


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "power"), [(dist.Gamma, -0.5), (dist.InverseGamma, 0.5)])
def test_a_vague_prior_starts_and_gives_the_exact_posterior(prior, power):
    def vague(y):
        model(TIMES, y, numpyro.sample("v", prior(0.001, 0.001)) ** power)

    logs = np.linspace(-2, 9, 600)
    weights = np.exp([-loss(5 * DATA, np.exp(v / 2)) - 0.001 * (v + np.exp(-v)) for v in logs])
    draws = run(SING(vague), 5 * DATA).sample_posterior(KEY, 1000)["v"]
    assert_allclose(np.mean(2 * power * np.log(draws)), weights @ logs / weights.sum(), atol=0.08)


def track(times, y, origin):
    x = latent_sde("x", LinearDrift(0.0), 1e-6, dist.Normal(origin * jnp.ones(1), 0.01), times)
    observe("y", dist.Normal(x[:, 0], 1e-5), y)


@pytest.mark.medium
@pytest.mark.float32
@pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
def test_results_that_float32_would_move_stay_float64():
    sing = SING(track)
    centred, result = (run(sing, TIMES, origin + 1e-5 * DATA, origin) for origin in (0.0, 151.2))
    near, far = centred.paths["x"], result.paths["x"]
    assert near.mean.dtype == np.float32
    assert_allclose(far.mean - 151.2, near.mean, atol=1e-9)
    assert_allclose(far.sample(KEY) - 151.2, near.sample(KEY), atol=1e-9)
    assert_allclose(far.log_prob(far.mean), near.log_prob(near.mean), rtol=1e-5)
    for draw in (lambda r: r.sample_posterior(KEY, 3), lambda r: r.forecast(KEY, [9.0], 1)):
        assert_allclose(draw(result)["x"] - 151.2, draw(centred)["x"], atol=1e-9)
    with pytest.warns(SINGWarning, match="sing.guide draws in float32"):
        Predictive(track, guide=sing.guide, params=result.params, num_samples=1)(
            KEY, TIMES, None, 151.2
        )


@pytest.mark.medium
@pytest.mark.float32
def test_inputs_that_float32_has_already_spoilt_warn():
    late = jnp.asarray(3e6 + 1.3 * TIMES)
    with pytest.warns(SINGWarning, match="Site 'x': `times` is float32.*float64 NumPy"):
        SING(lambda: model(late, DATA)).init(KEY)
    with pytest.warns(SINGWarning, match=r"shape \(6,\) is float32.*near 151.2"):
        SING(track).init(KEY, TIMES, jnp.asarray(151.2 + 1e-4 * DATA), 151.2)


def test_a_forecast_takes_datetimes_on_the_clock_of_the_fit():
    days = pd.period_range("2024-02-26", periods=6, freq="D")
    times = time_grid(days, "24h", unit="D")[0]
    sing, later = SING(model), pd.to_datetime(["2024-03-03 12:00", "2024-03-05 00:00"])
    result = run(sing, times, DATA)
    expected = result.forecast(KEY, [6.5, 8.0], 3)["x"]
    assert_allclose(result.forecast(KEY, later, 3)["x"], expected)
    plain = run(sing, TIMES, DATA)
    assert_allclose(plain.forecast(KEY, later, 3, unit="D", origin="2024-02-26")["x"], expected)
    with pytest.raises(ValueError, match="clock of the fitted times is not known.*unit="):
        plain.forecast(KEY, later, 3)
