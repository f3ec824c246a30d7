"""The masks, and the standard errors of scores that depend on each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from numpyro_sing import CrossValidation, compare_models, folds
from numpyro_sing._validation.scores import Entries


def test_the_masks_hold_out_what_they_say():
    y = np.zeros((4, 5, 6))
    origins = folds.rolling_origins(y, 2, axis=1)
    assert origins.shape == (2, 4, 5, 6) and origins.mean((1, 3)).tolist() == [
        [0, 0, 0, 1, 1],
        [0, 0, 0, 0, 1],
    ]
    assert folds.rolling_origins(range(4), [1]).tolist() == [[False, True, True, True]]
    assert folds.subjects(y, 3).mean((2, 3)).tolist() == [[1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0]]
    assert np.argwhere(folds.neurons(y, 3)[1].all(1)).tolist() == [[1, 1], [1, 4]]
    assert np.argwhere(folds.neurons(y[0, :4, :2], 2)[1]).tolist() == [[2, 1], [3, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: folds.rolling_origins(np.zeros((4, 5)), 2), "which axis is time"),
        (lambda: folds.rolling_origins(np.zeros(5), 5), "from 1 to 4"),
        (lambda: folds.rolling_origins(np.zeros(5), [2.0]), "must be indices"),
        (lambda: folds.subjects(np.zeros((3, 5))), "from 2 to the 3 subjects"),
        (lambda: folds.neurons(np.zeros(9)), "neurons"),
    ],
)
def test_impossible_folds_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("trials", "size", "persistence"), [(1, 200, 0.0), (1, 400, 0.7), (20, 10, 0.95)]
)
def test_the_error_of_a_difference_is_its_scatter_over_data_sets(trials, size, persistence):
    random, shape, found = np.random.default_rng(0), (1, trials, size), []
    entries = {"y": Entries(np.zeros(shape[1:]), *np.indices(shape[1:]), np.ones(shape, bool))}
    for _ in range(400):
        shared, own = (
            5 * random.normal(size=shape),
            lfilter([1], [1, -persistence], random.normal(size=shape)),
        )
        each = {"a": shared, "b": shared + own - 50}
        scores = {
            n: CrossValidation({"y": a}, {"y": a}, np.ones(1, bool), entries)
            for n, a in each.items()
        }
        row = compare_models(scores)["b"]
        found.append((row.difference, row.difference_error))
    differences, errors = np.transpose(found)
    assert_allclose(errors.mean(), differences.std(), rtol=0.2)
