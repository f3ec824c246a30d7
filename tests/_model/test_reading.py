"""The model's own Python runs a few times, and a result keeps the program that it traced."""

import contextlib
import functools
import threading
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.experimental import io_callback
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

from numpyro_sing import (
    SING,
    LinearDrift,
    SINGWarning,
    gp_drift,
    kernels,
    latent_sde,
    marginalize,
    observe,
)
from numpyro_sing._jax import float64
from numpyro_sing._model import read
from numpyro_sing._warnings import warn
from tests.fitted import KEY, run

TIMES = np.arange(6.0)
PRIOR = np.exp(-np.abs(TIMES[:, None] - TIMES))
DATA = np.array([1.0, 2.0, 0.5, -1.0, 3.0, 2.0])
STATES = np.linspace(-1, 1, 6)


def path(name="x", drift=None, **options):
    drift = drift or LinearDrift(-1.0)
    return latent_sde(name, drift, 2**0.5, dist.Normal(jnp.zeros(1)), TIMES, **options)[..., 0]


def prepared(model, *args):
    with float64():
        return SING(model)._engine.prepare(KEY, args, {}).problem


def likelihood(problem, states):
    return read(problem, {"x": states[:, None]}).term("y").sum()


def counts(y):
    observe("y", dist.Poisson(jnp.exp(numpyro.sample("level", dist.Normal()) + path())), y)


def finer(y, step=0.5):
    observe("y", dist.Normal(path(drift=lambda x, t: -x, max_step=step)), y)


def effects(y):
    with numpyro.plate("subjects", 10):
        level, x = numpyro.sample("level", dist.Normal()), path()
    observe("y", dist.Normal(level[:, None] + x), y)


def driven(y):
    cause = path("cause", max_step=0.5)
    observe("y", dist.Normal(path(forcing=cause[:, None], max_step=0.5)), y)


def learned(y, points=STATES[:, None]):
    observe("y", dist.Normal(path(drift=gp_drift("f", kernels.RBF(2.0, 0.1), points))), y)


def batched(y):
    with numpyro.plate("trials", 10, subsample_size=5) as rows:
        observe("y", dist.Normal(path()).to_event(1), y[rows])


MODELS = {
    "counts": (counts, np.abs(DATA).round(), 1),
    "frame": (lambda frame: finer(frame.y - frame.y.mean()), pd.DataFrame({"y": DATA}), 1),
    "array methods": (lambda y: finer(np.sort(y)), DATA, 2),
    "chosen grid": (functools.partial(finer, step="auto"), DATA, 1),
    "effects": (effects, DATA + np.arange(10.0)[:, None] / 5, 1),
    "joined": (driven, DATA, 1),
    "gp": (learned, DATA, 1),
    "placed gp": (functools.partial(learned, points=None), DATA, 5),
    "minibatches": (batched, np.tile(DATA, (10, 1)), 2),
}


@pytest.mark.medium
@pytest.mark.parametrize(
    "name", [n if n == "counts" else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]
)
def test_a_fit_with_its_draws_and_residuals_runs_the_model_a_few_times(name):
    (model, data, most), runs = MODELS[name], []
    result = run(SING(lambda y: (runs.append(name), model(y))), data)
    result.sample_posterior(KEY, 5)
    with contextlib.suppress(ValueError) if name == "minibatches" else contextlib.nullcontext():
        result.residuals(KEY)
    assert 1 <= len(runs) <= most


@pytest.mark.slow
def test_an_autoguide_adds_a_few_runs():
    runs = []

    def model(y):
        runs.append(y)
        counts(y)

    run(SING(model, AutoNormal(model)), np.abs(DATA).round()).sample_posterior(KEY, 5)
    assert len(runs) <= 5


def test_the_model_is_the_users_own_object_with_its_own_identities():
    class Sensor:
        def __init__(self):
            self.gain, self.link = None, lambda x: self.gain * x

        def __call__(self, link):
            self.gain = 3.0 if link is self.link else 1.0
            observe("y", dist.Normal(link(path()), jax.jit(lambda on: 2.0 - ~on)(True)), DATA)

    sensor = Sensor()
    found = likelihood(prepared(sensor, sensor.link), STATES)
    assert_allclose(found, stats.norm(3 * STATES, 2.0).logpdf(DATA).sum())


def changeable():
    """Ways to compute ``2 x`` from something that ``change`` then triples."""
    box = types.SimpleNamespace(array=np.full(6, 2.0), scalar=np.array(2.0), number=2.0)
    forward = jax.custom_jvp(lambda x: x * box.array)
    forward.defjvp(lambda x, dx: (forward(*x), dx[0] * box.number))
    backward = jax.custom_vjp(lambda x, n: x * n * box.array)
    backward.defvjp(lambda x, n: (backward(x, n), None), lambda _, g: (g * box.array, None))

    def change():
        box.array *= 3
        box.scalar *= 3
        box.number *= 3

    ways = {
        "array": lambda x: x * box.array,
        "scalar": lambda x: x * box.scalar,
        "jit": jax.jit(lambda x: x * box.array * box.scalar / 2),
        "cond": lambda x: jax.lax.cond(x[0] < 9, jax.jit(lambda x: x * box.array), jnp.sin, x),
        "custom_jvp": forward,
        "custom_jvp in jit": jax.jit(jax.checkpoint(forward)),
        "custom_vjp": lambda x: backward(x, jnp.int32(1)),
    }
    return ways, change


@pytest.mark.parametrize("way", changeable()[0])
def test_later_changes_reach_neither_values_nor_derivatives(way):
    ways, change = changeable()

    def model():
        x = path(drift=lambda x, t: ways[way](x * jnp.ones(6))[:1])
        observe("y", dist.Normal(ways[way](x)), DATA)

    problem = prepared(model)
    change()
    value, slope = jax.value_and_grad(likelihood, 1)(problem, STATES)
    assert_allclose(value, stats.norm(2 * STATES).logpdf(DATA).sum())
    assert_allclose(slope, 2 * (DATA - 2 * STATES))
    assert_allclose(jax.jacrev(jax.grad(likelihood, 1), 1)(problem, STATES), -4 * np.eye(6))
    sde = read(problem, {}).sdes["x"]
    assert_allclose(jax.jacrev(sde.velocity)(np.ones(1), sde.first_step()), [[2.0]])


def test_a_new_run_sees_a_changed_derivative_rule():
    slope, function = [1.0], jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], slope[0] * dx[0]))
    engine = SING(lambda: observe("y", dist.Normal(function(path())), DATA))._engine
    first, again = (engine.prepare(KEY, (), {}).problem.program for _ in range(2))
    slope[0] = 2.0
    assert first is again is not engine.prepare(KEY, (), {}).problem.program


def test_a_rule_may_close_over_an_array_that_the_model_makes():
    def doubling():
        factor = jnp.ones(1) + 1
        function = jax.custom_jvp(lambda x: x * factor)
        function.defjvp(lambda x, dx: (x[0] * factor, dx[0] * factor))
        return function

    def model():
        inner, outer = doubling(), doubling()
        observe("y", dist.Normal(outer(path(drift=lambda x, t: inner(x)))), DATA)

    problem = prepared(model)
    sde = read(problem, {}).sdes["x"]
    assert_allclose(jax.jacrev(sde.velocity)(np.ones(1), sde.first_step()), [[2.0]])
    assert_allclose(jax.grad(likelihood, 1)(problem, STATES), 2 * (DATA - 2 * STATES))


class Shifted(dist.Distribution):
    """It does not declare its attribute, and reads one of its class."""

    support, spread = dist.constraints.real, 0.5

    def __init__(self, centre):
        self.centre = centre
        super().__init__(jnp.shape(centre))

    def log_prob(self, value):
        return dist.Normal(self.centre, self.spread).log_prob(value)

    def cdf(self, value):
        return dist.Normal(self.centre, self.spread).cdf(value)

    def sample(self, key, sample_shape=()):
        return dist.Normal(self.centre, self.spread).sample(key, sample_shape)


@pytest.mark.slow
def test_a_result_keeps_a_users_own_distribution(monkeypatch):
    def model(kind):
        x = latent_sde("x", LinearDrift(-1.0), 1.0, kind(jnp.zeros(1)), TIMES)[:, 0]
        observe("y", kind(x), DATA / 3)

    own, usual = (run(SING(model), kind) for kind in (Shifted, lambda m: dist.Normal(m, 0.5)))
    monkeypatch.setattr(Shifted, "spread", 50.0)
    assert_allclose(own.log_evidence, usual.log_evidence, atol=0.05)
    assert_allclose(own.residuals(KEY)["y"], usual.residuals(KEY)["y"], atol=0.15)
    groups = own.to_arviz(KEY, 300)
    errors = groups.posterior_predictive["y"].values - groups.posterior["x"].values[..., 0]
    assert_allclose(errors.std(), 0.5, rtol=0.1)


@pytest.mark.medium
def test_what_runs_python_again_says_if_the_model_has_changed():
    class Settings:
        noise = 0.5

    def model(y=None):
        observe("y", dist.Normal(path(), Settings.noise), y)

    sing, marginal = SING(model), marginalize(model)
    result = run(sing, DATA)
    predict = Predictive(model, guide=sing.guide, params=result.params, num_samples=2)
    with warnings.catch_warnings(action="error", category=SINGWarning):
        frozen, _ = result.frozen_model(), predict(KEY)
    for Settings.noise in (0.5, 2.0):
        exact = stats.multivariate_normal(cov=PRIOR + Settings.noise**2 * np.eye(6))
        assert_allclose(log_density(marginal, (DATA,), {}, {})[0], exact.logpdf(DATA))
    uses = result.frozen_model, result.gridded_model, lambda: predict(KEY)
    for use in (*uses, numpyro.handlers.seed(frozen, 0)):
        with pytest.warns(SINGWarning, match="has changed since it was fitted") as caught:
            use()
        assert caught[0].filename == __file__


def buffered(x):
    buffer = jax.new_ref(jnp.zeros_like(x))
    buffer[...] = x
    return buffer[...]


def called_back(x):
    return x + io_callback(lambda: np.float32(1), jax.ShapeDtypeStruct((), np.float32))


@pytest.mark.parametrize("place", ["likelihood", "jit", "drift"])
@pytest.mark.parametrize(
    ("function", "message"), [(buffered, "jax.new_ref.*at\\[index"), (called_back, "'.'.*callback")]
)
def test_what_a_program_does_not_describe_is_refused(function, message, place):
    def model():
        x = path(drift=(lambda x, t: -function(x)) if place == "drift" else None)
        link = {"likelihood": function, "jit": jax.jit(function), "drift": lambda x: x}[place]
        observe("y", dist.Normal(link(x)), DATA)

    with pytest.raises(ValueError, match=message):
        prepared(model)


@pytest.mark.slow
def test_a_pure_callback_is_called():
    def fit(offset):
        def model():
            observe("y", dist.Poisson(jnp.exp(path() + offset())), np.abs(np.round(DATA)))

        return SING(model).run(0, 50, progress_bar=False)

    shape = jax.ShapeDtypeStruct((), np.float32)
    called = fit(lambda: jax.pure_callback(lambda: np.float32(1), shape))
    assert called.diagnostics.status == "corrected"
    assert_allclose(called.log_evidence, fit(lambda: 1.0).log_evidence, atol=0.1)


def test_a_debug_print_is_harmless():
    def model():
        jax.debug.callback(lambda x: None, x := path())
        observe("y", dist.Normal(x), DATA)

    assert_allclose(likelihood(prepared(model), STATES), stats.norm(STATES).logpdf(DATA).sum())


@pytest.mark.float32
def test_random_numbers_that_differ_in_float64_warn_with_a_remedy_that_does_not():
    def model(dtype):
        rate = jax.random.uniform(jax.random.key(1), (), dtype)
        start = numpyro.param("start", jax.random.normal(jax.random.key(2)))
        observe("y", dist.Normal(start + path(drift=lambda x, t: -rate * x)), DATA)

    with pytest.warns(SINGWarning, match="'x' reads random numbers.*dtype=jnp.float32"):
        prepared(model, float)
    with warnings.catch_warnings(action="error", category=SINGWarning):
        prepared(model, jnp.float32)
        with jax.enable_x64(True):
            prepared(model, float)


@pytest.mark.float32
def test_a_float32_constant_that_breaks_a_loop_is_explained():
    start = jnp.ones(())

    def model():
        observe("y", dist.Normal(jax.lax.cond(True, lambda: start, lambda: 1.0) + path()), DATA)

    with pytest.raises(TypeError, match="SING runs the model in float64.*NumPy array"):
        prepared(model)


def ways_to_hold(weights):
    class Holder:
        __slots__ = ()
        hidden = property(lambda self: weights)

    def remembered(x):
        Holder.last = x * weights
        return Holder.last

    def step(total, x):
        return total, (x * weights).sum()

    return {
        "closure": lambda x: jax.lax.mul(x, weights),
        "property": lambda x: x * Holder().hidden,
        "attribute": remembered,
        "jit": jax.jit(lambda x: x * weights),
        "scan": lambda x: jax.lax.scan(step, 0.0, jnp.diag(x))[1],
        "carry": lambda x: jax.lax.fori_loop(0, 1, lambda _, w: w * x, jnp.asarray(weights)),
    }


@pytest.mark.medium
@pytest.mark.float32
@pytest.mark.parametrize("way", ways_to_hold(None))
def test_a_model_runs_in_both_precisions_in_either_order(way):
    weights = 1 + STATES / 3
    link = ways_to_hold(weights)[way]

    def model():
        observe("y", dist.Normal(link(path())), DATA)

    def narrow():
        density = jax.jit(lambda x: log_density(model, (), {}, {"x": x})[0])
        assert density(STATES[:, None]).dtype == np.float32
        return density

    kept = []
    for _ in range(2):
        kept.append(problem := prepared(model))
        with float64():
            found = jax.jit(likelihood)(problem, STATES)
        assert_allclose(found, stats.norm(weights * STATES).logpdf(DATA).sum(), rtol=1e-13)
        kept.append(narrow())


@pytest.mark.slow
@pytest.mark.float32
def test_nuts_and_sing_take_turns_on_one_model():
    weights = 1 + STATES / 3
    link = jax.jit(lambda x: x * weights)

    def model():
        observe("y", dist.Normal(link(path(drift=lambda x, t: -x * weights[:1]))), DATA)

    losses = []
    for _ in range(2):
        losses.append(run(SING(model)).losses[-1])
        MCMC(NUTS(model), num_warmup=2, num_samples=2, progress_bar=False).run(KEY)
    assert losses[0] == losses[1]


@pytest.mark.float32
def test_an_array_that_stays_rounded_is_refused():
    weights = 1 + STATES / 3
    held = jax.make_jaxpr(lambda x: x * weights)(STATES)
    with pytest.raises(ValueError, match="rounded to 32 bits.*as an argument"):
        prepared(lambda: observe("y", dist.Normal(weights * path()), DATA))
    assert held.consts


@pytest.mark.float32
def test_reading_an_ordinary_model_leaves_compiled_code_alone(monkeypatch):
    weights, single = 1 + STATES / 3, np.float32(STATES)
    link = jax.jit(lambda x: x * weights + single)
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("the caches were cleared"))

    def model(y):
        x = weights * path(drift=lambda x, t: -x * weights[:1], max_step=0.5)
        observe("y", dist.Bernoulli(jax.scipy.stats.norm.cdf(link(x))), np.asarray(y > 0))

    prepared(model, DATA), prepared(model, DATA)


@pytest.mark.medium
@pytest.mark.float32
def test_two_fits_overlap_in_threads():
    both, losses, weights = threading.Barrier(2), [], np.array([1.1, 0.3])
    narrow = jax.jit(lambda x: x * weights)
    narrow(np.ones(2))

    def model():
        initial = dist.Normal(jnp.zeros(2), 1.0)
        x = latent_sde("x", lambda x, t: -x * weights, 1.0, initial, 0.1 * np.arange(5))
        observe("y", dist.Normal((x * weights).sum(-1), 0.3), np.linspace(0, 1, 5))

    def fit():
        both.wait(60)
        losses.append(SING(model).run(jax.random.key(0), 10, progress_bar=False).losses[-1])

    thread = threading.Thread(target=fit)
    thread.start()
    fit()
    thread.join()
    assert losses == [losses[0]] * 2 and jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("link", [jax.scipy.stats.norm.cdf, lambda x: jax.lax.erfc(x) / 2])
def test_a_likelihood_of_any_elementwise_operations_reads_one_time(link):
    problem = prepared(lambda: observe("y", dist.Bernoulli(link(path())), 1 * (DATA > 0)))
    assert problem.structure.time_resolved


@pytest.mark.slow
def test_a_driven_path_with_max_step_is_joined_and_exact(tmp_path):
    # The cause is held over each interval, over which the effect decays by 1 / e.
    lag = TIMES[:, None] - TIMES - 1
    pull = np.where(lag >= 0, np.exp(-lag) * (1 - np.exp(-1)), 0.0)
    total = pull @ PRIOR @ pull.T + PRIOR + np.eye(6)
    gain = PRIOR @ pull.T @ np.linalg.inv(total)
    sing = SING(driven)
    result = run(sing, DATA)
    assert len(result.state.structure.paths) == 1
    exact = stats.multivariate_normal(cov=total).logpdf(DATA)
    assert_allclose(result.log_evidence, exact, atol=1e-3)
    assert_allclose(result.paths["cause"].mean[:, 0], gain @ DATA, atol=1e-3)
    variance = np.diag(PRIOR - gain @ pull @ PRIOR)
    assert_allclose(result.paths["cause"].variance[:, 0], variance, atol=1e-3)
    assert_allclose(
        result.sample_posterior(KEY, 2000)["cause"].mean(0)[:, 0], gain @ DATA, atol=0.1
    )
    result.save(tmp_path / "fit")
    assert_allclose(sing.load(tmp_path / "fit", DATA).paths["x"].mean, result.paths["x"].mean)


@pytest.mark.medium
def test_a_forecast_may_have_fractions_where_the_fitted_inputs_were_whole():
    def model(doses):
        observe("y", dist.Normal(path(drift=lambda x, t, u: u - x, inputs=doses)), DATA)

    whole, real = (run(SING(model), np.ones((6, 1), kind)) for kind in (int, float))
    each = (r.forecast(KEY, [6.0, 7.0], 2, inputs=np.full((2, 1), 0.5))["x"] for r in (whole, real))
    assert_allclose(*each)


def test_a_warning_points_past_the_frames_of_libraries():
    with pytest.warns(SINGWarning) as caught, contextlib.ExitStack() as stack:
        stack.callback(warn, "late", SINGWarning)
    assert caught[0].filename == __file__


@pytest.mark.float32
def test_a_kernel_keeps_its_features():
    weights = np.array([1.0, 2.0])

    def model():
        kernel = kernels.SmoothlySwitchingLinear([[1.0, 1.0]], features=lambda x: weights * x)
        observe("y", dist.Normal(path(drift=gp_drift("f", kernel, STATES[::3, None]))), DATA)

    problem = prepared(model)
    weights *= 0
    with float64():
        kernel = jax.device_get(jax.jit(lambda: read(problem, {}).sdes["x"].gp.kernel)())
    assert_allclose(kernel.regime_probabilities(np.ones(1))[0], 1 / (1 + np.exp(-3)), rtol=1e-6)
