"""Future covariates are matched to the model's by name. The oracle is a linear ODE's rest point."""

import functools
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from numpyro_sing import SING, LinearDrift, SINGWarning, latent_sde, observe
from tests.fitted import KEY, run

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")

TIMES, LATER, Y = np.arange(5.0) / 10, np.array([0.5, 8.0]), np.full(5, 10.0)
PAST = pd.DataFrame({"note": list("abcde"), "heater": 1.0, "outside": 6.0 + TIMES})
COLUMNS = ["outside", "heater"]
FUTURE = pd.DataFrame({"heater": [2.0, 2.0], "note": ["f", "g"], "outside": [-3.0, -3.0]})
REST = -3.0 + 4 * 2.0


def room(inputs, y, **options):
    def drift(x, t, u):
        (u,) = jax.tree.leaves(u)
        return u[0] + 4 * u[1] - x

    first = dist.Normal(np.full(1, 10.0), 1.0)
    x = latent_sde("x", drift, 0.01, first, TIMES, inputs=inputs, method="exponential", **options)
    observe("y", dist.Normal(x[:, 0], 0.5), y)


def fit(model, *args):
    with jax.enable_x64(True):
        return run(SING(model, num_particles=0), *args)


def last(result, **future):
    return np.asarray(result.forecast(KEY, LATER, 4, **future)["x"])[:, -1].mean(0)


@functools.cache
def by_argument():
    return fit(room, PAST[COLUMNS], Y)


@pytest.mark.parametrize(
    "future",
    [
        FUTURE,
        pl.DataFrame(FUTURE.to_dict("list")),
        FUTURE[COLUMNS[::-1]].iloc[0],
        lambda sites: FUTURE,
        FUTURE[COLUMNS].to_numpy(),
        pd.DataFrame(FUTURE[COLUMNS].to_numpy()),
    ],
    ids=["pandas", "polars", "row", "function", "array", "numbered"],
)
def test_columns_are_taken_by_name_and_arrays_by_place(future):
    assert_allclose(last(by_argument(), inputs=future), REST, atol=0.05)


def test_a_plain_number_stands_for_every_input():
    assert_allclose(last(by_argument(), inputs=1.0), 5.0, atol=0.05)
    with pytest.warns(SINGWarning, match="is copied into each"):
        assert_allclose(last(by_argument(), inputs=np.zeros((2, 1))), 0.0, atol=0.05)


@pytest.mark.parametrize(
    ("future", "message"),
    [
        (FUTURE[["heater"]], r"lacks the columns \['outside'\]"),
        (FUTURE["heater"], r"lacks the columns \['outside'\]"),
        (pl.Series("outside", [1.0, 2.0]), r"lacks the columns \['heater'\]"),
        (FUTURE.rename(columns=str.upper), r"lacks the columns \['outside', 'heater'\]"),
        (FUTURE[["heater", "outside", "heater"]], "several columns are called 'heater'"),
        (FUTURE.assign(heater="on"), r"column 'heater'\) holds strings"),
        (np.ones((2, 1)), "one column for the model's 2 columns"),
        (lambda sites: sites["x"][-2:], "one column for the model's 2 columns"),
    ],
)
def test_columns_that_do_not_match_are_refused(future, message):
    with pytest.raises(ValueError, match=f"Site 'x': the future `inputs`.*{message}"):
        last(by_argument(), inputs=future)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("model", "args"),
    [
        (lambda y: room(PAST[COLUMNS], y, max_step=0.05), (Y,)),
        (lambda past, y: room(past[COLUMNS].to_numpy(), y, max_step=0.05), (PAST, Y)),
        (lambda past, y: room(past, y.at[0].get()), (PAST[COLUMNS], pd.Series(Y))),
    ],
    ids=["closure", "to_numpy", "converted"],
)
def test_names_are_known_however_the_model_got_its_frame(model, args, tmp_path):
    sing = SING(model, num_particles=0)
    run(sing, *args).save(tmp_path / "fit")
    assert_allclose(last(sing.load(tmp_path / "fit", *args), inputs=FUTURE), REST, atol=0.05)


@pytest.mark.medium
def test_a_frame_inside_a_pytree():
    past = pl.DataFrame(PAST.to_dict("list"))
    result = fit(lambda past, y: room({"weather": [past.select(COLUMNS)]}, y), past, Y)
    assert_allclose(last(result, inputs={"weather": [FUTURE]}), REST, atol=0.05)
    with pytest.raises(ValueError, match=r"`inputs\['weather'\]\[0\]` lacks"):
        last(result, inputs={"weather": [FUTURE[["heater"]]]})


@pytest.mark.medium
def test_a_frame_after_a_fit_on_an_array_is_taken_in_order_with_a_warning():
    result = fit(room, PAST[COLUMNS].to_numpy(), Y)
    with pytest.warns(SINGWarning, match="no names to match them to"):
        assert_allclose(last(result, inputs=FUTURE[COLUMNS]), REST, atol=0.05)


def tanks(forcing, jumps, y):
    drift, first = LinearDrift(-np.eye(2)), dist.Normal(np.zeros(2), 0.01)
    x = latent_sde("x", drift, 0.001, first, TIMES, forcing=forcing, jumps=jumps)
    observe("y", dist.Normal(x[:, 0], 1.0), y)


@pytest.mark.medium
def test_forcing_and_jumps_are_matched_too():
    none = pd.DataFrame(0.0, range(5), COLUMNS)
    result, kept = fit(tanks, none, none, 0 * Y), np.exp(LATER[0] - LATER[1])
    amounts, zeros = np.array([-3.0, 2.0]), np.zeros((2, 1))
    assert_allclose(last(result, forcing=FUTURE, jumps=zeros), amounts * (1 - kept), atol=0.005)
    soon = result.forecast(KEY, [0.5, 1.5], 4, forcing=0.0, jumps=FUTURE)["x"][:, -1].mean(0)
    assert_allclose(soon, amounts / np.e, atol=0.02)
    with pytest.warns(SINGWarning, match="`forcing` has one column for the model's 2 states"):
        assert_allclose(last(result, forcing=zeros + 1), 1 - kept, atol=0.005)


@pytest.mark.medium
def test_one_column_stands_for_all_states_as_it_did_in_the_model():
    result = fit(tanks, PAST[["heater"]], None, 0 * Y)
    with warnings.catch_warnings(action="error", category=SINGWarning):
        assert_allclose(last(result, forcing=FUTURE["heater"]), 2.0, atol=0.005)
    with pytest.warns(SINGWarning, match="`jumps` has one column"):
        last(result, forcing=FUTURE, jumps=np.ones((2, 1)))
