"""Held-out scores against dense Gaussians and a grid, and what must not reach a fold."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions.constraints import positive
from scipy import optimize, stats

from numpyro_sing import (
    SING,
    ConvergenceWarning,
    LinearDrift,
    SINGWarning,
    compare_models,
    folds,
    latent_sde,
    observe,
)
from tests import studies
from tests.fitted import KEY, compilations
from tests.studies import RATES, SIZE

pytestmark = pytest.mark.filterwarnings("error::numpyro_sing.SINGWarning")
slow = pytest.mark.slow


def validate(sing, *args, steps=200, **held_out):
    return sing.cross_validate(KEY, steps, *args, held_out=held_out, progress_bar=False)


@pytest.mark.medium
@pytest.mark.parametrize("subjects", [6, pytest.param(3, marks=slow)])
def test_held_out_scores_are_those_of_a_dense_gaussian(subjects):
    times, lengths, baseline, y, z = data = studies.gaussian_data(subjects)
    on_y, on_z = (
        [*folds.rolling_origins(own, [3, 6], axis=1), *folds.subjects(own, 2)] for own in (y, z)
    )
    on_y, on_z = np.array([*on_y, folds.neurons(y, 2)[0]]), np.array([*on_z, 0 * on_z[0]], bool)
    on_baseline = np.array([[False] * subjects] * 2 + [*folds.subjects(baseline, 2), baseline > 0])
    found = validate(SING(studies.gaussian_model), *data, baseline=on_baseline, y=on_y, z=on_z)
    logs, means = (studies.as_vector(**own) for own in (found.log_predictive, found.expected))
    masks, values = (
        studies.as_vector(on_baseline, on_y, on_z),
        studies.as_vector(baseline, y, np.log(z)),
    )
    assert np.array_equal(np.isfinite(logs), masks & np.isfinite(values))
    assert np.isnan(means[~masks]).all()
    for fold, i, j in np.argwhere(masks & (np.arange(1 + 3 * SIZE) <= 3 * lengths[:, None])):
        law = studies.dense_law(times[i, : lengths[i]])
        (mean,), ((variance,),) = studies.given(
            law, values[i], np.flatnonzero(~masks[fold, i]), [j]
        )
        logged = j and j % 3 == 0
        exact = stats.norm.logpdf(values[i, j], mean, variance**0.5) - logged * values[i, j]
        assert_allclose(logs[fold, i, j], exact, atol=1e-7)
        assert_allclose(
            means[fold, i, j], np.exp(mean + variance / 2) if logged else mean, atol=1e-7
        )


@slow
@pytest.mark.parametrize("subjects", [9, 3])
def test_held_out_counts_are_scored_as_on_a_grid(subjects):
    times, lengths, y = data = studies.count_data(subjects)
    masks = np.array(
        [
            *folds.rolling_origins(y, [3], axis=1),
            folds.subjects(y, 3)[0],
            np.arange(y.size).reshape(y.shape) % 3 == 0,
        ]
    )
    found, errors = validate(SING(studies.count_model), *data, y=masks), []
    for fold, i, t in np.argwhere(masks & np.isfinite(y)):
        mass = studies.grid_posterior(times[i], y[i], ~masks[fold, i], t)
        errors.append(
            found.log_predictive["y"][fold, i, t]
            - np.log(np.sum(mass * stats.poisson.pmf(y[i, t], RATES)))
        )
        assert_allclose(found.expected["y"][fold, i, t], np.sum(mass * RATES), rtol=0.15)
    assert np.sqrt(np.mean(np.square(errors))) < 0.06 and abs(np.mean(errors)) < 0.03


TIMES = np.arange(30.0)
PRIOR = np.exp(-0.3 * abs(TIMES[:, None] - TIMES))
Y = np.random.default_rng(0).multivariate_normal(np.full(30, 2.0), PRIOR + 0.25 * np.eye(30))
MASKS = np.array([*folds.rolling_origins(Y, [27, 20]), TIMES % 3 == 0])


def series(y, level, noise=0.5):
    x = latent_sde("x", LinearDrift(-0.3), 0.6**0.5, dist.Normal(jnp.zeros(1), 1.0), TIMES)
    observe("y", dist.Normal(level + x[:, 0], noise), y)


def dense_scores(mask, level, covariance):
    law, held = (np.full(30, level), covariance), np.flatnonzero(mask)
    mean, spread = studies.given(law, Y, np.flatnonzero(~mask), held)
    return stats.norm.logpdf(Y[held], mean, np.diag(spread) ** 0.5)


def started_from_the_data(y):
    level = numpyro.param("level", y.mean())
    series(y, level, numpyro.param("noise", y.std(), constraint=positive))


@pytest.mark.medium
def test_each_fold_has_its_own_estimates_and_all_share_their_code():
    with compilations() as compiled:
        found = validate(SING(started_from_the_data), Y, y=MASKS)
    assert {compiled[f"jit({name})"] for name in ("survey", "slope", "coefficients")} == {1}, (
        compiled
    )
    for mask, logs in zip(MASKS, found.log_predictive["y"], strict=True):

        def loss(p, mask=mask):
            covariance = (PRIOR + p[1] ** 2 * np.eye(30))[np.ix_(~mask, ~mask)]
            return -stats.multivariate_normal.logpdf(Y[~mask] - p[0], cov=covariance)

        level, noise = optimize.minimize(loss, [2.0, 0.5]).x
        assert_allclose(
            logs[mask], dense_scores(mask, level, PRIOR + noise**2 * np.eye(30)), atol=0.01
        )
    assert found.converged.all() and f"{np.nansum(found.log_predictive['y']):.2f}" in str(found)
    assert np.argwhere(np.isfinite(found.ahead(2).expected["y"])).tolist() == [
        [0, 27],
        [0, 28],
        [1, 20],
        [1, 21],
        [2, 0],
        [2, 3],
    ]


@slow
def test_the_doubt_in_sampled_sites_is_part_of_a_score():
    found = validate(
        SING(lambda y: series(y, numpyro.sample("level", dist.Normal(0.0, 3.0)))), Y, y=MASKS
    )
    for mask, logs in zip(MASKS, found.log_predictive["y"], strict=True):
        assert_allclose(
            logs[mask], dense_scores(mask, 0.0, PRIOR + 9 + 0.25 * np.eye(30)), atol=0.05
        )
    fixed = validate(SING(lambda y: series(y, 0.0)), Y, y=MASKS)
    table = compare_models({"fixed": fixed, "level": found})
    assert list(table) == ["level", "fixed"] and table["fixed"].difference_error > 0
    assert_allclose(
        table["fixed"].difference, np.nansum(fixed.log_predictive["y"] - found.log_predictive["y"])
    )
    with pytest.raises(ValueError, match="different entries"):
        compare_models({"fixed": fixed.ahead(1), "level": found})


def centred_on_the_data(y):
    series(y, jnp.nanmean(y), numpyro.param("noise", 1.0, constraint=positive))


def from_a_frame(frame):
    y = frame["y"].to_numpy()
    series(np.log(y), numpyro.param("level", np.nanmean(y) / 10))


@slow
@pytest.mark.parametrize("model", [started_from_the_data, centred_on_the_data, from_a_frame])
def test_nothing_held_out_reaches_a_fold_that_stops_early(model):
    def expected(y):
        y = pd.DataFrame({"y": np.exp(y), "place": "here"}) if model is from_a_frame else y
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return validate(sing, y, steps=1, y=MASKS).expected["y"]

    sing = SING(model)
    found = expected(Y)
    for fold, mask in enumerate(MASKS):
        changed = expected(Y + 3.0 * mask)
        assert_allclose(changed[fold], found[fold], atol=1e-7)
        assert np.nanmax(np.abs(changed - found)) > 0.1


@slow
def test_a_model_that_cannot_do_without_held_out_data_is_told_so():
    with pytest.raises(ValueError, match="Site 'y': data that stay in a fold are computed"):
        validate(SING(lambda y: series((y - y.mean()) / y.std(), 0.0)), Y, y=MASKS)
    with pytest.raises(ValueError, match="(?s)fold 1.*jnp.nanmean"):
        validate(SING(lambda y: series(y, y.mean())), Y, y=MASKS[:2])
    lagged = SING(lambda y: series(y, numpyro.param("slope", 0.0) * jnp.append(0.0, y[:-1])))
    with pytest.warns(SINGWarning, match="Fold 0: Site 'y': some held-out entries have no score"):
        found = validate(lagged, Y, y=MASKS[:1])
    assert np.flatnonzero(np.isfinite(found.log_predictive["y"])).tolist() == [27]
    with pytest.warns(ConvergenceWarning, match="Fold 0, 1, 2: SING did not converge"):
        assert not validate(SING(centred_on_the_data), Y, steps=1, y=MASKS).converged.any()


SING_SERIES = SING(series, level=2.0)


@pytest.mark.parametrize(
    ("held_out", "message"),
    [
        ({"x": MASKS}, r"not one of the observed sites \['y'\]"),
        ({"y": MASKS[0]}, r"mask\[None\]"),
        ({"y": 1.0 * MASKS}, "must be Booleans"),
        ({"y": MASKS & False}, "nothing to score"),
        ({"y": MASKS | (np.arange(3) == 1)[:, None]}, "Fold 1 holds out all"),
    ],
)
def test_bad_masks_are_refused(held_out, message):
    with pytest.raises(ValueError, match=message):
        validate(SING_SERIES, Y, **held_out)
