import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer.autoguide import AutoNormal

from numpyro_sing import SING, LinearDrift, gp_drift, kernels, latent_sde, observe
from tests import fitted
from tests.fitted import KEY, LEVEL_ARGS, run
from tests.fixtures.make_fit import figures

FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit_v1.npz"


def assert_round_trip(result, sing, args, path):
    result.save(path)
    loaded = sing.load(path, *args)

    def contents(fit):
        draws = fit.sample_posterior(KEY, 5)
        return fit.params, fit.losses, fit.converged, vars(fit.diagnostics), draws

    jax.tree.map(assert_array_equal, contents(loaded), contents(result))
    return loaded


@pytest.fixture
def saved(tmp_path):
    fitted.level()[1].save(tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.float32)])
@pytest.mark.parametrize("kind", ["level", "ragged"])
def test_a_loaded_fit_gives_identical_draws_and_resumes(kind, x64, tmp_path):
    sing, args = getattr(fitted, kind)()[0], LEVEL_ARGS if kind == "level" else fitted.ragged_args()
    result = run(sing, *args)
    loaded = assert_round_trip(result, sing, args, tmp_path / "no suffix")
    assert os.listdir(tmp_path) == ["no suffix"]
    assert loaded.paths["x"].mean.dtype == (np.float64 if x64 else np.float32)
    resumed = run(sing, *args, init_state=loaded.state)
    assert resumed.converged and len(resumed.losses) <= 2
    assert_array_equal(resumed.losses, run(sing, *args, init_state=result.state).losses)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:SING did not converge")
def test_a_guide_and_its_optimiser_are_restored(tmp_path):
    def build():
        return SING(fitted.level_model, AutoNormal(fitted.level_model), numpyro.optim.Adam(0.05))

    sing = build()
    result = sing.run(KEY, 5, *LEVEL_ARGS, progress_bar=False)
    loaded = assert_round_trip(result, build(), LEVEL_ARGS, tmp_path / "fit")
    after = [sing.update(fit.state, *LEVEL_ARGS)[0] for fit in (result, loaded)]
    jax.tree.map(assert_array_equal, *map(sing.get_params, after))
    with pytest.raises(ValueError, match="another guide or optimiser.*same `guide` and `optim`"):
        fitted.level()[0].load(tmp_path / "fit", *LEVEL_ARGS)


@pytest.mark.slow
def test_a_gp_fit_is_restored_frozen_and_forecast(tmp_path):
    def model(times, data=None):
        drift = gp_drift("f", kernels.RBF(1.0, 1.0), np.linspace(-1, 1, 4)[:, None])
        x = latent_sde("x", drift, 0.1, dist.Normal(jnp.zeros(1)), times)
        observe("y", dist.Normal(x[:, 0], 0.01), data)

    times, sing = np.arange(6) / 10, SING(model)
    args = times, np.exp(-times)
    result = run(sing, *args)
    loaded = assert_round_trip(result, sing, args, tmp_path / "fit")
    last = np.asarray(result.paths["x"].mean[-1])
    drift = result.drifts["f"]
    assert_array_equal(loaded.drifts["f"].mean(last), drift.mean(last))

    sites = handlers.trace(handlers.seed(loaded.frozen_model(), 0)).get_trace(times)
    assert set(sites) == {"x", "y"}
    assert_allclose(sites["x"]["fn"].drift(last, 0.0), drift.mean(last), rtol=1e-6)
    again = run(SING(loaded.frozen_model()), *args)
    assert not again.drifts
    assert_allclose(again.paths["x"].mean, result.paths["x"].mean, atol=0.01)

    speed = np.diff(loaded.forecast(KEY, [0.5, 0.6], 20_000)["x"][..., 0]) / 0.1
    assert_allclose(speed.mean(), drift.mean(last), atol=0.02)
    assert_allclose(speed.var() - 0.1**2 / 0.1, drift.variance(last), rtol=0.15)


@pytest.mark.slow
def test_a_minibatch_fit_is_restored_and_reports_every_trial(tmp_path):
    def model(data):
        with numpyro.plate("trials", 4, subsample_size=2) as rows:
            x = latent_sde("x", LinearDrift(0.0), 0.01, dist.Normal(jnp.zeros(1)), [0.0, 1.0])
            observe("y", dist.Normal(x[..., 0], 0.01).to_event(1), data[rows])

    data, sing = np.arange(4.0)[:, None] * np.ones(2), SING(model)
    loaded = assert_round_trip(run(sing, data), sing, (data,), tmp_path / "fit")
    assert_allclose(loaded.forecast(KEY, [2.0, 3.0], 1)["x"][0, ..., 0], data, atol=0.1)
    assert_array_equal(loaded.to_arviz(KEY, 1).observed_data["y"], data)


def rewrite(path, header=None, drop=None):
    with np.load(path) as file:
        arrays = {name: file[name] for name in file if name != drop}
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    np.savez(path, **arrays | {"header": np.frombuffer(text.encode(), np.uint8)})


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(fitted.level()[1].losses.tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        flip_a_bit,
        lambda path: np.savez(path, other=np.zeros(3)),
        lambda path: np.savez(path, header=np.array([{}], object)),
        lambda path: rewrite(path, {"format": "other"}),
        lambda path: rewrite(path, drop="posterior/weights"),
    ],
    ids=["empty", "cut short", "one bit", "other archive", "pickle", "format", "lacks an array"],
)
def test_a_damaged_file_is_refused(saved, damage):
    damage(saved)
    with pytest.raises(ValueError, match="fit.npz' is damaged.*Restore"):
        fitted.level()[0].load(saved, *LEVEL_ARGS)


def test_a_newer_version_is_refused(saved):
    rewrite(saved, {"version": 4})
    with pytest.raises(ValueError, match="version 4, which is newer.*Upgrade"):
        fitted.level()[0].load(saved, *LEVEL_ARGS)


@pytest.mark.medium
def test_another_model_shape_or_data_set_is_refused(saved):
    sing, (times, data) = fitted.level()[0], LEVEL_ARGS
    with pytest.raises(ValueError, match="different model or shape: site 'x'"):
        fitted.ragged()[0].load(saved, *fitted.ragged_args())
    with pytest.raises(ValueError, match=r"different model or shape: site 'x'.*\[8, 1\].*\[7, 1\]"):
        sing.load(saved, times[:-1], data[:-1])
    with pytest.raises(ValueError, match="different data.*frozen_model"):
        sing.load(saved, times, data[::-1])


def test_a_failed_save_leaves_the_earlier_file_and_no_other(saved, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        fitted.ragged()[1].save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(saved, mode):
    saved.chmod(mode)
    fitted.ragged()[1].save(saved)
    assert saved.stat().st_mode & 0o777 == mode


KILLED_SAVE = """
import os, signal, sys
import numpy as np
from numpyro_sing._fit import files

class Fatal:
    def __array__(self, *args, **kwargs):
        os.kill(os.getpid(), signal.SIGKILL)

files.write(sys.argv[1], {}, {"first": np.ones(100_000), "second": Fatal()})
"""


@pytest.mark.medium
def test_a_save_killed_halfway_leaves_the_earlier_file_whole(saved):
    before = saved.read_bytes()
    child = subprocess.run([sys.executable, "-c", KILLED_SAVE, saved], timeout=120)
    assert child.returncode == -signal.SIGKILL
    (partial,) = set(saved.parent.iterdir()) - {saved}
    assert partial.stat().st_size > 100_000
    assert saved.read_bytes() == before


@pytest.mark.medium
def test_a_fit_saved_in_version_1_still_loads():
    result = fitted.level()[0].load(FIXTURE, *LEVEL_ARGS)
    found = result.diagnostics
    assert (found.corrected, found.gap, result.log_evidence) == (False, None, -result.losses[-1])
    recorded = json.loads(FIXTURE.with_suffix(".json").read_text())
    for name, value in figures(result).items():
        assert_allclose(value, recorded[name], rtol=1e-9, err_msg=name)
    exact = fitted.level_oracle(*LEVEL_ARGS, recorded["noise"])
    draws = result.sample_posterior(KEY, 500)["level"][:, None]
    fitted.assert_gaussian(draws, exact.mean[0, 1], exact.covariance[0, 1:, 1:], 0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "key", [jax.random.key(0, impl="rbg"), jax.random.PRNGKey(0), 0], ids=["rbg", "raw", "int"]
)
def test_a_fit_that_needed_its_start_loads_and_resumes_with_any_key(key, tmp_path):
    def model(y):
        top = numpyro.param("top", 1.0, constraint=dist.constraints.positive)
        x = latent_sde("x", LinearDrift(-1.0), 1.0, dist.Normal(jnp.zeros(1)), np.arange(3.0))
        observe("y", dist.Normal(x[:, 0] + top, 1.0), y)
        observe("floor", dist.Uniform(0.0, top), 2.0)

    sing, y = SING(model), np.array([9.0, 10.0, 11.0])
    result = sing.run(key, 100, y, init_params={"top": 5.0}, progress_bar=False)
    result.save(tmp_path / "fit")
    resumed = fitted.run(sing, y, init_state=sing.load(tmp_path / "fit", y).state)
    assert resumed.converged
    assert_allclose(resumed.params["top"], result.params["top"], rtol=1e-4)
