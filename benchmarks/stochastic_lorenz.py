"""The stochastic Lorenz benchmark, with a neural drift and learned outputs."""

import argparse

from benchmarks import models, report, tasks
from numpyro_sing import SING, metrics


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--batch-size", type=int)
    parser.add_argument("--steps", type=int, default=4000)
    options = parser.parse_args()
    fresh = tasks.stochastic_lorenz(seed=1000).paths
    report.header(
        "trials",
        "seed",
        "latents RMSE",
        "normalised dynamics RMSE",
        "steps",
        "seconds",
        "peak GiB",
        "warnings",
    )
    for seed in range(options.seeds):
        task = tasks.stochastic_lorenz(seed=seed, num_trials=options.trials)
        model, args = models.unknown(task, "neural", hidden=(64,), batch_size=options.batch_size)
        result, seconds, notes = report.timed_run(
            SING(model, num_particles=0), seed, options.steps, *args
        )
        memory, path = report.peak_gib(), result.paths["x"]
        alignment = metrics.affine_alignment(path.mean, task.paths)
        latents = metrics.latents_rmse(path, task.paths, alignment=alignment)
        dynamics = metrics.dynamics_rmse(
            models.fitted_drift(result), task.drift, fresh, normalize=True, alignment=alignment
        )
        report.row(
            options.trials, seed, latents, dynamics, len(result.losses), seconds, memory, notes
        )


if __name__ == "__main__":
    main()
