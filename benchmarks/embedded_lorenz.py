"""The Lorenz attractor among random walks, in up to 50 dimensions, beside the paper's table."""

import jax
import numpy as np

from benchmarks import baselines, tasks
from benchmarks.report import header, parser, peak_gib, print_warnings, row, timed_run
from numpyro_sing import SING, metrics

MAX_STEPS = 60
PAPER = {3: 0.1419, 5: 0.1870, 10: 0.2726, 20: 0.3978, 50: 0.6778}  # its Monte Carlo column


def measure(dim, seeds, size):
    """Print one row, and return the warnings."""
    sing = SING(baselines.gaussian_model(tasks.embedded_lorenz(dim, **size), 1.0))
    errors, steps, seconds, messages = [], [], [], []
    for seed in range(seeds):
        task = tasks.embedded_lorenz(dim, seed=seed, **size)
        fit = timed_run(sing, seed, MAX_STEPS, *baselines.gaussian_arguments(task))
        errors.append(metrics.latents_rmse(fit.result.paths["x"], task.paths))
        steps.append(fit.steps)
        seconds.append(f"{fit.seconds:.1f}")
        messages += fit.warnings
        fit = sing.last_result = None  # so that two fits are never held at once
    mean, worst = (f"{e:.4f} ({e / PAPER[dim] - 1:+.1%})" for e in (np.mean(errors), max(errors)))
    cost = ", ".join(steps), ", ".join(seconds), f"{peak_gib():.1f}"
    row(dim, f"{PAPER[dim]:.4f}", mean, worst, *cost)
    return messages


def main():
    arguments = parser(__doc__)
    arguments.add_argument(
        "--dims", type=int, nargs="+", choices=PAPER, help="D = 50 takes one seed"
    )
    options = arguments.parse_args()
    size = {"num_trials": 2, "num_steps": 200} if options.quick else {}
    header("D", "paper", "mean RMSE", "worst RMSE", "steps", "seconds", "peak memory, GiB")
    messages = []
    for dim in sorted(options.dims or ([3, 5] if options.quick else PAPER)):
        messages += measure(dim, 1 if dim == 50 else options.seeds, size)
    print_warnings(messages)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
