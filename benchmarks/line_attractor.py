"""The paper's hypothalamus analysis at its size, on a simulated line attractor."""

import argparse

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.constraints import positive

from benchmarks import report, tasks
from numpyro_sing import (
    SING,
    gp_drift,
    inducing_grid,
    kernels,
    latent_sde,
    metrics,
    observe,
    pca_loadings,
)


def switching_model(activity, seed, regimes=4, inducing=8):
    """Loadings fixed by PCA, as in the paper; the drift, inputs and noise levels are learned."""
    loadings, offset, scores = pca_loadings(activity, 2)
    points = inducing_grid(scores, inducing) if inducing else None
    boundaries = np.random.default_rng(seed).normal(size=(regimes - 1, 3))

    def model(times, inputs, y=None):
        kernel = kernels.SmoothlySwitchingLinear(
            numpyro.param("boundaries", boundaries),
            numpyro.param("centers", jnp.zeros((regimes, 2))),
            numpyro.param("slope_variance", jnp.ones(2), constraint=positive),
            numpyro.param("offset_variance", 1.0, constraint=positive),
        )
        effect = numpyro.param("effect", jnp.zeros((2, inputs.shape[-1])))
        sigma = numpyro.param("sigma", jnp.full(2, 0.3), constraint=positive)
        noise = numpyro.param("noise", jnp.ones(len(offset)), constraint=positive)
        drift, initial = gp_drift("f", kernel, points), dist.Normal(jnp.zeros(2), 3.0)
        x = latent_sde("x", drift, sigma, initial, times, forcing=inputs @ effect.T)
        observe("y", dist.Normal(x @ loadings.T + offset, noise), y)

    return model, lambda x: x @ loadings.T + offset


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument(
        "--inducing", type=int, default=8, help="on each axis; 0 lets SING place them"
    )
    options = parser.parse_args()
    report.header(
        "seed", "steps", "seconds", "peak GiB", "slow mass within 0.5 of the line",
        "share of the visited line that is slow", "input angles (degrees)", "input sizes / true",
        "forward R² at 1, 5, 15 s", "warnings",
    )  # fmt: skip
    for seed in range(options.seeds):
        task = tasks.line_attractor(seed=seed)
        activity, truth = task.observations[0], task.paths[0]
        model, readout = switching_model(activity, seed, inducing=options.inducing)
        result, seconds, notes = report.timed_run(
            SING(model, num_particles=0), seed, 200, task.times, task.inputs, activity
        )
        path, drift = result.paths["x"], result.drifts["f"]
        alignment = metrics.affine_alignment(path.mean, truth)

        def slow(states, drift=drift, alignment=alignment):
            own = np.linalg.solve(alignment.matrix, (states - alignment.offset).T).T
            return np.asarray(drift.slow_point_probability(own, 0.05))

        direction, half = task.parameters["direction"], task.parameters["half_length"]
        grid = np.asarray(inducing_grid(truth, 80))
        off_line = np.linalg.norm(
            grid - np.clip(grid @ direction, -half, half)[:, None] * direction, axis=1
        )
        visited = np.linspace(
            *np.clip(np.quantile(truth @ direction, [0.01, 0.99]), -half, half), 50
        )
        found, true = (
            alignment.matrix @ np.asarray(result.params["effect"]),
            task.parameters["input_matrix"],
        )
        sizes = np.linalg.norm(found, axis=0), np.linalg.norm(true, axis=0)
        angles = np.degrees(np.arccos(np.sum(found * true, 0) / (sizes[0] * sizes[1])))
        forcing = task.inputs @ np.asarray(result.params["effect"]).T
        r2 = metrics.forward_r2(
            drift, path, activity, task.times, [1, 5, 15], readout=readout, forcing=forcing
        )
        report.row(
            seed, len(result.losses), seconds, report.peak_gib(),
            float(slow(grid)[off_line < 0.5].sum() / slow(grid).sum()),
            float(np.mean(slow(visited[:, None] * direction) > 0.5)),
            angles.round(1), (sizes[0] / sizes[1]).round(2), np.round(r2, 2), notes,
        )  # fmt: skip


if __name__ == "__main__":
    main()
