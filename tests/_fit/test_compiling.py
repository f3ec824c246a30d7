"""What is compiled, and how often. Speed itself is for the benchmarks."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from numpyro_sing import SING, LinearDrift, latent_sde, observe
from tests.fitted import KEY, compilations, run

TIMES = np.arange(30.0)


def model(counts):
    level = numpyro.sample("level", dist.Normal(0.0, 2.0))
    x = latent_sde("x", LinearDrift(-0.3), 0.3, dist.Normal(jnp.zeros(1), 0.4), TIMES)
    observe("counts", dist.Poisson(jnp.exp(level + x[:, 0])), counts)


def counts(seed):
    return np.random.default_rng(seed).poisson(8.0, len(TIMES))


@pytest.mark.medium
@pytest.mark.parametrize("posterior", [None, pytest.param("mcmc", marks=pytest.mark.slow)])
def test_each_program_is_compiled_once_and_new_data_compile_nothing(posterior):
    sing = SING(model, posterior=posterior)

    def everything(seed):
        with compilations() as found:
            result = run(sing, counts(seed))
            result.sample_posterior(KEY, 20), result.forecast(KEY, [31.0, 32.0], 20)
        return found

    first = everything(0)
    names = "_solve", "slope", "linearise", "run_filter"
    assert [first[f"jit({name})"] for name in names] == [1] * 4
    assert not everything(1)


@pytest.mark.medium
def test_few_compiled_programs_contain_the_likelihood(tmp_path):
    def marked(counts):
        level = numpyro.sample("level", dist.Normal(0.0, 2.0))
        x = latent_sde("x", LinearDrift(-0.3), 0.3, dist.Normal(jnp.zeros(1), 0.4), TIMES)
        observe("counts", dist.Poisson(jnp.cbrt(jnp.exp(3 * (level + x[:, 0])))), counts)

    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        run(SING(marked), counts(0)).sample_posterior(KEY, 1000)
    finally:
        jax.config.update("jax_dump_ir_to", "")
    found = [file.name for file in tmp_path.iterdir() if "cbrt" in file.read_text()]
    assert 1 <= len(found) <= 6, found  # the probe, three for the climb, two for the filter


SECOND_PROCESS = """
import sys, jax
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
from tests._fit.test_compiling import KEY, SING, counts, model, run
run(SING(model), counts(int(sys.argv[2]))).sample_posterior(KEY, 20)
print(events.count("cache_misses"), events.count("cache_hits"))
"""


@pytest.mark.slow
def test_with_the_persistent_cache_a_second_process_compiles_nothing(tmp_path, pytestconfig):
    def misses_and_hits(seed):
        command = [sys.executable, "-c", SECOND_PROCESS, tmp_path, str(seed)]
        output = subprocess.check_output(command, cwd=pytestconfig.rootpath, timeout=300)
        return [int(count) for count in output.split()[-2:]]

    first, second = misses_and_hits(0), misses_and_hits(1)
    assert first[0] > 0 and second == [0, sum(first)]
