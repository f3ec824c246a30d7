import numpy as np
import pytest

from numpyro_sing.data._pca import pca_loadings


def low_rank(noise):
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(3, 200, 2)) @ rng.normal(size=(2, 10)) + rng.normal(size=10)
    return rng, clean, clean + noise * rng.normal(size=clean.shape)


def test_complete_data_give_the_covariance_eigenvectors():
    _, _, values = low_rank(0.3)
    loadings, offset, _ = pca_loadings(values, 2)
    variances, axes = np.linalg.eigh(np.cov(values.reshape(-1, 10).T, bias=True))
    np.testing.assert_allclose(abs(loadings), abs(axes * np.sqrt(variances))[:, :-3:-1])
    np.testing.assert_allclose(offset, values.mean((0, 1)))


def test_gaps_and_constant_columns():
    rng, clean, values = low_rank(0.01)
    values[rng.random(values.shape) < 0.25] = np.nan
    values[..., 0], values[..., 1], values[1, 5] = 0.1, np.nan, np.nan
    loadings, offset, scores = pca_loadings(values, 2)
    assert np.isnan(scores[1, 5]).all() and np.isnan(scores).sum() == 2
    assert not loadings[:2].any() and offset[0] == pytest.approx(0.1)
    np.testing.assert_allclose(np.nanvar(scores, axis=(0, 1)), 1)
    error = (scores @ loadings.T + offset - clean)[..., 2:]
    assert np.sqrt(np.nanmean(error**2)) < 0.03


@pytest.mark.parametrize("size", [1, 2])
def test_as_many_states_as_outputs(size):
    values = low_rank(0.3)[2][0, :, :size]
    values[3, 0] = np.nan
    loadings, offset, scores = pca_loadings(values, size)
    np.testing.assert_allclose((scores @ loadings.T + offset)[4:], values[4:])


@pytest.mark.parametrize("values", [np.ones((5, 3)), np.full((5, 3), np.nan), np.ones((5, 1))])
def test_too_few_directions(values):
    with pytest.raises(ValueError, match="num_states=2"):
        pca_loadings(values, 2)
