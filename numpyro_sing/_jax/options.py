"""Experimental settings of the compiler. Each changes speed alone, and is dropped if unknown."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
from jaxtyping import ArrayLike, PyTree

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

# The first two shorten the compilation of a step's many small kernels;
# the third keeps short reductions away from a library that is slow on them.
_CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# JAX 0.12 takes the loops of a step for small ones, and would run each on one thread. Its default
# schedule also allocates a loop's results long before they are needed.
_LARGE_LOOPS = {
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


# A particle filter runs for longer than it compiles, and full optimisation halves its time.
# The widest vectors take off another quarter, on a processor that has them.
_HOT_LOOPS = {
    "xla_backend_optimization_level": 2,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _is_known(name: str, value: ArrayLike) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(
    shared: bool, hot: bool = False, brief: bool = False, large: bool = False
) -> dict[str, object]:
    if not on_cpu():
        return {}
    # All are tried at the first call: later, each trial would queue behind a real compilation.
    known = {k for k, v in (_HOT_LOOPS | _LARGE_LOOPS | _CPU_OPTIONS).items() if _is_known(k, v)}
    wanted = (_HOT_LOOPS if hot else _CPU_OPTIONS) | (_LARGE_LOOPS if shared or large else {})
    wanted = wanted | {"xla_backend_optimization_level": 0} if brief else wanted
    return {k: v for k, v in wanted.items() if k in known}


def on_cpu() -> bool:
    """Whether to arrange work for a CPU. The arrangement changes the speed, never the result."""
    device = jax.default_device.value or jax.default_backend()  # a device, or a platform's name
    return getattr(device, "platform", device) == "cpu"


def natively(function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
    """Call ``function`` as one native CPU function, which must be free of LAPACK and ``dot``.

    XLA:CPU dispatches each operation of a loop body separately, at many times the cost of the
    arithmetic, unless the loop is in a call with these attributes. XLA adds them itself to the
    smallest loops only.
    """
    found = jax.jit(function)(*arrays)
    if set_xla_metadata is None:
        return found
    return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
