"""Seeded simulators of the tasks in Hu, Smith and Linderman (2025).

Paths are Euler-Maruyama draws in NumPy float64. The diffusion is 1 where the paper names none.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

Numbers = np.ndarray | jax.Array
_Field = Callable[[Numbers, ModuleType], Numbers]  # from states (..., D) to drifts (..., D)


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Simulated data with the truth behind it.

    Attributes:
        times: ``(T,)``.
        paths: the true states, ``(B, T, D)``.
        observations: ``(B, T, N)``, NaN where unobserved.
        drift: the true drift, a JAX function ``(x, t)``.
        diffusion: the scalar σ, with Σ = σ² I.
        readout: the expected observation, a JAX function from ``(..., D)`` to ``(..., N)``.
        parameters: the true parameters. Gaussian tasks have ``loadings`` (C), ``offset`` (d) and
            ``noise_variance`` (the diagonal of R).
        inputs: known inputs ``(T, I)``, which add ``inputs @ input_matrix.T`` to the drift.
    """

    times: np.ndarray
    paths: np.ndarray
    observations: np.ndarray
    drift: Callable[..., Numbers]
    diffusion: float
    readout: Callable[[Numbers], Numbers]
    parameters: dict[str, float | np.ndarray]
    inputs: np.ndarray | None = None


def linear(
    *, seed: int = 0, num_trials: int = 30, num_steps: int = 1000, num_outputs: int = 10
) -> Task:
    """A stable spiral, seen through Gaussian outputs at every point."""
    rng, dt, angle = np.random.default_rng(seed), 0.001, np.pi / 250
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = (0.997 * rotation - np.eye(2)) / dt

    def field(x: Numbers, xp: ModuleType) -> Numbers:
        return x @ matrix.T

    paths = _simulate(rng, field, rng.uniform(-2, 2, (num_trials, 2)), 1.0, dt, num_steps)
    outputs = _random_outputs(rng, num_outputs, 2)
    return _gaussian_task(rng, field, paths, 1.0, dt, *outputs, 0.35, matrix=matrix)


def place_cells(
    *, seed: int = 0, num_trials: int = 30, num_steps: int = 2000, num_outputs: int = 8
) -> Task:
    """A Van der Pol oscillator, seen through Poisson counts with radial tuning curves.

    The curves' centres are evenly spaced in arc length along the limit cycle. Rates are per bin.
    """
    rng, dt = np.random.default_rng(seed), 0.001
    tau, mu, width, peak, baseline = 10.0, 2.0, 0.5, 2.5, 0.25

    def field(x: Numbers, xp: ModuleType) -> Numbers:
        u, v = x[..., 0], x[..., 1]
        return xp.stack([tau * mu * (u - u**3 / 3 - v), tau * u / mu], axis=-1)

    def rates(x: Numbers, xp: ModuleType = jnp) -> Numbers:
        distance = ((x[..., None, :] - centers) ** 2).sum(-1)
        return peak * xp.exp(-distance / (2 * width**2)) + baseline

    centers = _along_limit_cycle(field, num_outputs, dt)
    paths = _simulate(rng, field, rng.uniform(-3, 3, (num_trials, 2)), 1.0, dt, num_steps)
    counts = rng.poisson(rates(paths, np)).astype(float)
    parameters = dict(tau=tau, mu=mu, centers=centers, width=width, peak=peak, baseline=baseline)
    return Task(dt * np.arange(num_steps + 1), paths, counts, _jax(field), 1.0, rates, parameters)


def embedded_lorenz(
    num_states: int = 3,
    *,
    seed: int = 0,
    num_trials: int = 30,
    num_steps: int = 1000,
    num_outputs: int = 100,
) -> Task:
    """A Lorenz attractor in the first three states and random walks in the rest."""
    if num_states < 3:
        raise ValueError(f"The Lorenz attractor needs num_states >= 3, not {num_states}.")
    rng, dt = np.random.default_rng(seed), 0.001
    paths = _simulate(rng, _lorenz, rng.normal(size=(num_trials, num_states)), 1.0, dt, num_steps)
    outputs = _random_outputs(rng, num_outputs, num_states, scale=0.1)
    return _gaussian_task(rng, _lorenz, paths, 1.0, dt, *outputs, 0.05, **_LORENZ)


def duffing(
    *,
    seed: int = 0,
    num_trials: int = 4,
    num_steps: int = 1000,
    num_outputs: int = 10,
    observed_fraction: float = 0.3,
) -> Task:
    """A noisy Duffing oscillator, with Gaussian outputs at random points of each trial."""
    rng, dt, sigma = np.random.default_rng(seed), 0.015, 0.2
    alpha, beta, gamma = 2.0, 1.0, 0.1

    def field(x: Numbers, xp: ModuleType) -> Numbers:
        u, v = x[..., 0], x[..., 1]
        return xp.stack([v, alpha * u - beta * u**3 - gamma * v], axis=-1)

    start = np.tile([np.sqrt(alpha / beta) - 0.1, 0.1], (num_trials, 1))
    paths = _simulate(rng, field, start, sigma, dt, num_steps)
    outputs = _random_outputs(rng, num_outputs, 2)
    parameters = dict(alpha=alpha, beta=beta, gamma=gamma)
    task = _gaussian_task(rng, field, paths, sigma, dt, *outputs, 0.1, **parameters)
    for trial in task.observations:
        trial[rng.permutation(len(trial))[round(observed_fraction * num_steps) :]] = np.nan
    return task


def stochastic_lorenz(*, seed: int = 0, num_trials: int = 1024, num_steps: int = 400) -> Task:
    """The Lorenz benchmark of Li et al. (2020), whose outputs standardise each coordinate.

    It is simulated at a step of 0.00025, returned at 0.0025 and observed every 0.025.
    """
    rng, dt, sigma = np.random.default_rng(seed), 0.0025, 0.15
    start = rng.normal(size=(num_trials, 3))
    paths = _simulate(rng, _lorenz, start, sigma, dt, num_steps, substeps=10)
    mean, sd = paths[:, ::10].mean(axis=(0, 1)), paths[:, ::10].std(axis=(0, 1))
    outputs = np.diag(1 / sd), -mean / sd
    task = _gaussian_task(rng, _lorenz, paths, sigma, dt, *outputs, 0.01**2, **_LORENZ)
    task.observations[:, np.arange(num_steps + 1) % 10 > 0] = np.nan
    return task


def line_attractor(
    *, seed: int = 0, num_trials: int = 1, num_steps: int = 4200, num_outputs: int = 56
) -> Task:
    """A simulated stand-in, of the same size, for the paper's hypothalamus recording.

    The drift vanishes on the segment ``s * direction`` with ``|s| <= half_length``, and pulls
    towards its nearest point from elsewhere. Each of two inputs steps to 1 for five seconds, at
    20% and at 60% of the trial, and pushes the state along and off the segment.
    """
    rng, dt, sigma = np.random.default_rng(seed), 0.1, 0.15
    direction, half_length, rate = np.array([0.8, 0.6]), 4.0, 0.5
    input_matrix = np.array([[0.0, 1.6], [1.2, -1.0]])

    def field(x: Numbers, xp: ModuleType) -> Numbers:
        along = xp.clip(x @ direction, -half_length, half_length)
        return rate * (along[..., None] * direction - x)

    since = np.arange(num_steps + 1)[:, None] - np.round(np.array([0.2, 0.6]) * num_steps)
    inputs = ((since >= 0) & (since < 50)).astype(float)
    start = np.tile(-half_length * direction, (num_trials, 1))
    paths = _simulate(rng, field, start, sigma, dt, num_steps, forcing=inputs @ input_matrix.T)
    outputs = _random_outputs(rng, num_outputs, 2, scale=0.25)
    parameters = dict(
        direction=direction, half_length=half_length, rate=rate, input_matrix=input_matrix
    )
    task = _gaussian_task(rng, field, paths, sigma, dt, *outputs, 0.35, **parameters)
    return dataclasses.replace(task, inputs=inputs)


_LORENZ = {"alpha": 10.0, "rho": 28.0, "beta": 8 / 3}


def _lorenz(x: Numbers, xp: ModuleType) -> Numbers:
    alpha, rho, beta = _LORENZ.values()
    u, v, w = x[..., 0], x[..., 1], x[..., 2]
    attractor = xp.stack([alpha * (v - u), u * (rho - w) - v, u * v - beta * w], axis=-1)
    return xp.concatenate([attractor, xp.zeros_like(x[..., 3:])], axis=-1)


def _jax(field: _Field) -> Callable[..., Numbers]:
    return lambda x, t=None: field(jnp.asarray(x), jnp)


def _simulate(
    rng: np.random.Generator,
    field: _Field,
    x: np.ndarray,
    sigma: float,
    dt: float,
    num_steps: int,
    *,
    substeps: int = 1,
    forcing: np.ndarray | None = None,
) -> np.ndarray:
    states, step = [x], dt / substeps
    for i in range(num_steps):
        push = 0.0 if forcing is None else forcing[i]
        for _ in range(substeps):
            x = x + step * (field(x, np) + push) + sigma * np.sqrt(step) * rng.normal(size=x.shape)
        states.append(x)
    return np.stack(states, axis=-2)


def _along_limit_cycle(field: _Field, count: int, dt: float) -> np.ndarray:
    orbit = _simulate(np.random.default_rng(0), field, np.array([2.0, 0.0]), 0.0, dt, 3000)
    crossings = np.flatnonzero((orbit[:-1, 1] < 0) & (orbit[1:, 1] >= 0))
    cycle = orbit[crossings[-2] : crossings[-1] + 1]
    length = np.append(0, np.linalg.norm(np.diff(cycle, axis=0), axis=1).cumsum())
    spots = np.linspace(0, length[-1], count, endpoint=False)
    return np.stack([np.interp(spots, length, coordinate) for coordinate in cycle.T], axis=-1)


def _random_outputs(
    rng: np.random.Generator, num_outputs: int, num_states: int, scale: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    return rng.normal(0, scale, (num_outputs, num_states)), rng.normal(0, scale, num_outputs)


def _gaussian_task(
    rng: np.random.Generator,
    field: _Field,
    paths: np.ndarray,
    sigma: float,
    dt: float,
    loadings: np.ndarray,
    offset: np.ndarray,
    noise_variance: float,
    /,
    **parameters: float | np.ndarray,
) -> Task:
    def readout(x: Numbers) -> Numbers:
        return x @ loadings.T + offset

    observations = rng.normal(readout(paths), np.sqrt(noise_variance))
    parameters.update(loadings=loadings, offset=offset, noise_variance=noise_variance)
    times = dt * np.arange(paths.shape[-2])
    return Task(times, paths, observations, _jax(field), sigma, readout, parameters)
