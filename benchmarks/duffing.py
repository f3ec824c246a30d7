"""Learning the Duffing oscillator's drift and outputs, beside VDP and the true paths."""

import argparse
import dataclasses

import jax
import numpy as np

from benchmarks import drift_baselines, models, report, tasks
from numpyro_sing import SING, metrics


def score(task, drift, means):
    if not np.isfinite(means).all():
        return np.nan
    alignment = metrics.affine_alignment(means, task.paths)
    return metrics.dynamics_rmse(drift, task.drift, task.paths, alignment=alignment)


def fit(task, family, seed, inducing=12, scale=1.0):
    model, args = models.unknown(task, family, inducing=inducing, scale=scale)
    result, seconds, notes = report.timed_run(SING(model, num_particles=0), seed, 200, *args)
    return result, score(task, models.fitted_drift(result), result.paths["x"].mean), seconds, notes


def with_vdp(task, family, seed):
    """Its error at the largest ω that does not diverge, as the paper chooses."""
    for omega in (0.05, 0.01, 0.002):
        with jax.enable_x64(True):
            error = score(task, *drift_baselines.by_vdp(family, task, seed, omega))
        if np.isfinite(error):
            return f"{error:.3f} (ω = {omega})"
    return "diverged"


def coarsened(task, factor):
    """Every ``factor``-th grid point, with the nearest observation within half a new step."""
    kept = np.arange(0, len(task.times), factor)
    y = task.observations[:, kept]
    for shift in sorted(range(-(factor // 2), (factor + 1) // 2), key=abs):
        nearby = task.observations[:, np.clip(kept + shift, 0, len(task.times) - 1)]
        y = np.where(np.isnan(y), nearby, y)
    return dataclasses.replace(
        task, times=task.times[kept], paths=task.paths[:, kept], observations=y
    )


def spread_ratio(task, result):
    """The GP's sd at two states that no path visits, over its sd along the paths."""
    means = np.asarray(result.paths["x"].mean)
    unvisited = metrics.affine_alignment(task.paths, means)(np.array([[-2.5, 0.0], [0.0, 3.0]]))
    sd = (np.sqrt(result.drifts["f"].variance(x)).mean() for x in (unvisited, means[:, ::10]))
    return round(float(next(sd) / next(sd)), 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drifts", nargs="*", default=["cubic", "gp", "neural"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--inducing", type=int, default=12, help="on each axis; 0 lets SING place them"
    )
    parser.add_argument("--scale", type=float, default=1.0, help="of the penalty on SING's network")
    parser.add_argument("--vdp-seeds", type=int, default=1)
    parser.add_argument(
        "--sweep", nargs="*", type=int, default=[2, 4, 8, 16], help="grid coarsenings"
    )
    options = parser.parse_args()
    report.header(
        "drift",
        "seed",
        "SING",
        "true paths",
        "VDP",
        "steps",
        "seconds",
        "peak GiB",
        "GP sd ratio",
        "warnings",
    )
    for family in options.drifts:
        errors = []
        for seed in range(options.seeds):
            task = tasks.duffing(seed=seed)
            result, error, seconds, notes = fit(task, family, seed, options.inducing, options.scale)
            with jax.enable_x64(True):
                floor = metrics.dynamics_rmse(
                    drift_baselines.from_true_paths(family, task, seed), task.drift, task.paths
                )
            errors.append((error, floor))
            peer = with_vdp(task, family, seed) if seed < options.vdp_seeds else ""
            ratio = spread_ratio(task, result) if family == "gp" else ""
            report.row(
                family,
                seed,
                *errors[-1],
                peer,
                len(result.losses),
                seconds,
                report.peak_gib(),
                ratio,
                notes,
            )
        report.row(family, "median", *np.median(errors, 0))
    report.header("step", "SING, neural drift", "VDP, neural drift", "warnings")
    for factor in options.sweep:
        task = coarsened(tasks.duffing(), factor)
        _, error, _, notes = fit(task, "neural", 0, scale=options.scale)
        report.row(0.015 * factor, error, with_vdp(task, "neural", 0), notes)


if __name__ == "__main__":
    main()
