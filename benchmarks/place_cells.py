"""The paper's place-cell task with x(0) ~ N(0, 3 I), which says nothing of the true start."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from benchmarks import baselines, models, tasks, vdp
from benchmarks.report import header, parser, print_warnings, row, timed_run
from numpyro_sing import SING, metrics

INITIAL_VARIANCE, MAX_STEPS = 3.0, 60
OMEGA = 0.05  # the paper's
RATES = 1e-2, 0.1, 1.0  # the paper's best, which is its largest, and two larger ones


def compare_baselines(task, iterations):
    def log_likelihood(x, y):
        rates = task.readout(x)
        return jnp.sum(y * jnp.log(rates) - rates) - jnp.sum(gammaln(y + 1))

    y, truth, initial = task.observations, task.paths, (jnp.zeros(2), INITIAL_VARIANCE * jnp.eye(2))
    model = vdp.Model(task.drift, task.diffusion, *initial, log_likelihood, task.times)
    known, args = models.known(task, INITIAL_VARIANCE)
    print(f"\nBaselines on {len(y)} trials, seed 0")
    header(*baselines.COLUMNS)
    baselines.run_sing(SING(known), MAX_STEPS, args, truth)
    for name, nodes in (("linearised", None), ("5 nodes an axis", 5)):
        baselines.measure(
            f"conditional moments, {name}",
            1,
            truth,
            lambda n=nodes: baselines.run_conditional_moments(task, INITIAL_VARIANCE, n),
        )
    name = f"VDP, ω = {OMEGA}"
    baselines.measure(
        name, iterations, truth, lambda: baselines.run_vdp(model, y, iterations, OMEGA)
    )
    name = f"Adam, best of {len(RATES)} rates"
    baselines.measure(
        name, iterations, truth, lambda: baselines.run_adam(model, y, iterations, RATES)
    )


def compare_starts(seeds, size):
    sing, messages = SING(models.known(tasks.place_cells(**size), INITIAL_VARIANCE)[0]), []
    reference = "ELBO less the reference's", "reference's RMSE"
    header("seed", "steps", "seconds", "ELBO", "latents RMSE", *reference)
    for seed in range(seeds):
        task = tasks.place_cells(seed=seed, **size)
        fit, best = (
            timed_run(sing, seed, MAX_STEPS, task.times, task.observations, init_params=start)
            for start in (None, {"x": task.paths})
        )
        error, floor = (
            f"{metrics.latents_rmse(f.result.paths['x'], task.paths):.4f}" for f in (fit, best)
        )
        gap = f"{fit.elbo - best.elbo:+.1f}"
        row(seed, fit.steps, f"{fit.seconds:.1f}", f"{fit.elbo:,.1f}", error, gap, floor)
        messages += fit.warnings
    print_warnings(messages)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--baseline-trials", type=int, default=4, help="0 skips the baselines")
    options = arguments.parse_args()
    size = {"num_trials": 2, "num_steps": 200} if options.quick else {}
    if options.seeds:
        compare_starts(options.seeds, size)
    if options.baseline_trials:
        task = tasks.place_cells(**{"num_trials": options.baseline_trials} | size)
        compare_baselines(task, 20 if options.quick else 500)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
