"""One measurement each, made in a new process: ``python -m benchmarks.speed.cases NAME ARGS``.

A case prints its seconds and a note as JSON. Imports and simulation are never timed.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, optim
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoNormal

from benchmarks import baselines, chain, models, real, report, tasks
from numpyro_sing import SING, LatentSDEReparam, latent_sde, metrics, observe

ESS, WARMUP = 400, 500
now = time.perf_counter


def _key():
    return jax.block_until_ready(jax.random.key(0))


def chains(shapes):
    jax.config.update("jax_enable_x64", True)
    return [chain.measure(*shape, None)[:2] for shape in shapes]


def _linear():
    task = tasks.linear()
    return task, baselines.gaussian_model(task, 3.0), baselines.gaussian_arguments(task)


def sing_update():
    jax.config.update("jax_enable_x64", True)
    _, model, args = _linear()
    sing, args = SING(model, step_size=1.0), jax.device_put(args)
    state, update = sing.init(_key(), *args), jax.jit(sing.update)
    seconds = chain.best_time(lambda: update(state, *args), 3.0, 10)
    return seconds, f"ELBO {-update(state, *args)[1]:,.3f}"


def sing_first_fit():
    _, model, args = _linear()
    _key()
    result, seconds, _ = report.timed_run(SING(model), 0, 20, *args)
    return seconds, f"ELBO {-result.losses[-1]:,.3f}"


def dynamax(first):
    jax.config.update("jax_enable_x64", True)
    task = tasks.linear()
    smooth, y = baselines.kalman_smoother(task, 3.0), jnp.asarray(task.observations)
    begun = now()
    found = jax.block_until_ready(smooth(y))
    seconds = now() - begun if first else chain.best_time(lambda: smooth(y), 3.0, 10)
    return seconds, f"log-likelihood {found.marginal_loglik.sum():,.3f}"


def sing_place_cells():
    task = tasks.place_cells()
    model, args = models.known(task, 3.0)
    sing, key, begun, unclocked = SING(model), _key(), now(), 0.0
    state = sing.init(key, *args)
    for step in range(61):
        jax.block_until_ready(state)
        paused, params = now(), sing.get_params(state)
        path = baselines.Smoothed(params["x_sing_mean"], params["x_sing_covariance"])
        if (error := metrics.latents_rmse(path, task.paths)) < 0.25 or step == 60:
            return paused - begun - unclocked, f"RMSE {error:.3f} after {step} updates"
        unclocked += now() - paused
        state = sing.update(state, *args)[0]


def svi_place_cells():
    task = tasks.place_cells()
    model, args = models.known(task, 3.0)
    svi, key, begun = SVI(model, AutoNormal(model), optim.Adam(0.01), Trace_ELBO()), _key(), now()
    params = jax.block_until_ready(svi.run(key, 3000, *args, progress_bar=False).params)
    seconds = now() - begun
    return (
        seconds,
        f"RMSE of the means {metrics.latents_rmse(params['x_auto_loc'], task.paths):.2f}",
    )


def _volatility(size):
    """A simulated series with the pound/dollar estimates."""
    rng, x = np.random.default_rng(0), np.zeros(size)
    for i in range(1, size):
        x[i] = 0.975 * x[i - 1] + 0.17 * rng.normal()
    returns = np.exp((x - 0.9) / 2) * rng.normal(size=size)
    return real.volatility_model(True), (np.arange(float(size)), returns)


POSTERIORS = {
    "pound_dollar": lambda: real.pound_dollar(True),
    "lynx_hare": real.lynx_hare,
    "volatility": lambda: _volatility(20_000),
}


def sing_posterior(name, particles=0):
    model, args = POSTERIORS[name]()
    key, begun = _key(), now()
    result = report.timed_run(SING(model, num_particles=particles), 0, 200, *args)[0]
    sigma = np.asarray(result.sample_posterior(key, 500)["sigma"])
    seconds = now() - begun
    worth = len(sigma) ** 2 / np.sum(np.unique(sigma, return_counts=True)[1] ** 2)
    ess = min(worth, result.diagnostics.ess)
    return seconds, f"σ {sigma.mean():.3f} ({sigma.std():.3f}), ESS {ess:.0f}"


def nuts_posterior(name, budget):
    """One chain, until it has enough effective draws or has run for ``budget`` seconds."""
    model, args = POSTERIORS[name]()
    model = handlers.reparam(model, {"x": LatentSDEReparam()})
    kernel, key, begun = NUTS(model, init_strategy=init_to_median), _key(), now()
    state = kernel.init(key, WARMUP, None, args, {})
    step = jax.jit(lambda state: kernel.sample(state, args, {}))
    hypers, draws, ess = [name for name in state.z if not name.startswith("x")], [], 0.0
    while ess < ESS and now() - begun < budget:
        state = step(state)
        draws.append({name: np.asarray(state.z[name]) for name in hypers})
        if len(draws) >= WARMUP + 200 and len(draws) % 50 == 0:
            kept = {name: np.array([draw[name] for draw in draws[WARMUP:]]) for name in hypers}
            ess = min(np.min(np.abs(effective_sample_size(c[None]))) for c in kept.values())
    seconds = now() - begun
    if not ess:
        return seconds, f"stopped after {len(draws)} iterations, {WARMUP} being warm-up"
    sigma = np.exp(kept["sigma"])
    note = f"σ {sigma.mean():.3f} ({sigma.std():.3f}), ESS {ess:.0f}"
    return seconds, note if ess >= ESS else f"stopped at {note}"


def scaling(trials, size):
    """A first and a second fit of counts from a damped rotation. The second compiles nothing."""
    rng, times = np.random.default_rng(0), 0.01 * np.arange(size)
    loadings = rng.normal(0, 0.5, (10, 2))
    phase = 3 * times + rng.uniform(0, 7, (trials, 1))
    counts = rng.poisson(np.exp(np.stack([np.cos(phase), np.sin(phase)], -1) @ loadings.T))

    def model(times, counts):
        def drift(x, t):
            return jnp.array([-0.1 * x[0] - 3 * x[1], 3 * x[0] - 0.1 * x[1]])

        x = latent_sde("x", drift, 0.5, dist.Normal(jnp.zeros((trials, 2)), 1.0), times)
        observe("counts", dist.Poisson(jnp.exp(x @ loadings.T)), counts)

    def record(event, seconds, **_):
        compiling.append(seconds * event.endswith("backend_compile_duration"))

    sing, compiling = SING(model), []
    jax.monitoring.register_event_duration_secs_listener(record)
    result = report.timed_run(sing, 0, 100, times, counts).result
    steps, peak = len(result.losses) if result.converged else "not converged", report.peak_gib()
    result = sing.last_result = None
    second = report.timed_run(sing, 0, 100, times, counts)[1]
    return second, dict(steps=steps, compiling=sum(compiling), peak=peak)


if __name__ == "__main__":
    from benchmarks.speed import dynestyx_cases

    cases = globals() | vars(dynestyx_cases)
    print(json.dumps(cases[sys.argv[1]](*map(json.loads, sys.argv[2:]))))
