"""The sequential scan against the parallel one, and either against LAPACK's banded solver.

``factorize`` returns means, gains, scales and covariances; LAPACK solves for the mean alone.
"""

import functools
import time

import jax
import numpy as np
from scipy.linalg import solveh_banded

from benchmarks.report import header, row
from benchmarks.speed.timing import median_time
from numpyro_sing.chain import factorize

LENGTHS = (16, 256, 4096, 65536)


def natural_parameters(trials: int, length: int, size: int) -> tuple[np.ndarray, ...]:
    """Return a noisily observed vector autoregression, in the layout ``factorize`` takes."""
    rng = np.random.default_rng(0)
    matrix = 0.95 * np.linalg.qr(rng.normal(size=(size, size)))[0]
    diag = np.tile(1.1 * np.eye(size) + matrix.T @ matrix, (trials, length, 1, 1))
    lower = np.tile(-matrix, (trials, length, 1, 1))
    lower[:, 0] = 0
    return diag, lower, rng.normal(size=(trials, length, size))


def banded(diag: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Store the precision of all trials as one lower band, in LAPACK's layout."""
    size = diag.shape[-1]
    diag, lower = diag.reshape(-1, size, size), lower.reshape(-1, size, size)
    band = np.zeros((len(diag), size, 2 * size))
    for j in range(size):
        band[:, j, : size - j] = diag[:, j:, j]
        band[:-1, j, size - j : 2 * size - j] = lower[1:, :, j]
    return band.reshape(-1, 2 * size).T


def measure(trials: int, length: int, size: int, parallel: bool | None) -> tuple[float, ...]:
    """Return the seconds of ``factorize``, of LAPACK, and of compiling the former."""
    diag, lower, information = natural_parameters(trials, length, size)
    solve = functools.partial(
        solveh_banded, banded(diag, lower), information.ravel(), lower=True, check_finite=False
    )
    arguments = jax.device_put((diag, lower, information))
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(functools.partial(factorize, parallel=parallel)).lower(*arguments).compile()
    compile_time = time.perf_counter() - start
    np.testing.assert_allclose(np.ravel(compiled(*arguments).mean), solve(), atol=1e-8)
    ours, lapack = median_time(lambda: compiled(*arguments)), median_time(solve)
    return ours, lapack, compile_time


def depth(jaxpr):
    """Count operations, with a loop's body once for each iteration: a bound on the depth."""
    total = 0
    for equation in jaxpr.eqns:
        assert equation.primitive.name != "while"
        inner = [getattr(p, "jaxpr", p) for p in equation.params.values() if hasattr(p, "eqns")]
        total += equation.params.get("length", 1) * sum(map(depth, inner)) if inner else 1
    return total


def traced_depth(length: int, parallel: bool) -> int:
    """The longest run of dependent operations in the traced program."""
    arguments = natural_parameters(1, length, 2)
    return depth(jax.make_jaxpr(functools.partial(factorize, parallel=parallel))(*arguments).jaxpr)


def main() -> None:
    header("T", "scan", "milliseconds", "compile, s", "traced depth")
    with jax.enable_x64(True):
        for length in LENGTHS:
            for parallel in (False, True):
                seconds, _, compiling = measure(1, length, 2, parallel)
                name = "parallel" if parallel else "sequential"
                row(
                    length, name, 1e3 * seconds, round(compiling, 1), traced_depth(length, parallel)
                )


if __name__ == "__main__":
    main()
