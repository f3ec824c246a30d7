"""A stochastic volatility model: its maximum likelihood, beside TMB."""

import shutil
import subprocess
from pathlib import Path

import numpy as np

from benchmarks import real, report
from benchmarks.speed.timing import first_key, now
from numpyro_sing import SING

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "tmb"


def series(size, seed):
    """Times and returns, simulated with the estimates of the pound/dollar series."""
    rng, x = np.random.default_rng(seed), np.zeros(size)
    for i in range(1, size):
        x[i] = 0.975 * x[i - 1] + 0.17 * rng.normal()
    return np.arange(float(size)), np.exp((x - 0.9) / 2) * rng.normal(size=size)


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
