"""The search for many values, on surfaces whose optimum is known."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from numpyro_sing._hyper.collapsed import Point
from numpyro_sing._hyper.em_stopping import _gain_left
from numpyro_sing._hyper.limited_memory import best_points


def values_of_search(curvatures, wall=np.inf):
    def at(position, *_, **__):
        value = -0.5 * curvatures @ position**2 if position.max() < wall else np.nan
        return Point(position, value, 0.0, -curvatures * position, SimpleNamespace(chains={}), {})

    start = at(-np.linspace(0.5, 1.0, len(curvatures)))
    search = best_points(SimpleNamespace(at=at, rough_steps=8), start, 0.0)
    return [point.value for point in itertools.islice(search, 300)]


@pytest.mark.parametrize("wall", [np.inf, 0.5])
def test_it_stops_at_the_top_of_a_ridge_with_a_few_steep_directions(wall):
    values = values_of_search(np.concatenate([np.geomspace(0.5, 1e6, 30), np.ones(500)]), wall)
    assert np.all(np.diff(values) >= 0)
    stop = next(count for count in range(1, 300) if _gain_left(values[:count]) < 1)
    assert values[stop] > -1
