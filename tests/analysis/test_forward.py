import numpy as np
import pytest

from numpyro_sing.metrics import forward_r2


def test_matches_a_plain_loop():
    rng = np.random.default_rng(0)
    means, forcing, y, loadings = (
        rng.normal(size=s) for s in [(2, 13, 2), (13, 2), (2, 13, 3), (3, 2)]
    )
    y[0, 4, 1], y[1, 9:] = np.nan, 1e6
    times, lengths, steps = 0.1 * np.arange(13), [13, 9], [0, 1, 4]
    residual, total = np.zeros(3), np.zeros(3)
    for trial, starts in enumerate([(0, 4, 8), (0, 2, 4)]):
        baseline = np.nanmean(y[trial, : lengths[trial]], axis=0)
        for start in starts:
            for h, count in enumerate(steps):
                x = means[trial, start]
                for i in range(start, start + count):
                    x = x + 0.1 * (times[i] - x + forcing[i])
                residual[h] += np.nansum((loadings @ x - y[trial, start + count]) ** 2)
                total[h] += np.nansum((baseline - y[trial, start + count]) ** 2)
    options = dict(readout=lambda x: loadings @ x, forcing=forcing, lengths=lengths, num_starts=3)
    r2 = forward_r2(lambda x, t: t - x, means, y, times, [0, 0.1, 0.4], **options)
    np.testing.assert_allclose(r2, 1 - residual / total)


def test_true_drift_on_an_uneven_grid_scores_one():
    times = np.array([0, 0.5, 0.7, 1.6, 2, 3])
    x = 2 * times[:, None]
    assert forward_r2(lambda x, t: 0 * x + 2, x, x, times, 1.0) == pytest.approx(1)
    with pytest.raises(ValueError, match="shorter horizons"):
        forward_r2(lambda x, t: x, x, x, times, 4.0)
