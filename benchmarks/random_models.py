"""Fit random models with default settings, and count every kind of failure.

A structure fixes the drift family, the likelihood and the shapes. Each draw of it has its own
parameters, state scale, time grid, sparsity and data, all passed as arguments.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from numpyro_sing import SING, ApproximationWarning, latent_sde, observe

MAX_STEPS, UPDATES = 200, 15
ROUNDING = 1e-9  # relative to the loss

DRIFTS = {
    "linear": lambda z, xp: -z + (z[..., ::-1] - z),
    "cubic": lambda z, xp: -(z**3) / 2,
    "double well": lambda z, xp: z - z**3,
    "oscillator": lambda z, xp: xp.stack(
        [z[..., 1], (1 - z[..., 0] ** 2) * z[..., 1] - z[..., 0]], -1
    ),
    "pendulum": lambda z, xp: xp.stack([z[..., 1], -2 * xp.sin(z[..., 0]) - z[..., 1] / 2], -1),
    "varying noise": lambda z, xp: -z,
}
LIKELIHOODS = {
    "Gaussian": lambda u, noise: dist.Normal(u, noise),
    "Poisson": lambda u, noise: dist.Poisson(jnp.exp(u) / noise),
    "Bernoulli": lambda u, noise: dist.Bernoulli(logits=u / noise),
    "Student-t": lambda u, noise: dist.StudentT(3.0, u, noise),
    "volatility": lambda u, noise: dist.Normal(0.0, noise * jnp.exp(u / 2)),
    "squared": lambda u, noise: dist.Normal(u**2, noise),
}


class Structure(NamedTuple):
    drift: str
    likelihood: str
    trials: int
    size: int
    dim: int


STRUCTURES = [
    Structure("double well", "Student-t", 1, 120, 1),
    Structure("varying noise", "Poisson", 2, 60, 1),
    Structure("oscillator", "Gaussian", 1, 150, 2),
    Structure("linear", "Gaussian", 2, 2, 3),
    Structure("linear", "Poisson", 1, 200, 2),
    Structure("linear", "Student-t", 3, 5, 1),
    Structure("linear", "squared", 1, 80, 1),
    Structure("linear", "volatility", 1, 300, 1),
    Structure("cubic", "Gaussian", 1, 50, 5),
    Structure("cubic", "Bernoulli", 2, 100, 1),
    Structure("cubic", "volatility", 1, 3, 2),
    Structure("double well", "Gaussian", 3, 300, 1),
    Structure("double well", "Poisson", 1, 100, 2),
    Structure("double well", "squared", 1, 150, 1),
    Structure("oscillator", "Bernoulli", 1, 200, 2),
    Structure("oscillator", "Poisson", 2, 100, 2),
    Structure("pendulum", "Student-t", 1, 100, 2),
    Structure("pendulum", "squared", 1, 60, 2),
    Structure("varying noise", "Gaussian", 1, 100, 2),
    Structure("varying noise", "volatility", 1, 10, 1),
]


class Outcome(NamedTuple):
    """``rise`` is the largest relative increase of a loss, in ``run`` or in repeated ``update``."""

    finite: bool
    converged: bool
    rise: float
    steps: int
    warned: bool
    seconds: float


def noise_shape(structure, z, xp):
    return xp.sqrt(0.5 + z**2 / 2) if structure.drift == "varying noise" else 1.0


def make_model(structure):
    def model(times, p, y=None):
        def drift(x, t):
            return p["scale"] * p["rate"] * DRIFTS[structure.drift](x / p["scale"], jnp)

        def diffusion(x, t):
            return p["scale"] * p["sigma"] * noise_shape(structure, x / p["scale"], jnp)

        constant = structure.drift != "varying noise"
        initial = dist.Normal(p["scale"] * p["centre"], p["scale"] * p["spread"])
        x = latent_sde(
            "x", drift, p["scale"] * p["sigma"] if constant else diffusion, initial, times
        )
        signal = x / p["scale"] @ p["loadings"].T
        observe("y", LIKELIHOODS[structure.likelihood](signal, p["noise"]), y)

    return model


def draw(structure, seed):
    """The arguments of one random model, with data simulated from it."""
    rng = np.random.default_rng([STRUCTURES.index(structure), seed])

    def log_uniform(low, high):
        return np.asarray(np.exp(rng.uniform(np.log(low), np.log(high))))

    rate, (_, _, trials, size, dim) = log_uniform(0.1, 10), structure
    p = {
        "scale": log_uniform(1e-3, 1e3),
        "rate": rate,
        "sigma": np.asarray(np.sqrt(rate) * log_uniform(0.1, 1.2)),
        "centre": rng.normal(0, 0.5, (trials, dim)),
        "spread": log_uniform(0.05, 1),
        "loadings": rng.normal(0, dim**-0.5, (2, dim)),
        "noise": log_uniform(0.05, 1),
    }
    steps = log_uniform(0.01, 0.07) / rate * rng.uniform(0.5, 1.5, size - 1)
    path = [p["centre"] + p["spread"] * rng.normal(size=(trials, dim))]
    for dt in steps:
        z = path[-1]
        kick = p["sigma"] * noise_shape(structure, z, np) * np.sqrt(dt) * rng.normal(size=z.shape)
        path.append(z + dt * rate * DRIFTS[structure.drift](z, np) + kick)
    signal = np.stack(path, 1) @ p["loadings"].T
    y = _emit(rng, structure.likelihood, signal, p["noise"]).astype(float)
    y[rng.uniform(size=(trials, size)) > log_uniform(0.03, 1)] = np.nan
    return np.append(0, steps.cumsum()), p, y


def _emit(rng, likelihood, u, noise):
    """Draws of ``LIKELIHOODS``, in NumPy because JAX would compile a sampler for each shape."""
    return {
        "Gaussian": lambda: rng.normal(u, noise),
        "Poisson": lambda: rng.poisson(np.exp(u) / noise),
        "Bernoulli": lambda: rng.logistic(u / noise) > 0,
        "Student-t": lambda: u + noise * rng.standard_t(3, u.shape),
        "volatility": lambda: rng.normal(0, noise * np.exp(u / 2)),
        "squared": lambda: rng.normal(u**2, noise),
    }[likelihood]()


def check(sing, args, seed):
    """Fit one model with ``run``, and again with plain updates, whose losses are never shifted."""
    key, begun = jax.random.key(seed), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sing.run(key, MAX_STEPS, *args, progress_bar=False)
    seconds = time.perf_counter() - begun
    state, losses = sing.init(key, *args), []
    for _ in range(UPDATES):
        state, loss = sing.update(state, *args)
        losses.append(float(loss))
    series = result.losses, np.array(losses)
    rise = max(np.max(np.diff(s) / (1 + np.abs(s[1:])), initial=0.0) for s in series)
    finite = all(np.isfinite(a).all() for a in (*series, *result.params.values()))
    warned = any(issubclass(w.category, ApproximationWarning) for w in caught)
    return Outcome(finite, result.converged, float(rise), len(result.losses), warned, seconds)


def _row(label, outcomes):
    finite, converged, rise, steps, warned, seconds = map(np.array, zip(*outcomes, strict=True))
    return (
        f"| {label} | {len(outcomes)} | {np.sum(~finite)} | {np.sum(rise > ROUNDING)} "
        f"| {np.sum(~converged)} | {warned.sum()} | {np.median(steps):.0f} | {steps.max()} "
        f"| {seconds.max():.1f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="draws of each structure")
    parser.add_argument("--quick", action="store_true", help="only the first three structures")
    options = parser.parse_args()
    print(
        "| drift, likelihood, trials × T × D | fits | not finite | loss rose | not converged "
        "| approximation warning | median steps | most steps | longest, s |\n" + "|---" * 9 + "|"
    )
    everything = []
    for structure in STRUCTURES[: 3 if options.quick else None]:
        sing = SING(make_model(structure), num_particles=0)
        outcomes = [check(sing, draw(structure, seed), seed) for seed in range(options.seeds)]
        print(_row("{}, {}, {} × {} × {}".format(*structure), outcomes), flush=True)
        everything += outcomes
    print(_row("all", everything))
    print(f"\nLargest relative rise of a loss: {max(o.rise for o in everything):.1e}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
