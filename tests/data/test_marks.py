import numpy as np
import pytest

from numpyro_sing import time_grid
from numpyro_sing.data import find_clocks, padded_grids

DAYS = np.array(["2020-01-01", "2020-01-03"], "M8[D]")


@pytest.mark.parametrize(("observed", "unit"), [([0, 2], None), (DAYS, "D")])
def test_a_grid_with_added_points_is_found_whole_or_reshaped(observed, unit):
    times, index = time_grid(observed, 0.4, unit=unit)
    assert type(times) is np.ndarray
    grids = [times, times[None], times[:, None], times.reshape(2, 3), times[:]]
    others = [times + 0, times.copy(), times[1:], times[::-1], times[index], index, 1.0, None]
    others.append(time_grid(observed, 2, unit=unit)[0])
    assert list(map(id, padded_grids(others + grids))) == list(map(id, grids))


def test_arithmetic_in_place_wipes_the_marks():
    times, _ = time_grid(DAYS, 1, unit="D")
    assert find_clocks([times[1:]]) == ((DAYS[0], "D", None),)
    times /= 7
    assert find_clocks([times]) == () and padded_grids([times]) == []
