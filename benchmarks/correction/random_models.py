"""The one-state random models beside a filter on a grid: how far off are draws that do not warn?"""

import jax
import numpy as np
from scipy import sparse, stats

from benchmarks import random_models
from benchmarks.exact import forward_backward, moments
from benchmarks.report import header, parser, row, timed_run
from numpyro_sing import SING

EXTENT = 6.0  # in units of the states' scale


def exact(structure, times, p, y):
    """The mean and sd of each state, ``(trials, T)``, and the log-likelihood."""
    steps = np.diff(times)
    width = min(0.01, 0.6 * p["sigma"] * np.sqrt(steps.min()))
    z = np.arange(-EXTENT, EXTENT, width)
    noise = p["sigma"] * random_models.noise_shape(structure, z, np) * np.ones(len(z))
    velocity = p["rate"] * random_models.DRIFTS[structure.drift](z[:, None], np)[:, 0]

    def move(i):
        after, sd = z + steps[i] * velocity, noise * np.sqrt(steps[i])
        reach = int(5 * sd[np.abs(z) < 3].max() / width) + 1
        to = np.round((after + EXTENT) / width).astype(int)[:, None] + np.arange(-reach, reach + 1)
        inside, to = (to >= 0) & (to < len(z)), np.clip(to, 0, len(z) - 1)
        density = np.exp(-0.5 * ((z[to] - after[:, None]) / sd[:, None]) ** 2) / sd[:, None]
        mass = inside * density * width / np.sqrt(2 * np.pi)
        starts = to.shape[1] * np.arange(len(z) + 1)
        return sparse.csr_array((mass.ravel(), to.ravel(), starts), (len(z), len(z)))

    moves, found = [move(i) for i in range(len(steps))], []
    likelihood = random_models.LIKELIHOODS[structure.likelihood](
        z[:, None] * p["loadings"].T, p["noise"]
    )
    for centre, own in zip(p["centre"][:, 0], y, strict=True):
        logs = np.asarray(likelihood.log_prob(np.nan_to_num(own)[:, None]))
        logs = np.where(np.isnan(own)[:, None], 0.0, logs).sum(-1)
        first, tops = width * stats.norm.pdf(z, centre, p["spread"]), logs.max(1, keepdims=True)
        marginals, evidence = forward_backward(first, moves.__getitem__, np.exp(logs - tops))
        found.append((*moments(marginals, z * p["scale"]), evidence + tops.sum()))
    mean, sd, evidence = map(np.array, zip(*found, strict=True))
    return mean, sd, evidence.sum()


def main():
    seeds = parser(__doc__).parse_args().seeds
    header(
        "drift, likelihood",
        "warn",
        "largest shift of the rest, sd",
        "of their chains",
        "error in log p(y)",
    )
    for structure in (structure for structure in random_models.STRUCTURES if structure.dim == 1):
        sing, silent = SING(random_models.make_model(structure)), []
        for seed in range(seeds):
            args = random_models.draw(structure, seed)
            if (fit := timed_run(sing, seed, 200, *args)).warnings:
                continue
            mean, sd, evidence = exact(structure, *args)
            means = fit.result.sample_posterior(seed, 1000)["x"].mean(0), fit.result.paths["x"].mean
            shifts = (np.max(np.abs(np.asarray(own)[..., 0] - mean) / sd) for own in means)
            silent.append([*shifts, abs(fit.result.log_evidence - evidence)])
        worst = (f"{figure:.2f}" for figure in np.max(silent, 0)) if silent else [""] * 3
        row("{}, {}".format(*structure), f"{seeds - len(silent)} of {seeds}", *worst)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
