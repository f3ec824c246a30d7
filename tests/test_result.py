import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from scipy import stats
from tqdm.auto import tqdm

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from tests import fitted
from tests.fitted import KEY, LEVEL_ARGS, run


def test_the_summary_prints_the_exact_posterior(capsys):
    result = fitted.level()[1]
    noise = float(result.params["noise"])
    exact = fitted.level_oracle(*LEVEL_ARGS, noise)
    mean, sd = exact.mean[0, 1], np.sqrt(exact.covariance[0, 1, 1])
    result.print_summary(prob=0.8)
    head, row, *rest = capsys.readouterr().out.splitlines()
    assert head.split() == ["mean", "std", "median", "10.0%", "90.0%"]
    name, *figures = row.split()
    expected = [mean, sd, mean, *stats.norm.interval(0.8, mean, sd)]
    assert name == "level"
    assert_allclose(np.array(figures, float), expected, atol=0.25 * sd)
    assert rest[0].split() == ["estimate", "s.e.", "10.0%", "90.0%"]
    assert_allclose(float(rest[1].split()[1]), noise, rtol=1e-3)
    assert rest[3].startswith("Converged") and "k-hat" in rest[4]
    assert_allclose(float(rest[3].split()[-1]), exact.log_likelihood, atol=0.03)
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.print_summary(90)


@pytest.mark.slow
def test_a_frozen_model_infers_a_new_trial_at_the_fitted_values():
    result = fitted.level()[1]
    noise = float(result.params["noise"])
    level = handlers.trace(handlers.seed(result.frozen_model(), 0)).get_trace(LEVEL_ARGS[0])
    assert set(level) == {"x", "excess", "y"}
    level = float((level["x"]["value"][:, 0] - level["excess"]["value"])[0])
    assert_allclose(level, fitted.level_oracle(*LEVEL_ARGS, noise).mean[0, 1], atol=0.05)

    times, data = np.array([0.0, 2.0, 3.0]), np.array([-1.0, 0.0, 2.0])
    new = run(SING(result.frozen_model()), times, data)
    exact = fitted.level_oracle(times, data, noise, level=(level, 1e-7))
    assert_allclose(new.paths["x"].mean, exact.mean[:, :1], atol=1e-6)
    assert_allclose(-new.losses[-1], exact.log_likelihood, atol=1e-6)


@pytest.mark.medium
def test_per_trial_params_are_saved_and_must_be_excluded_from_a_frozen_model(tmp_path):
    def model(data):
        with numpyro.plate("trials", len(data)):
            shift = numpyro.param("shift", jnp.zeros(len(data)))
            x = latent_sde("x", LinearDrift(-1.0), 1.0, dist.Normal(jnp.zeros(1)), [0.0, 1.0])
        observe("y", dist.Normal(x[..., 0] + shift[:, None]), data)

    sing = SING(model)
    run(sing, np.ones((1, 2))).save(tmp_path / "fit")
    result = sing.load(tmp_path / "fit", np.ones((1, 2)))
    assert_allclose(result.params["shift"], [1.0], atol=1e-3)
    with pytest.raises(ValueError, match=r"Site 'shift' was fitted.*exclude=\['shift'\]"):
        handlers.seed(result.frozen_model(), 0)(np.ones((3, 2)))
    sites = handlers.trace(handlers.seed(result.frozen_model("shift"), 0)).get_trace(
        np.ones((3, 2))
    )
    assert_allclose(sites["shift"]["value"], np.zeros(3))
    with pytest.raises(ValueError, match=r"Cannot exclude \['x'\].*\['shift'\]"):
        result.frozen_model(["x"])


@pytest.mark.parametrize("moment", ["searching", "sampling"])
def test_ctrl_c_leaves_a_fit_to_save_and_go_on_from(moment, monkeypatch, capsys, tmp_path):
    sing, whole = fitted.level()

    def interrupt(bar, steps=1):
        if moment == "searching" or steps == 0:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="last_result"):
        patch.setattr(tqdm, "update", interrupt)
        run(sing, *LEVEL_ARGS)
    partial = sing.last_result
    assert partial is not whole and not partial.converged
    assert np.isfinite(partial.paths["x"].mean).all()
    partial.print_summary()
    assert "level: no posterior yet" in capsys.readouterr().out
    with pytest.raises(ValueError, match="no posterior for site 'level'.*init_state"):
        partial.sample_posterior(KEY, 1)

    partial.save(tmp_path / "fit")
    resumed = run(sing, *LEVEL_ARGS, init_state=sing.load(tmp_path / "fit", *LEVEL_ARGS).state)
    assert resumed.converged
    assert_allclose(resumed.params["noise"], whole.params["noise"], rtol=3e-3)
