import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from numpyro_sing import plots

RANDOM = np.random.default_rng(0)
NOMINAL = np.array([0.5, 1.0, 2.0, 8.0, 24.0])
DRAWS, Y = NOMINAL + RANDOM.normal(size=(4000, 21, 5)), NOMINAL + RANDOM.normal(size=(21, 5))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def edges(band, x):
    points = band.get_paths()[0].vertices
    heights = points[points[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_bands_are_those_of_order_statistics():
    own = plt.subplots()[1]
    assert plots.predictive_check(NOMINAL, DRAWS, Y, probability=0.8, ax=own) is own
    for line, band, rank in zip(own.lines, own.collections, (11, 2, 20), strict=False):
        assert_allclose(line.get_xydata().T, [NOMINAL, np.sort(Y, 0)[rank - 1]])
        exact = stats.norm.ppf(stats.beta(rank, 22 - rank).interval(0.8))
        assert_allclose(edges(band, 8.0), 8 + exact, atol=0.05)
    assert len(own.get_legend().texts) == 4


def test_ragged_jittered_times_are_binned_at_gaps_without_the_missing_entries():
    times = NOMINAL * np.random.default_rng(1).uniform(0.95, 1.05, Y.shape)
    y, draws = Y.copy(), DRAWS[:50].copy()
    y[:10, 3:], times[:10, 4], draws[:, :10, 3:] = np.nan, np.nan, 1e6
    ax = plots.predictive_check(times, draws, y, percentiles=[50], show_data=False)
    (line,) = ax.lines
    assert_allclose(line.get_xydata().T, np.nanmedian([times + 0 * y, y], 1))
    assert ax.get_ylim()[1] < 30
    assert len(plots.predictive_check(times, draws, y, bins=12).lines[0].get_xdata()) == 5


def test_bins_by_number_or_edges_and_one_of_several_outputs():
    ax = plots.predictive_check(NOMINAL, DRAWS[:9], Y, bins=[0, 2, 8])
    assert_allclose(ax.lines[0].get_ydata(), [np.median(Y[:, :2]), np.median(Y[:, 2:4])])
    draws, y = (np.stack([a, -a], -1) for a in (DRAWS[:9], Y))
    ax = plots.predictive_check(NOMINAL, draws, y, bins=1, output=1)
    assert_allclose(ax.lines[0].get_ydata(), [-np.median(Y)])


def test_a_single_series_is_shown_over_its_predictive_band():
    ax = plots.predictive_check(NOMINAL, DRAWS[:, 0, :, None], Y[0, :, None])
    assert_allclose(ax.lines[0].get_ydata(), Y[0])
    assert_allclose(edges(ax.collections[0], 2.0), stats.norm(2).interval(0.9), atol=0.1)
    dates = pd.date_range("2024-01-01", periods=105, tz="UTC")
    ax = plots.predictive_check(dates, DRAWS[:9].reshape(9, -1), Y.ravel(), bins=4)
    assert len(ax.lines[0].get_xdata()) == 4
    ax.figure.canvas.draw()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"draws": Y}, r"\(S, \*y.shape\)"),
        ({"draws": {"y": DRAWS}}, "one site"),
        ({"times": NOMINAL[:4]}, "time of each value"),
        ({"times": NOMINAL * np.nan}, "times is not finite"),
        ({"y": Y * np.nan}, "All of y is NaN"),
        ({"percentiles": (0.05, 0.95)}, "percentages"),
        ({"probability": 90}, "fraction"),
        ({"bins": 0}, "positive integer"),
        ({"bins": [30, 40]}, "No time is within"),
        ({"output": 7}, "output is 7"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        plots.predictive_check(**{"times": NOMINAL, "draws": DRAWS[:3], "y": Y} | change)
