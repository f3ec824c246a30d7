import pickle

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from scipy import stats

from numpyro_sing import SING, ApproximationWarning, LinearDrift, latent_sde, observe
from tests import fitted, kalman
from tests.fitted import KEY, LEVEL_ARGS

OLD = az.__version__.startswith("0.")
PAIRED = "log_likelihood", "posterior_predictive", "observed_data"
TIMES = np.array([0.0, 0.5, 1.5, 2.0, 3.5])
DATA = np.array([0.3, -0.4, 0.9, 0.1, 1.2])
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def without(data, *index):
    data = np.array(data, float)
    data[list(index)] = np.nan
    return data


def path(name="x", times=TIMES, **options):
    first = dist.Normal(np.zeros(1))
    return latent_sde(name, LinearDrift(-1.0), 1.0, first, times, **options)[..., 0]


def exported(model, count=50):
    return fitted.run(SING(model)).to_arviz(KEY, count)


def dataset(found, group):
    return found[group] if OLD else found[group].to_dataset()


def groups(found):
    return set(found.groups() if OLD else found.children)


def reread(found, folder):
    found.to_netcdf(str(folder / "fit.nc"))
    return az.from_netcdf(str(folder / "fit.nc"))


def assert_survives_netcdf(found, folder):
    back = reread(found, folder)
    assert groups(back) == groups(found)
    for group in groups(found):
        xr.testing.assert_identical(dataset(back, group), dataset(found, group))
        assert dataset(back, group).dtypes == dataset(found, group).dtypes


def assert_paired(found, name, data, **coords):
    assert_array_equal(found.observed_data[name], data)
    for group in PAIRED:
        own = found[group][name]
        assert [d for d in own.dims if d not in ("chain", "draw")][0] == f"{name}_observed"
        assert set(own.coords) - set(own.dims) == set(coords)
        for axis, labels in coords.items():
            assert_array_equal(own[axis], labels)


def pointwise_loo(found, name):
    loo = az.loo(found, pointwise=True, var_name=name)
    return loo.loo_i if OLD else loo.elpd_i


def loo_pit(found, name):
    return az.loo_pit(found, y=name) if OLD else az.loo_pit(found, var_names=name)[name]


def plotted_data(found, name):
    """The values at which a cumulative predictive plot draws the data."""
    if OLD:
        axis = az.plot_ppc(found, var_names=[name], kind="cumulative", num_pp_samples=3)
        line = next(own for own in axis.lines if own.get_label() == "Observed")
    else:
        plot = az.plot_ppc_dist(found, var_names=[name], kind="ecdf", num_samples=3)
        line = plot.viz["observed_dist"][name].item()
    plt.close("all")
    return line.get_xdata()


@pytest.fixture(scope="module")
def level():
    return fitted.level()[1].to_arviz(KEY, 1000)


def test_groups_hold_the_draws_their_likelihoods_and_the_data(level):
    (times, data), noise = LEVEL_ARGS, float(fitted.level()[1].params["noise"])
    assert level.posterior["x"].dims == ("chain", "draw", "time", "state")
    assert level.posterior["excess"].dims == ("chain", "draw", "time")
    assert level.predictions["y"].dims == ("chain", "draw", "time")
    assert_array_equal(level.posterior["time"], times)
    assert_array_equal(level.constant_data["y"], data)
    x = level.posterior["x"].values[..., 0]
    expected = stats.norm.logpdf(data, x, noise)[..., ~np.isnan(data)]
    assert_allclose(level.log_likelihood["y"], expected)
    residuals = (level.predictions["y"].values - x) / noise
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-3


def test_summary_and_loo_agree_with_the_kalman_filter(level):
    (times, data), noise = LEVEL_ARGS, float(fitted.level()[1].params["noise"])
    exact = fitted.level_oracle(times, data, noise)
    row = az.summary(level, var_names=["level"]).loc["level"]
    expected = exact.mean[0, 1], np.sqrt(exact.covariance[0, 1, 1])
    assert_allclose([float(row["mean"]), float(row["sd"])], expected, atol=0.06)

    held_out = [
        exact.log_likelihood
        - fitted.level_oracle(times, np.where(times == t, np.nan, data), noise).log_likelihood
        for t in times[~np.isnan(data)]
    ]
    assert_allclose(pointwise_loo(level, "y"), held_out, atol=0.2)


def test_loo_pit_and_the_predictive_plot_pair_each_value_with_its_own_draws(level, tmp_path):
    (times, data), noise = LEVEL_ARGS, float(fitted.level()[1].params["noise"])
    seen = np.flatnonzero(~np.isnan(data))
    assert_paired(level, "y", data[seen], time=times[seen])
    assert_array_equal(level.posterior_predictive["y"], level.predictions["y"][..., seen])
    others = {i: fitted.level_oracle(times, without(data, i), noise) for i in seen}
    mean, variance = np.transpose(
        [(o.mean[i, 0], o.covariance[i, 0, 0]) for i, o in others.items()]
    )
    exact = stats.norm.cdf(data[seen], mean, np.sqrt(variance + noise**2))
    assert_allclose(loo_pit(level, "y"), exact, atol=0.06)
    if not OLD:
        rmse = np.sqrt(np.mean((data[seen] - mean) ** 2))
        assert_allclose(az.loo_metrics(level).mean, rmse, atol=0.06)
    drawn = plotted_data(level, "y")
    assert_allclose([drawn.min(), drawn.max()], [0.2, 2.3], atol=0.05)
    assert_survives_netcdf(level, tmp_path)


def test_trials_are_named_and_only_seen_values_are_scored():
    data = fitted.ragged_args()[3]
    found = fitted.ragged()[1].to_arviz(KEY, 20)
    assert found.posterior["x"].dims == ("chain", "draw", "trial", "time", "state")
    assert found.constant_data["y"].dims[:2] == ("trial", "time")
    assert np.isfinite(found.predictions["y"]).all()
    trial, time = np.nonzero(~np.isnan(data).all(-1))
    assert_paired(found, "y", data[trial, time], trial=trial, time=time)
    like_data = np.where(np.isnan(data), np.nan, found.predictions["y"])[:, :, trial, time]
    assert_array_equal(found.posterior_predictive["y"], like_data)
    x, expected = found.posterior["x"].values[0, 0], []
    for index in zip(*np.nonzero(~np.isnan(data).all(-1)), strict=True):
        seen = ~np.isnan(data[index])
        residual = (data - x)[index][seen]
        expected.append(stats.multivariate_normal.logpdf(residual, cov=fitted.R[seen][:, seen]))
    assert_allclose(found.log_likelihood["y"][0, 0], expected)


@pytest.mark.slow
def test_an_axis_of_the_same_size_is_not_mistaken_for_time_or_trial():
    def model():
        gain = numpyro.sample("gain", dist.Normal(np.ones(2), 0.1))
        with numpyro.plate("trials", 2):
            shift = numpyro.sample("shift", dist.Normal())
            x = latent_sde("state", LinearDrift(-1.0), 1.0, dist.Normal(np.zeros(1)), [0.0, 1, 2])
        observe("y", dist.Normal(x[:, [2, 0, 1], 0] + shift[:, None] + gain.sum()), np.ones((2, 3)))

    found = fitted.run(SING(model, posterior="gaussian")).to_arviz(KEY, 3)
    assert found.posterior["state"].dims[2:] == ("trial", "time", "state_state")
    assert found.posterior["shift"].dims[2:] == ("trial",)
    assert found.posterior["gain"].dims[2:] == ("gain_dim_0",)
    assert found.observed_data["y"].dims == ("trial", "y_dim_1")


def test_repeated_draws_do_not_count_as_independent():
    result = fitted.level()[1]
    ess = float(az.ess(result.to_arviz(KEY, 4000), var_names=["level"])["level"])
    assert 0.5 * result.diagnostics.ess < ess < 1.5 * result.diagnostics.ess


def test_scoped_sites_with_their_own_gaps_reach_arviz_and_netcdf(tmp_path):
    def model():
        with handlers.scope(prefix="a"):
            x = path()
            observe("y", dist.Normal(x, 2.0), without(DATA, 1))
        numpyro.deterministic("a.x", x + 10)
        numpyro.deterministic("draw", x[0])
        observe("z", dist.Normal(x, 3.0), without(DATA, 0, 3))
        observe("whole", dist.Normal(x, 4.0), DATA)
        observe("none", dist.Normal(x, 1.0), DATA * np.nan)

    found = exported(model, 1000)
    x, y = ("a/x", "a/y") if OLD else ("a.x_", "a.y")
    assert set(found.posterior.data_vars) == {x, "a.x", "draw_"}
    states = found.posterior[x].values[..., 0]
    assert_allclose(found.posterior["a.x"], states + 10)
    assert_array_equal(found.posterior["draw_"], states[..., 0])
    assert_paired(found, y, DATA[[0, 2, 3, 4]], **{f"{y}_time": TIMES[[0, 2, 3, 4]]})
    assert_paired(found, "z", DATA[[1, 2, 4]], z_time=TIMES[[1, 2, 4]])
    for group in PAIRED:
        assert set(found[group].data_vars) == {y, "z", "whole"}
        assert found[group]["whole"].dims[-1] == "time"
    assert (
        set(found.predictions.data_vars) == set(found.constant_data.data_vars) == {y, "z", "none"}
    )

    def exact(first):
        steps = kalman.discretize(-1.0, 0.0, 1.0, np.diff(TIMES))
        data = np.stack([first, without(DATA, 0, 3), DATA], -1)
        return kalman.smooth(0.0, 1.0, *steps, np.ones((3, 1)), 0.0, np.diag([4, 9, 16]), data)

    full, others = exact(without(DATA, 1)), {i: exact(without(DATA, 1, i)) for i in (0, 2, 3, 4)}
    means = az.summary(found, var_names=[x])["mean"].astype(float)
    assert_allclose(means, full.mean[:, 0], atol=0.1)
    held_out = [full.log_likelihood - own.log_likelihood for own in others.values()]
    assert_allclose(pointwise_loo(found, y), held_out, atol=0.03)
    pit = [
        stats.norm.cdf(DATA[i], own.mean[i, 0], np.sqrt(own.covariance[i, 0, 0] + 4))
        for i, own in others.items()
    ]
    assert_allclose(loo_pit(found, y), pit, atol=0.06)
    assert_allclose(plotted_data(found, y).max(), 1.2, atol=0.05)

    back = reread(pickle.loads(pickle.dumps(found.copy())), tmp_path)
    for tree in (back, found.to_datatree()) if OLD else (back,):
        assert_array_equal(tree.posterior["a.x_"], found.posterior[x])
        assert_array_equal(tree.posterior["a.x"], found.posterior["a.x"])
        assert_paired(tree, "a.y", DATA[[0, 2, 3, 4]], **{"a.y_time": TIMES[[0, 2, 3, 4]]})
    assert x in found.posterior


@pytest.mark.slow
def test_complete_data_keep_their_shape_and_need_no_other_group(tmp_path):
    found = exported(lambda: observe("y", dist.Normal(path(), 1.0), DATA))
    assert type(found) is (az.InferenceData if OLD else xr.DataTree)
    assert groups(found) == {"posterior", *PAIRED}
    assert all(found[group]["y"].dims[-1] == "time" for group in PAIRED)
    assert_array_equal(found.observed_data["y"], DATA)
    assert_survives_netcdf(found, tmp_path)


@pytest.mark.slow
def test_complete_data_that_are_read_twice_are_paired_with_both_draws():
    def model():
        x = path()
        observe("y", dist.Normal(jnp.stack([x, 2 * x]), 1.0), DATA)

    found = exported(model)
    assert_array_equal(found.observed_data["y"], [DATA, DATA])
    assert_array_equal(found.constant_data["y"], DATA)
    assert found.observed_data["y"].dims == found.posterior_predictive["y"].dims[2:]
    x = found.posterior["x"].values[..., 0]
    assert_allclose(found.log_likelihood["y"][:, :, 1], stats.norm.logpdf(DATA, 2 * x))


@pytest.mark.slow
def test_masks_events_broadcasts_exact_readings_and_factors(tmp_path):
    flags, columns = np.array([True, False, True, True, False]), np.stack([DATA, -DATA], -1)
    columns[1, 0] = columns[3] = np.nan
    vectors = np.stack([DATA, without(DATA, 2)], -1)

    def model():
        x = path()
        pair = jnp.stack([x, -x], -1)
        with handlers.mask(mask=flags):
            numpyro.sample("masked", dist.Normal(x, 1.0), obs=DATA)
        numpyro.sample("imputed", dist.Normal(x, 1.0), obs=DATA, obs_mask=flags)
        observe("event", dist.Normal(pair, 1.0).to_event(2), columns)
        observe("twice", dist.Normal(jnp.stack([x, -x]), 1.0), without(DATA, 0, 1, 2))
        observe("vector", dist.MultivariateNormal(pair, fitted.R), vectors)
        observe("exact", dist.Delta(x), without(DATA, 0, 1, 3, 4))
        with handlers.mask(mask=False):
            numpyro.sample("off", dist.Normal(x[0], 1.0), obs=0.5)
        numpyro.factor("penalty", -0.1 * x**2)

    found = exported(model)
    x, scores = found.posterior["x"].values[0, ..., 0], found.log_likelihood
    assert set(scores.data_vars) == {"masked", "imputed_observed", "event", "twice", "vector"}
    assert set(found.observed_data.data_vars) == {*scores.data_vars, "exact"}
    for name in "masked", "imputed_observed":
        assert_paired(found, name, DATA[flags], **{f"{name}_time": TIMES[flags]})
        assert_allclose(scores[name][0], stats.norm.logpdf(DATA, x)[:, flags])
    time, column = np.nonzero(~np.isnan(columns))
    assert_paired(found, "event", columns[time, column], event_time=TIMES[time], event_dim_1=column)
    expected = stats.norm.logpdf(columns[time, column], x[:, time] * (1 - 2 * column))
    assert_allclose(scores["event"][0], expected)
    row, time = np.array([[0, 0, 1, 1], [3, 4, 3, 4]])
    assert_paired(found, "twice", DATA[time], twice_dim_0=row, twice_dim_1=time)
    assert_allclose(scores["twice"][0], stats.norm.logpdf(DATA[time], x[:, time] * (1 - 2 * row)))
    assert_array_equal(found.constant_data["twice"], without(DATA, 0, 1, 2))
    assert scores["vector"].dims[2:] == found.observed_data["vector"].dims[:1] == ("time",)
    assert (np.isnan(found.posterior_predictive["vector"].values) == np.isnan(vectors)).all()
    assert_allclose(found.posterior_predictive["exact"], DATA[2], atol=1e-2)
    assert_array_equal(found.observed_data["exact"]["exact_time"], TIMES[[2]])
    assert found.constant_data["off"] == 0.5
    assert_survives_netcdf(found, tmp_path)


@pytest.mark.slow
def test_padding_does_not_count_even_if_it_holds_numbers():
    data = np.arange(20.0).reshape(2, 5, 2) / 10

    def model():
        x = path(lengths=np.array([5, 2]))
        observe("y", dist.Normal(x[..., None], np.ones(2)), data)
        path("known", lengths=np.array([5, 2]), obs=data[..., :1])

    with pytest.warns(ApproximationWarning, match="past the `lengths`"):
        found = exported(model)
    trial, time, column = np.indices(data.shape).reshape(3, -1)[:, :14]
    assert_paired(found, "y", data.ravel()[:14], y_trial=trial, y_time=TIMES[time], y_dim_2=column)
    x = found.posterior["x"].values[:, :, trial, time, 0]
    assert_allclose(found.log_likelihood["y"], stats.norm.logpdf(data.ravel()[:14], x))
    known = without(data[..., 0].ravel(), 7, 8, 9).reshape(2, 5, 1)
    assert_array_equal(found.observed_data["known"], known)
    assert (np.isnan(found.posterior_predictive["known"].values) == np.isnan(known)).all()


@pytest.mark.slow
def test_counts_and_categories_with_gaps_are_integers_again():
    def model():
        x = path()
        observe("n", dist.Poisson(jnp.exp(x)), [1, np.nan, 3, 0, 2])
        observe("c", dist.Categorical(logits=x[:, None] * np.arange(3)), [0, 2, np.nan, 1, 2])

    found = exported(model)
    assert_paired(found, "n", [1, 3, 0, 2], n_time=TIMES[[0, 2, 3, 4]])
    assert_paired(found, "c", [0, 2, 1, 2], c_time=TIMES[[0, 1, 3, 4]])
    assert all(found[group][name].dtype.kind == "i" for group in PAIRED[1:] for name in "nc")
    rate = np.exp(found.posterior["x"].values[..., [0, 2, 3, 4], 0])
    assert_allclose(found.log_likelihood["n"], stats.poisson.logpmf([1, 3, 0, 2], rate))
    if not OLD:
        az.plot_ppc_rootogram(found, var_names=["n"])  # which refuses floats
        plt.close("all")


@pytest.mark.slow
def test_awkward_names_and_values_are_all_kept(tmp_path):
    def model():
        x = path()
        for i, name in enumerate(["time", "x_time", "state", "posterior", "chain_"]):
            numpyro.deterministic(name, x + i)
        numpyro.deterministic("flag", x > 0)
        numpyro.deterministic("short", x.astype(jnp.bfloat16))
        numpyro.deterministic("tree", {"low": x - 1, "ends": (x[0], x[-1])})
        observe("chain", dist.Normal(x, 1.0), DATA)
        observe("y", dist.Normal(x, 1.0), without(DATA, 1))
        observe("y_observed", dist.Normal(x, 1.0), -DATA)

    found = exported(model)
    posterior, x = found.posterior, found.posterior["x"].values[..., 0]
    assert posterior["x"].dims == ("chain", "draw", "x_time_", "x_state")
    assert_array_equal(posterior["x_time_"], TIMES)
    for i, name in enumerate(["time", "x_time", "state", "posterior", "chain_"]):
        assert_allclose(posterior[name], x + i)
    assert_array_equal(posterior["flag"], x > 0)
    assert_allclose(posterior["short"], x, rtol=0.01)
    assert_allclose(posterior["tree.low"], x - 1)
    assert_array_equal(posterior["tree.ends.1"], x[..., -1])
    assert_allclose(found.log_likelihood["chain__"], stats.norm.logpdf(DATA, x))
    assert_array_equal(found.observed_data["chain__"], DATA)
    assert_array_equal(found.observed_data["y_observed"], -DATA)
    assert all(found[group]["y"].dims[-1] == "y_observed_" for group in PAIRED)
    assert_survives_netcdf(found, tmp_path)


@pytest.mark.slow
def test_scopes_reach_the_dimensions_of_several_paths(tmp_path):
    def model():
        for prefix, size in ("a", 5), ("b/c", 3):
            with handlers.scope(prefix=prefix):
                observe("y", dist.Normal(path(times=TIMES[:size]), 1.0), DATA[:size])

    back = reread(exported(model), tmp_path)
    assert back.posterior["b.c.x"].dims[2:] == ("b.c.x_time", "b.c.x_state")
    assert_array_equal(back.observed_data["a.y"]["a.x_time"], TIMES)
    assert_array_equal(back.observed_data["b.c.y"]["b.c.x_time"], TIMES[:3])


@pytest.mark.slow
def test_an_interval_is_one_entry_whose_draws_are_not_censored(tmp_path):
    ends, kept = without(np.stack([DATA - 0.5, DATA + 0.5], -1), 1), [0, 2, 3, 4]

    def model():
        closed = np.zeros(5, bool)
        observe("y", dist.IntervalCensoredDistribution(dist.Normal(path()), closed, closed), ends)

    found = exported(model, 200)
    assert_paired(found, "y", ends[kept], time=TIMES[kept])
    x = found.posterior["x"].values[..., kept, :]
    expected = np.log(np.diff(stats.norm.cdf(ends[kept], x)))[..., 0]
    assert_allclose(found.log_likelihood["y"], expected, rtol=1e-6)
    residuals = found.posterior_predictive["y"].values - x[..., 0]
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-3
    assert_survives_netcdf(found, tmp_path)
