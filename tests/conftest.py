import importlib
import os
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from numpyro_sing._jax import options

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
# Small programs spend their time compiling. Tests in subprocesses keep SING's own options.
SHIPPED_OPTIONS = dict(options._CPU_OPTIONS)
options._CPU_OPTIONS["xla_backend_optimization_level"] = 0
options._HOT_LOOPS["xla_backend_optimization_level"] = 1
_QUICK_COMPILE = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    _QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILE)


def pytest_configure(config):
    """ArviZ's first import of a day writes a file, and fails if two workers do so at once."""
    if config.getoption("numprocesses", None) and not hasattr(config, "workerinput"):
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            importlib.import_module("arviz")


@pytest.fixture(autouse=True, scope="module")
def forget_programs():
    """Old traces would fill the memory and slow every garbage collection."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def precision(request):
    """Run in float64, except tests marked ``float32``, which see JAX's default."""
    with jax.enable_x64(request.node.get_closest_marker("float32") is None):
        yield


@pytest.fixture(scope="session")
def data_dir():
    path = os.environ.get("NUMPYRO_SING_DATA")
    if not path or not Path(path).is_dir():
        pytest.skip("set NUMPYRO_SING_DATA to the folder of real data sets")
    return Path(path)
