"""A stochastic volatility model: its posterior beside NUTS, and its maximum beside TMB."""

import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_median

from benchmarks import real, report
from benchmarks.speed.timing import first_key, now
from numpyro_sing import SING, LatentSDEReparam

ESS, WARMUP, DRAWS = 400, 500, 500
HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "tmb"


def series(size, seed):
    """Times and returns, simulated with the estimates of the pound/dollar series."""
    rng, x = np.random.default_rng(seed), np.zeros(size)
    for i in range(1, size):
        x[i] = 0.975 * x[i - 1] + 0.17 * rng.normal()
    return np.arange(float(size)), np.exp((x - 0.9) / 2) * rng.normal(size=size)


def _posterior(sing, args, seed):
    key, begun = jax.block_until_ready(jax.random.key(seed)), now()
    result = report.timed_run(sing, seed, 200, *args)[0]
    sigma = jax.device_get(result.sample_posterior(key, DRAWS))["sigma"]
    seconds = now() - begun
    worth = len(sigma) ** 2 / np.sum(np.unique(sigma, return_counts=True)[1] ** 2)
    ess = min(worth, result.diagnostics.ess)
    return seconds, f"σ {sigma.mean():.3f} ({sigma.std():.3f}), ESS {ess:.0f}"


def sing_posterior(size, warm, seed):
    """If ``warm``, the same ``SING`` has fitted another series before."""
    sing = SING(real.volatility_model(True))
    if warm:
        _posterior(sing, series(size, seed + 100), seed)
    return _posterior(sing, series(size, seed), seed)


def nuts_posterior(size, seed):
    """One chain, until every hyperparameter has enough effective draws."""
    model = handlers.reparam(real.volatility_model(True), {"x": LatentSDEReparam()})
    kernel, args = NUTS(model, init_strategy=init_to_median), series(size, seed)
    key, begun = jax.block_until_ready(jax.random.key(seed)), now()
    state = kernel.init(key, WARMUP, None, args, {})
    step = jax.jit(lambda state: kernel.sample(state, args, {}))
    hypers, draws, ess = [name for name in state.z if not name.startswith("x")], [], 0.0
    while ess < ESS:
        state = step(state)
        draws.append({name: np.asarray(state.z[name]) for name in hypers})
        if len(draws) >= WARMUP + 200 and len(draws) % 50 == 0:
            kept = {name: np.array([draw[name] for draw in draws[WARMUP:]]) for name in hypers}
            ess = min(np.min(np.abs(effective_sample_size(c[None]))) for c in kept.values())
    seconds, sigma = now() - begun, np.exp(kept["sigma"])
    return seconds, f"σ {sigma.mean():.3f} ({sigma.std():.3f}), ESS {ess:.0f}"


def sing_maximum(size, particles, repeats):
    """The median over series of ``run`` with standard errors, after a first fit that compiles."""
    sing, found = SING(real.volatility_model(False), num_particles=particles), []
    first_key()
    for seed in (100, *range(repeats)):
        args, begun = series(size, seed), now()
        result = report.timed_run(sing, seed, 200, *args).result
        sigma, error = float(result.params["sigma"]), float(result.standard_errors["sigma"])
        found.append((now() - begun, f"σ {sigma:.3f} ({error:.3f})"))
    return float(np.median([own[0] for own in found[1:]])), found[1][1]


def has_tmb():
    command = ["Rscript", "-e", "library(TMB)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def tmb_maximum(size, repeats):
    """The same by ``MakeADFun``, ``nlminb`` and ``sdreport``. The template is compiled first."""
    BUILD.mkdir(parents=True, exist_ok=True)
    shutil.copy2(HERE / "volatility.cpp", BUILD)
    np.savetxt(BUILD / "returns.txt", [series(size, seed)[1] for seed in (100, *range(repeats))])
    command = ["Rscript", HERE / "volatility.R"]
    output = subprocess.run(command, cwd=BUILD, check=True, capture_output=True, text=True).stdout
    found = np.loadtxt(output.splitlines()[-repeats:], ndmin=2)
    return float(np.median(found[:, 0])), f"σ {found[0, 1]:.3f} ({found[0, 2]:.3f})"
