import jax
import numpy as np
import pytest

from benchmarks import tasks


@pytest.mark.parametrize(
    ("name", "options", "shape", "observed"),
    [
        ("linear", {}, (30, 1001, 10), 1001),
        ("place_cells", {"num_trials": 5}, (5, 2001, 8), 2001),
        ("embedded_lorenz", {"num_states": 5, "num_trials": 3}, (3, 1001, 100), 1001),
        ("duffing", {}, (4, 1001, 10), 300),
        ("stochastic_lorenz", {"num_trials": 40}, (40, 401, 3), 41),
        ("line_attractor", {}, (1, 4201, 56), 4201),
    ],
)
def test_data_follow_the_stated_truth(name, options, shape, observed):
    task = getattr(tasks, name)(**options)
    assert task.observations.shape == shape
    assert (np.isfinite(task.observations).all(-1).sum(-1) == observed).all()

    drift, expected = jax.jit(lambda x: (task.drift(x, 0.0), task.readout(x)))(task.paths)
    drift, expected = np.array(drift), np.array(expected)
    variance = task.parameters.get("noise_variance", expected)
    assert np.nanmean((task.observations - expected) ** 2 / variance) == pytest.approx(1, abs=0.06)

    if task.inputs is not None:
        drift += task.inputs @ task.parameters["input_matrix"].T
    # With finer steps behind the grid, the trapezoid rule is the accurate one.
    slope = (drift[:, :-1] + drift[:, 1:]) / 2 if name == "stochastic_lorenz" else drift[:, :-1]
    dt = task.times[1]
    noise = np.diff(task.paths, axis=1) - dt * slope
    assert noise.std() / dt**0.5 == pytest.approx(task.diffusion, rel=0.06)


def test_drifts_are_the_papers():
    small, x = {"num_trials": 2, "num_steps": 10}, np.array([3.0, 1.0, 3.0, 7.0])
    np.testing.assert_allclose(tasks.place_cells(**small).drift(x[:2], 0), [-140, 15])
    np.testing.assert_allclose(tasks.duffing(**small).drift(x[:2], 0), [1, -21.1])
    np.testing.assert_allclose(tasks.embedded_lorenz(4, **small).drift(x, 0), [-20, 74, -5, 0])


def test_seeds():
    first, again, other = (tasks.duffing(seed=s, num_steps=20).observations for s in (0, 0, 1))
    assert np.array_equal(first, again, equal_nan=True)
    assert not np.array_equal(first, other, equal_nan=True)
