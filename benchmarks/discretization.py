"""The gap between the discrete and the continuous ELBO of one q: the paper's Theorem 1.

The model is a damped pendulum, whose drift is Lipschitz as the theorem asks, with five Gaussian
observations. Each seed draws them and a q, ``dx = (A(t) x + b(t)) dt + σ dw``. The continuous ELBO
comes from integrating q's moments; the discrete one is the package's, for q's Euler chain.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.integrate import solve_ivp
from scipy.stats import norm

from benchmarks import baselines, vdp
from benchmarks.report import header, parser, row
from numpyro_sing import SING, latent_sde, observe

SIGMA, NOISE, DURATION, NODES = 0.7, 0.5, 2.0, 12
OBSERVATION_TIMES = np.linspace(0, DURATION, 5)
INITIAL_VARIANCE = 0.3  # of q; the prior's is 1


def drift(x, t=None, xp=jnp):
    return xp.stack([x[..., 1], -2 * xp.sin(x[..., 0]) - x[..., 1] / 2], -1)


def model(times, length, y=None):
    x = latent_sde("x", drift, SIGMA, dist.Normal(jnp.zeros(2), 1.0), times, lengths=length)
    observe("y", dist.Normal(x, NOISE), y)


def draw(seed):
    """A function from times to q's A and b, q's initial mean, and the observations."""
    rng = np.random.default_rng(seed)
    matrices, offsets = rng.normal(0, 0.5, (2, 2, 2)), rng.normal(size=(2, 2))

    def coefficients(t):
        wave = np.sin(3 * np.asarray(t))[..., None]
        matrix = matrices[0] - np.eye(2) + wave[..., None] * matrices[1]
        return matrix, offsets[0] + wave * offsets[1]

    return coefficients, rng.normal(size=2), rng.normal(size=(len(OBSERVATION_TIMES), 2))


def continuous_elbo(coefficients, start, y):
    nodes, weights = baselines.gauss_hermite(NODES, 2)

    def slopes(t, state):
        (matrix, offset), mean, covariance = coefficients(t), state[:2], state[2:6].reshape(2, 2)
        x = mean + nodes @ np.linalg.cholesky(covariance).T
        energy = weights @ ((drift(x, xp=np) - x @ matrix.T - offset) ** 2).sum(-1) / (2 * SIGMA**2)
        spread = matrix @ covariance + covariance @ matrix.T + SIGMA**2 * np.eye(2)
        return np.concatenate([matrix @ mean + offset, spread.ravel(), [energy]])

    first = np.concatenate([start, INITIAL_VARIANCE * np.eye(2).ravel(), [0.0]])
    states = solve_ivp(
        slopes, (0, DURATION), first, t_eval=OBSERVATION_TIMES, rtol=1e-10, atol=1e-12
    ).y
    likelihood = norm.logpdf(y, states[:2].T, NOISE).sum() - states[[2, 5]].sum() / (2 * NOISE**2)
    divergence = np.sum(INITIAL_VARIANCE + start**2 - 1 - np.log(INITIAL_VARIANCE)) / 2
    return likelihood - divergence - states[-1, -1]


def discrete_elbo(sing, coefficients, start, y, num_steps, size):
    """Every grid is padded to ``size`` points, so that all share their compiled code."""
    times = DURATION / num_steps * np.arange(size)
    seen = np.full((size, 2), np.nan)
    seen[: num_steps + 1 : num_steps // (len(y) - 1)] = y
    args = times, np.array(num_steps + 1), seen
    matrix, offset = coefficients(times[:-1])
    real = (np.arange(size - 1) < num_steps)[:, None]
    parts = matrix * real[..., None], offset * real, start, INITIAL_VARIANCE * np.eye(2)
    chain = baselines.euler_chain(times, vdp.State(*(part[None] for part in parts)), SIGMA)
    state = sing.init(jax.random.key(0), *args, init_params={"x": np.zeros((size, 2))})
    return -float(sing.evaluate(state.replace(chains={"x": chain}), *args))


def main():
    options = parser(__doc__).parse_args()
    counts = 4 ** np.arange(2, 5 if options.quick else 7)
    sing = SING(model, expectation="gauss_hermite", num_nodes=NODES)
    steps = (f"gap at Δt = 1/{count / DURATION:.0f}" for count in counts)
    header("seed", "continuous ELBO", *steps, "fitted order")
    for seed in range(options.seeds):
        drawn = draw(seed)
        limit = continuous_elbo(*drawn)
        gaps = [discrete_elbo(sing, *drawn, count, counts[-1] + 1) - limit for count in counts]
        order = np.polyfit(np.log(DURATION / counts), np.log(np.abs(gaps)), 1)[0]
        row(seed, f"{limit:.3f}", *(f"{gap:+.2e}" for gap in gaps), f"{order:.2f}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
