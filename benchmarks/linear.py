"""The paper's linear task, where the exact posterior is known, beside its baselines."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from benchmarks import baselines, tasks, vdp
from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, metrics

INITIAL_VARIANCE, ITERATIONS = 3.0, 20
RATES = 1e-4, 5e-4, 1e-3, 5e-3, 1e-2, 0.1, 1.0  # the paper's sweep, and two larger ones


def compare_baselines(sing, task):
    y, truth, noise = task.observations, task.paths, task.parameters["noise_variance"] ** 0.5
    model = vdp.Model(
        task.drift,
        task.diffusion,
        jnp.zeros(2),
        INITIAL_VARIANCE * jnp.eye(2),
        lambda x, y: norm.logpdf(y, task.readout(x), noise).sum(),
        task.times,
        num_nodes=2,  # exact, as every integrand is quadratic
    )
    header(*baselines.COLUMNS)
    baselines.run_sing(sing, ITERATIONS, baselines.gaussian_arguments(task), truth)
    baselines.measure(
        "Kalman smoother", 1, truth, lambda: baselines.run_kalman(task, INITIAL_VARIANCE)
    )
    baselines.measure(
        "VDP, ω = 1", ITERATIONS, truth, lambda: baselines.run_vdp(model, y, ITERATIONS, 1.0)
    )
    name = f"Adam, best of {len(RATES)} rates"
    baselines.measure(
        name, ITERATIONS, truth, lambda: baselines.run_adam(model, y, ITERATIONS, RATES)
    )


def main():
    options = parser(__doc__).parse_args()
    size = {"num_trials": 2, "num_steps": 100} if options.quick else {}
    first = tasks.linear(**size)
    model = baselines.gaussian_model(first, INITIAL_VARIANCE)
    sing, messages = SING(model), []
    header("seed", "steps", "ELBO", "latents RMSE", "seconds")
    for seed in range(options.seeds):
        task = tasks.linear(seed=seed, **size)
        fit = timed_run(sing, seed, ITERATIONS, *baselines.gaussian_arguments(task))
        error = metrics.latents_rmse(fit.result.paths["x"], task.paths)
        row(seed, fit.steps, f"{fit.elbo:,.1f}", f"{error:.4f}", f"{fit.seconds:.2f}")
        messages += fit.warnings
    compare_baselines(SING(model), first)
    print_warnings(messages)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
