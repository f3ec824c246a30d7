"""A first fit with its draws, beside NUTS until it has 400 effective draws."""

import jax
import numpy as np
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import biject_to
from numpyro.infer import NUTS, init_to_median

from benchmarks import real, report, subjects
from benchmarks.dynamics import weekly
from benchmarks.speed.timing import now
from benchmarks.speed.volatility import series
from numpyro_sing import SING, LatentSDEReparam

ESS, WARMUP, DRAWS = 400, 500, 1000
# A model, and its arguments for a size and a seed.
TASKS = {
    "volatility": (real.volatility_model(True), series),
    "weekly": (weekly.model, lambda _, seed: weekly.arguments(seed)),
    "subjects": (subjects.counts, subjects.arguments),
}


def _note(draws, ess):
    name = "sigma" if "sigma" in draws else "correlation"
    symbol = {"sigma": "σ", "correlation": "ρ"}[name]
    return f"{symbol} {draws[name].mean():.3f} ({draws[name].std():.3f}), ESS {ess:.0f}"


def _posterior(sing, args, seed):
    key, begun = jax.block_until_ready(jax.random.key(seed)), now()
    result = report.timed_run(sing, seed, 200, *args)[0]
    draws = jax.device_get(result.sample_posterior(key, DRAWS))
    seconds, own = now() - begun, draws.get("sigma", draws.get("correlation"))
    worth = DRAWS**2 / np.sum(np.unique(own, return_counts=True)[1] ** 2)
    return seconds, _note(draws, min(worth, result.diagnostics.ess))


def sing_posterior(task, size, warm, seed):
    """If ``warm``, the same ``SING`` has fitted other data before."""
    model, arguments = TASKS[task]
    sing = SING(model)
    if warm:
        _posterior(sing, arguments(size, seed + 100), seed)
    return _posterior(sing, arguments(size, seed), seed)


def sing_growth(task, size):
    """The time of a second fit with its draws, and the peak memory of the process."""
    return sing_posterior(task, size, True, 0)[0], report.peak_gib()


def nuts_posterior(task, size, seed):
    """One chain, until every hyperparameter has enough effective draws."""
    model, arguments = TASKS[task]
    kernel = NUTS(handlers.reparam(model, {"x": LatentSDEReparam()}), init_strategy=init_to_median)
    args = arguments(size, seed)
    key, begun = jax.block_until_ready(jax.random.key(seed)), now()
    state = kernel.init(key, WARMUP, None, args, {})
    step = jax.jit(lambda state: kernel.sample(state, args, {}))
    hypers = [name for name in state.z if not name.startswith(("x_", "standard"))]
    draws, ess = [], 0.0
    while ess < ESS:
        state = step(state)
        draws.append({name: np.asarray(state.z[name]) for name in hypers})
        if len(draws) >= WARMUP + 200 and len(draws) % 50 == 0:
            kept = {name: np.array([draw[name] for draw in draws[WARMUP:]]) for name in hypers}
            ess = min(np.min(np.abs(effective_sample_size(c[None]))) for c in kept.values())
    seconds, sites = now() - begun, handlers.trace(handlers.seed(model, 0)).get_trace(*args)
    return seconds, _note({n: biject_to(sites[n]["fn"].support)(z) for n, z in kept.items()}, ess)
