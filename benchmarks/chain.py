"""Time ``factorize`` against LAPACK's banded solver: ``python -m benchmarks.chain``.

``factorize`` returns means, gains, scales and covariances; LAPACK solves for the mean alone.
"""

import argparse
import functools
import time
from collections.abc import Callable

import jax
import numpy as np
from scipy.linalg import solveh_banded

from numpyro_sing.chain import factorize

SHAPES = [
    *[(1, length, size) for size in (1, 2) for length in (100, 1000)],
    *[(trials, length, size) for size in (1, 2, 3) for trials, length in ((30, 1024), (1, 131072))],
    (30, 1024, 5),
    (30, 1024, 10),
]
LARGE_SHAPE = (30, 1001, 50)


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


def best_time(function: Callable[[], object], budget: float = 0.3, least: int = 3) -> float:
    """Return the shortest of ``least`` calls or more, repeated for about ``budget`` seconds."""
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def measure(trials: int, length: int, size: int, parallel: bool | None) -> str:
    """Return one row of the table."""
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
    ours, lapack = best_time(lambda: compiled(*arguments)), best_time(solve)
    memory = compiled.memory_analysis()
    temporaries = memory.temp_size_in_bytes / 1e6 if memory else float("nan")
    return (
        f"| {trials} × {length} | {size} | {1e3 * ours:.3f} | {1e3 * lapack:.3f} "
        f"| {ours / lapack:.2f} | {compile_time:.2f} | {temporaries:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="add D = 50, which needs 6 GB")
    parser.add_argument("--parallel", action="store_const", const=True, help="force depth log T")
    options = parser.parse_args()
    print(f"JAX {jax.__version__}, {jax.default_backend()}, float64\n")
    print("| trials × T | D | factorize, ms | LAPACK, ms | ratio | compile, s | temporaries, MB |")
    print("|---" * 7 + "|")
    with jax.enable_x64(True):
        for shape in SHAPES + [LARGE_SHAPE] * options.large:
            print(measure(*shape, options.parallel), flush=True)


if __name__ == "__main__":
    main()
