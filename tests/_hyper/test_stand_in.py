"""The polynomial that stands in for a costly log density."""

import numpy as np
from numpy.testing import assert_allclose

from numpyro_sing._hyper.stand_in import StandIn

POINTS = np.random.default_rng(0).normal(size=(600, 2))


def stand_in_for(density):
    asked = []

    def counted(points):
        asked.extend(points)
        return density(*points.T)

    return StandIn(counted, 2)(POINTS), density(*POINTS.T), len(asked)


def test_a_mild_skew_takes_few_true_values():
    found, true, asked = stand_in_for(lambda a, b: -(a**2) / 2 + 8 * b - 64 * np.exp(b / 8))
    assert np.std(found - true) < 0.06 and asked < 150


def test_a_kink_and_a_wall_get_true_values():
    found, true, _ = stand_in_for(lambda a, b: np.where(b > 2.5, -np.inf, -3 * abs(a) - b**2))
    assert_allclose(found, true)


def test_noisy_estimates_are_smoothed_and_their_bias_removed():
    random, noise = np.random.default_rng(1), 0.3
    true, asked = -0.5 * np.sum(POINTS**2, 1), []

    def estimates(points):
        asked.extend(points)
        return -0.5 * np.sum(points**2, 1) + random.normal(-(noise**2) / 2, noise, len(points))

    ratios = [np.mean(np.exp(StandIn(estimates, 2, noise)(POINTS) - true)) for _ in range(20)]
    assert abs(np.mean(ratios) - 1) < 0.02 and len(asked) < 20 * len(POINTS) / 2
