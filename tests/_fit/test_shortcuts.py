"""The cheap routes to exact draws, which log-concave models take, against a grid filter."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from benchmarks.correction import cases
from numpyro_sing import SING
from numpyro_sing._particles import path_draws
from numpyro_sing._particles.estimator import Method
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "spread", "method", "stays"),
    [
        (12, 1.0, Method.WHOLE_PATHS, False),
        (200, 1.0, Method.FILTER, False),
        (200, 0.1, Method.FILTER, True),
    ],
)
def test_draws_and_evidence_are_exact(size, spread, method, stays, monkeypatch):
    case = cases.Case(
        {"level": (-0.5, spread)},
        (-0.5,),
        lambda p, x: -0.2 * x,
        lambda p, x: 1.0,
        lambda p, x: dist.Bernoulli(logits=p["level"] + 2 * x),
        (0.0, 1.0),
        1.0,
        np.arange(float(size)),
        np.linspace(-9, 9, 301),
    )
    y = cases.simulate(case, case.truth, case.times, np.random.default_rng(0))[1]
    exact, checks, check = (
        cases.exact_posterior(case, case.times, y, 256),
        [],
        path_draws.has_stayed,
    )
    monkeypatch.setattr(path_draws, "has_stayed", lambda *a: checks.append(check(*a)) or checks[-1])
    result = run(SING(cases.make_model(case)), *cases.arguments(case, case.times, y))
    draws = result.sample_posterior(KEY, 1000)
    assert result._fit.correction.sampler.method == method
    assert (sum(checks) == path_draws._PROBES) == stays
    assert abs(result.log_evidence - exact.evidence) < 0.1
    for found, mean, sd in [(draws["level"], *exact[:2]), (draws["x"][..., 0], *exact[2:4])]:
        assert_allclose((found.mean(0) - mean) / sd, 0, atol=0.15)
        assert_allclose(found.std(0) / sd, 1, atol=0.15)
