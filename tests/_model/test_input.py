"""Messy and wrong input, through SING."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from numpyro_sing import (
    SING,
    ApproximationWarning,
    LinearDrift,
    TooLargeError,
    latent_sde,
    observe,
    stack_frame,
    time_grid,
)
from tests import fitted, kalman
from tests.fitted import KEY, run

TIMES = np.array([0.0, 1.0, 3.0, 4.0, 8.0, 9.0])
DATA = np.array([1.0, 2.0, 0.0, -1.0, 3.0, 2.0])
GAP = np.arange(6) == 2
GAPPY = np.where(GAP, np.nan, DATA)
INDEX = np.arange(6)


def path(times=TIMES, drift=None, diffusion=0.7, dim=1, **kwargs):
    initial = dist.Normal(jnp.zeros(dim), 1.0)
    return latent_sde("x", drift or LinearDrift(-0.3), diffusion, initial, times, **kwargs)


def model(times, index, data):
    observe("y", dist.Normal(path(times)[index, 0], 0.5), data)


@pytest.fixture(scope="module")
def sing():
    return SING(model)


def assert_kalman(result, times, data, rtol=1e-7):
    """``data`` has a row for each time, and a column for each repeat."""
    data, steps = data.reshape(len(times), -1), kalman.discretize(-0.3, 0.0, 0.7, np.diff(times))
    exact = kalman.smooth([0.0], 1.0, *steps, 1.0, 0.0, 0.25 * np.eye(data.shape[1]), data)
    assert result.converged
    assert_allclose(result.paths["x"].mean, exact.mean, rtol=rtol)
    assert_allclose(result.paths["x"].marginal_covariance, exact.covariance, rtol=rtol)
    assert_allclose(-result.losses[-1], exact.log_likelihood, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        np.ndarray.tolist,
        lambda a: a.astype(np.int16),
        lambda a: a.astype(np.float32),
        jnp.asarray,
        lambda a: pd.Series(a, index=INDEX[::-1]),
        lambda a: pd.Series(a, dtype="Int64"),
        pd.Index,
        xr.DataArray,
        np.ma.array,
    ],
    ids="list int16 float32 jax series nullable index xarray masked".split(),
)
def test_containers_equal_clean_arrays(sing, wrap):
    assert_kalman(run(sing, wrap(TIMES), INDEX, wrap(DATA)), TIMES, DATA)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        GAPPY,
        [1, 2, None, -1, 3, 2],
        pd.Series(GAPPY, dtype="Int64"),
        pd.Series(GAPPY, dtype="Float32"),
        xr.DataArray(GAPPY),
        np.ma.array(DATA.astype(int), mask=GAP),
    ],
    ids="nan none Int64 Float32 xarray masked".split(),
)
def test_each_way_to_mark_a_missing_value(sing, data):
    assert_kalman(run(sing, TIMES, INDEX, data), TIMES, GAPPY)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.float32)])
@pytest.mark.parametrize("epoch", [1_700_000_000.25, 1_700_000_000])
def test_unix_epochs(sing, epoch, x64):
    result = run(sing, epoch + TIMES.astype(int), INDEX, DATA)
    assert result.paths["x"].mean.dtype == (np.float64 if x64 else np.float32)
    assert_kalman(result, TIMES, DATA, rtol=1e-5)


@pytest.mark.float32
def test_epochs_already_rounded_to_float32_are_refused(sing):
    with pytest.raises(ValueError, match="Site 'x': .*strictly increasing.*epochs as NumPy arrays"):
        run(sing, jnp.asarray(1.7e9 + TIMES), INDEX, DATA)


def test_datetimes_through_time_grid(sing):
    stamps = pd.Timestamp("2024-03-31", tz="Europe/Paris") + pd.to_timedelta(TIMES, "h")
    assert_kalman(run(sing, *time_grid(stamps, None, unit="h"), DATA), TIMES, DATA)
    with pytest.raises(ValueError, match="Site 'x': `times` holds datetimes.*time_grid"):
        run(sing, stamps, INDEX, DATA)


def test_repeated_and_unsorted_times_through_time_grid(sing):
    times, index = time_grid([4.0, 0.0, 5.0, 4.0, 1.0, 0.0], max_step=1.0)
    table = np.full((6, 2), np.nan)
    table[[4, 0, 5, 4, 1, 0], [0, 0, 0, 1, 0, 1]] = DATA
    assert_kalman(run(sing, times, index, DATA), np.arange(6.0), table)


@pytest.mark.slow
def test_ragged_trials_with_gaps_each_equal_their_fit_alone():
    result = fitted.ragged()[1]
    chain, total = result.paths["x"], 0.0
    for b, trial in enumerate(zip(*fitted.ragged_trials(), strict=True)):
        exact, size = fitted.ragged_oracle(*trial), len(trial[0])
        assert_allclose(chain.mean[b, :size], exact.mean, atol=1e-8)
        assert_allclose(chain.marginal_covariance[b, :size], exact.covariance, atol=1e-8)
        total += exact.log_likelihood
    assert_allclose(-result.losses[-1], total)


@pytest.mark.medium
def test_a_shuffled_long_frame_equals_the_padded_arrays():
    sing, result = fitted.ragged()
    frames = [
        pd.DataFrame({"id": f"seal {b}", "t": times, "a": data[:, 0], "b": data[:, 1]})
        for b, (times, _, data) in enumerate(zip(*fitted.ragged_trials(), strict=True))
    ]
    frame = pd.concat(frames).sample(frac=1, random_state=0).convert_dtypes()
    times, data, lengths, _ = stack_frame(frame, trial="id", time="t", columns=["a", "b"])
    again = run(sing, times, lengths, fitted.ragged_args()[2], data)
    assert_allclose(again.paths["x"].mean, result.paths["x"].mean, atol=1e-10)


@pytest.mark.medium
def test_what_lies_past_a_length_influences_nothing():
    sing, result = fitted.ragged()
    times, lengths, forcing, data = fitted.ragged_args()
    again = run(sing, np.nan_to_num(times, nan=-5), lengths, np.nan_to_num(forcing, nan=1e9), data)
    assert_allclose(again.losses[-1], result.losses[-1], rtol=1e-12)
    data = np.where(np.isnan(times)[..., None], 7.0, data)
    with pytest.warns(ApproximationWarning, match="Site 'y' has observations past.*Pad with NaN"):
        again = run(sing, times, lengths, forcing, data)
    assert_allclose(again.losses[-1], result.losses[-1], rtol=1e-12)


def test_an_observed_path_may_be_padded_with_nan():
    def both(paths, lengths):
        latent_sde(
            "z",
            LinearDrift(0.0),
            1.0,
            dist.Normal(np.zeros(1)),
            [0, 1, 2],
            lengths=lengths,
            obs=paths,
        )
        model(TIMES, INDEX, DATA)

    paths = np.array([[1.0, 2.0, 4.0], [0.5, 1.0, np.nan]])[..., None]
    result = run(SING(both), paths, np.array([3, 2]))
    steps = kalman.discretize(-0.3, 0.0, 0.7, np.diff(TIMES))
    expected = kalman.smooth([0.0], 1.0, *steps, 1.0, 0.0, 0.25, DATA[:, None]).log_likelihood
    assert_allclose(-result.losses[-1], expected + stats.norm.logpdf([1, 1, 2, 0.5, 0.5]).sum())


def test_a_single_time_point(sing):
    assert_kalman(run(sing, TIMES[:1], INDEX[:1], DATA[:1]), TIMES[:1], DATA[:1])


def on_a_grid(log_likelihood):
    """The exact posterior mean and sd of ``path()``, by forward-backward on 801 states."""
    states = np.linspace(-6, 6, 801)
    local = log_likelihood(states[:, None])
    local = np.exp(local - local.max(0)).T
    steps = zip(*kalman.discretize(-0.3, 0.0, 0.7, np.diff(TIMES)), strict=True)
    moves = [stats.norm.pdf(states, F * states[:, None], np.sqrt(Q)) for F, _, Q in steps]
    forward, backward = [stats.norm.pdf(states) * local[0]], [np.ones_like(states)]
    for i in range(5):
        forward.append(forward[-1] @ moves[i] * local[i + 1])
        backward.insert(0, moves[4 - i] @ (local[5 - i] * backward[0]))
    weights = np.array(forward) * backward
    weights /= weights.sum(1, keepdims=True)
    mean = weights @ states
    return mean, np.sqrt(weights @ states**2 - mean**2)


@pytest.mark.slow
def test_a_silent_neuron_and_a_huge_outlier():
    counts = np.stack([[3, 5, 1, 0, 2, 4], np.zeros(6, int)], -1)
    signal = np.array([0.5, 0.9, 1e8, -0.8, 0.1, 0.6])

    def mixed(counts, signal):
        x = path()
        observe("spikes", dist.Poisson(jnp.exp(x + np.array([1.0, -1.0]))), counts)
        observe("signal", dist.StudentT(4.0, x[:, 0], 1.0), signal)

    mean, sd = on_a_grid(
        lambda x: (
            stats.poisson.logpmf(counts, np.exp(x[..., None] + [1.0, -1.0])).sum(-1)
            + stats.t.logpdf(signal, 4.0, x)
        )
    )
    result = run(SING(mixed), counts, signal)
    assert result.converged
    assert_allclose((result.paths["x"].mean[:, 0] - mean) / sd, 0, atol=0.03)
    assert_allclose(np.sqrt(result.paths["x"].variance[:, 0]), sd, rtol=0.03)


@pytest.mark.parametrize(
    ("times", "data", "message"),
    [
        (TIMES[::-1], DATA, "Site 'x': `times` must be strictly increasing.*time_grid"),
        (TIMES // 2, DATA, r"Site 'x': .*step to index \(1,\) is 0.*time_grid"),
        (np.where(GAP, np.nan, TIMES), DATA, "Site 'x': `times` is NaN.*Drop"),
        (np.where(GAP, np.inf, TIMES), DATA, "Site 'x': `times` is NaN or infinite.*Drop"),
        (TIMES, np.where(GAP, np.inf, DATA), r"Site 'y': .*infinite value at index \(2,\).*NaN"),
        (TIMES, DATA[:, None], r"Site 'y': .*broadcast to \(6, 6\).*same shape"),
        (TIMES, list("abcdef"), "Site 'y': the data holds strings.*Convert"),
        (TIMES, None, "Site 'y' was given no data.*Pass"),
    ],
    ids="reversed repeated nan-time inf-time inf column text none".split(),
)
def test_bad_data_name_the_site_the_cause_and_the_remedy(sing, times, data, message):
    with pytest.raises(ValueError, match=message):
        run(sing, times, INDEX, data)


def plain(data):
    numpyro.sample("y", dist.Normal(path()[:, 0]), obs=data)


def seen(**kwargs):
    return lambda data: observe("y", dist.Normal(path(**kwargs)[:, 0]), data)


def counted(data):
    observe("y", dist.Poisson(jnp.exp(path()[:, 0])), data)


def with_covariate(data):
    observe("y", dist.Normal(path()[:, 0] + data), DATA)


BAD_MODELS = {
    "plain nan": (plain, GAPPY, r"Site 'y': .*NaN at index \(2,\).*Use observe"),
    "plain column": (plain, DATA[:, None], r"Site 'y': .*broadcast to \(6, 6\).*same shape"),
    "negative count": (counted, DATA, r"Site 'y': .*support at index \(3,\).*Correct"),
    "fractional count": (counted, DATA**2 / 2, r"Site 'y': .*support at index \(0,\).*Correct"),
    "nan covariate": (with_covariate, GAPPY, "Site .*NaN covariates"),
    "drift shape": (
        seen(drift=lambda x, t: x[:1], dim=2),
        DATA,
        r"Site 'x': the drift returned shape \(1,\).*must return shape \(2,\)",
    ),
    "drift not finite": (
        seen(drift=lambda x, t: jnp.log(x - 100)),
        DATA,
        "Site 'x': the drift is not finite at the start(?!.*support).*init_params",
    ),
    "drift of a positive state": (
        seen(drift=lambda x, t: -jnp.log(x)),
        DATA,
        "Site 'x': the drift is not finite at the start.*state 0 of 'x'.*log scale",
    ),
    "nan forcing": (
        seen(forcing=GAPPY[:, None]),
        DATA,
        "Site 'x': `forcing` is NaN(?!.*support)",
    ),
    "no path": (
        lambda data: observe("y", dist.Normal(numpyro.sample("a", dist.Normal())), data),
        DATA,
        "no unobserved latent_sde site.*Add one",
    ),
}


@pytest.mark.parametrize("case", BAD_MODELS)
def test_bad_models_name_the_site_the_cause_and_the_remedy(case):
    bad_model, data, message = BAD_MODELS[case]
    with pytest.raises(ValueError, match=message):
        SING(bad_model).init(KEY, data)


def test_problems_that_cannot_fit_in_memory_are_refused_with_an_estimate(sing):
    with pytest.raises(TooLargeError, match="needs about .*iB.*coarser grid"):
        run(sing, np.broadcast_to(0.0, 10**10), INDEX, DATA)
    wide = SING(seen(drift=lambda x, t: -jnp.tanh(x), dim=20), expectation="gauss_hermite")
    with pytest.raises(TooLargeError, match="Site 'x'.*cubature"):
        wide.init(KEY, DATA)
