"""Paths without noise, beside closed forms, SciPy's solvers and quadrature over random effects."""

import io

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import optimize, special, stats

from benchmarks import studies
from numpyro_sing import SING, LinearDrift, latent_sde, observe, stack_events
from tests import kalman
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
TIMES = np.array([0.0, 0.5, 1.0, 2.0, 4.0, 7.0])
DOSES = np.array([10.0, 0, 0, 5, 0, 0])[:, None]
EMPTY = dist.Delta(jnp.zeros(1))


def levels(rate):
    since = TIMES[:, None] - TIMES
    return np.where(since > 0, np.exp(-np.multiply.outer(rate, abs(since))), 0.0) @ DOSES[:, 0]


def dosed(y, drift=LinearDrift, zero=float, **options):
    """The error is proportional to the state, which is zero at the first time."""
    rate, error = studies.positive("rate", 1.0), studies.positive("error", 0.5)
    x = latent_sde("x", drift(-rate), zero(0), EMPTY, TIMES, jumps=DOSES, **options)[:, 0]
    observe("y", dist.Normal(x, error * x), y)


@pytest.mark.medium
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"support": constraints.positive},
        {"drift": lambda rate: lambda x, t: rate * x, "method": "exponential", "zero": jnp.array},
    ],
)
def test_an_ode_with_proportional_error_has_the_likelihood_of_its_solution(options):
    y = np.array([np.nan, 9.1, 6.6, 5.9, 6.3, 2.1])

    def loss(v):
        mean = levels(v[0])[1:]
        return -stats.norm.logpdf(y[1:], mean, abs(v[1]) * mean).sum()

    best = optimize.minimize(loss, [0.3, 0.1], method="Nelder-Mead", tol=1e-9)
    result = run(SING(dosed, **options), y)
    assert_allclose([result.params["rate"], result.params["error"]], best.x, rtol=2e-3)
    assert_allclose(result.log_evidence, -best.fun, atol=1e-3)
    future = result.forecast(KEY, [9.0, 10.0], 2, jumps=np.array([[3.0], [0.0]]))["x"][0, -1, 0]
    rate = result.params["rate"]
    assert_allclose(future, levels(rate)[-1] * np.exp(-3 * rate) + 3 * np.exp(-rate), rtol=1e-4)


@pytest.mark.slow
def test_a_nonlinear_ode_with_random_effects_has_the_likelihood_of_quadrature():
    random, times = np.random.default_rng(0), np.linspace(0, 8, 9)

    def growth(rate):
        return 1 / (1 + 19 * np.exp(-np.multiply.outer(rate, times)))

    y = growth(np.exp(random.normal(-0.2, 0.3, 12))) * random.normal(1, 0.15, (12, 9))

    def model(y):
        centre, spread = numpyro.param("centre", 0.5), studies.positive("spread", 1.0)
        with numpyro.plate("cultures", len(y)):
            rate = numpyro.sample("rate", dist.LogNormal(centre, spread))[:, None, None]
            fields = lambda x, t, r: r * x * (1 - x), 0.0, dist.Delta(jnp.full(1, 0.05)), times
            x = latent_sde("x", *fields, inputs=rate, support=constraints.unit_interval)[..., 0]
            observe("y", dist.Normal(x, 0.15 * x).to_event(1), y)

    logs = np.linspace(-3, 2, 2001)
    each = stats.norm.logpdf(y[:, None], growth(np.exp(logs)), 0.15 * growth(np.exp(logs))).sum(-1)

    def loss(v):
        return -special.logsumexp(each + stats.norm.logpdf(logs, v[0], abs(v[1])), 1, 0.0025).sum()

    best, result = optimize.minimize(loss, [0.0, 0.3]), run(SING(model), y)
    found, errors = (
        [own["centre"], own["spread"]] for own in (result.params, result.standard_errors)
    )
    assert_allclose((found - best.x) / errors, 0.0, atol=0.1)
    assert_allclose(result.log_evidence, -best.fun, atol=0.1)


@pytest.mark.medium
@pytest.mark.parametrize("diffusion", [0.0, 0.3])
def test_a_reading_before_a_dose_is_a_trough_and_one_after_it_is_not(diffusion):
    table = (
        "ID,TIME,DV,AMT|1,0,.,10|1,0,9.5,.|1,3,2.5,.|1,3,.,5|1,3,7.7,.|1,5,2.4,.|2,0,.,4|2,1,2,."
    )
    data = stack_events(pd.read_csv(io.StringIO(table.replace("|", "\n"))), 1)

    def model(data):
        drift, doses = LinearDrift(-0.5), {"jumps": data.jumps, "lengths": data.lengths}
        x = latent_sde("x", drift, diffusion, EMPTY, data.times, **doses)
        observe("y", dist.Normal(x[..., 0], 0.4), data.values)

    exact = 0.0
    for times, jumps, y, n in zip(data.times, data.jumps, data.values, data.lengths, strict=True):
        gain, _, noise = kalman.discretize(
            [[-0.5]], 0.0, [[diffusion]], np.diff(times[:n].round(6))
        )
        steps = gain, gain[..., 0] * jumps[: n - 1], noise + 1e-14
        exact += kalman.smooth([0.0], 0.0, *steps, 1.0, 0.0, 0.16, y[:n, None]).log_likelihood
    assert_allclose(run(SING(model), data).log_evidence, exact, atol=1e-5)


@pytest.mark.parametrize(
    ("drift", "diffusion", "start"),
    [
        (lambda x, t: jnp.array([-x[0], x[0]]), 0.0, [1.0, 0.0]),
        (lambda x, t: -x, 0.1, [1.0, 0.0]),
        (lambda x, t: -x, 0.0, [1.0, -1.0]),
    ],
)
def test_a_start_that_cannot_leave_its_bound_is_refused_at_once(drift, diffusion, start):
    def model():
        initial = dist.Delta(jnp.array(start))
        x = latent_sde("x", drift, diffusion, initial, TIMES, support=constraints.positive)
        observe("y", dist.Normal(x[:, 1], 1.0), np.ones(6))

    with pytest.raises(ValueError, match="Site 'x': `initial` puts state 1 on or past a bound"):
        SING(model).init(KEY)


@pytest.mark.medium
def test_a_reading_of_a_state_that_is_zero_is_not_blamed_on_the_support():
    with pytest.raises(ValueError, match=r"Site 'y'.*at index \(0,\)(?!.*support)"):
        run(SING(dosed), np.array([0.1, 9.1, 6.6, 5.9, 6.3, 2.1]))


@pytest.mark.slow
def test_phenobarbital_recovers_from_a_clearance_ten_times_too_high(data_dir):
    sing, data = (
        SING(studies.phenobarbital, num_particles=0),
        studies.infants(data_dir / "phenobarb.csv"),
    )
    result = run(sing, data, init_params={"clearance": 0.05})
    assert_allclose(-2 * result.log_evidence, 870.78, atol=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
def test_phenobarbital_has_its_exact_maximum(data_dir, noisy):
    result = run(
        SING(studies.phenobarbital, noisy=noisy), studies.infants(data_dir / "phenobarb.csv")
    )
    found, errors = map(studies.published_order, (result.params, result.standard_errors))
    assert result.diagnostics.status == "corrected"
    assert_allclose((found - studies.PHENOBARBITAL) / studies.PHENOBARBITAL_ERRORS, 0, atol=0.15)
    assert_allclose(errors, studies.PHENOBARBITAL_ERRORS, rtol=0.1)
    assert_allclose(-2 * result.log_evidence, 870.78, atol=0.4)
