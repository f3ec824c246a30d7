import numpy as np
import pytest

from numpyro_sing.data._limits import TooLargeError
from numpyro_sing.drifts._inducing import inducing_grid


def test_grid_covers_the_states():
    states = [[[0, np.nan], [10, 2]], [[np.nan, 4], [5, 3]]]
    np.testing.assert_allclose(
        inducing_grid(states, 2), [[-1, 1.8], [-1, 4.2], [11, 1.8], [11, 4.2]]
    )
    np.testing.assert_allclose(inducing_grid(states, (3, 1), margin=0), [[0, 3], [5, 3], [10, 3]])
    np.testing.assert_allclose(inducing_grid([[1.0]], 2, margin=0), [[0.5], [1.5]])


def test_refusals():
    with pytest.raises(ValueError, match="all NaN"):
        inducing_grid([[0, np.nan]], 3)
    with pytest.raises(ValueError, match="positive integer"):
        inducing_grid(np.eye(2), (2, 2, 2))
    with pytest.raises(TooLargeError, match="Lower num_per_axis"):
        inducing_grid(np.eye(20), 10)
