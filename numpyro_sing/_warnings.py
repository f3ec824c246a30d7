"""The warnings that a fit can give."""

import contextlib
import inspect
import sys
import threading
import warnings
from collections.abc import Iterator
from types import FrameType

# The packages whose frames may lie between the user's line and a warning.
_BETWEEN = sys.stdlib_module_names | {"jax", "jaxlib", "numpyro", "numpyro_sing"}
_THREAD = threading.local()


class SINGWarning(UserWarning):
    """Base class: the fit finished, but should not be trusted without a look."""


class ConvergenceWarning(SINGWarning):
    """The stopping rule was not met."""


class ApproximationWarning(SINGWarning):
    """The fit converged, but the posterior, an expectation or the time grid is too crude."""


def _lies_between(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _BETWEEN


def warn(message: str, category: type[SINGWarning]) -> None:
    """Warn at the first line of the caller's own code."""
    if (held := getattr(_THREAD, "held", None)) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None and _lies_between(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[tuple[str, type[SINGWarning]]]]:
    """Collect this thread's calls of ``warn``, for a fit that may yet be replaced."""
    outer, _THREAD.held = getattr(_THREAD, "held", None), []
    try:
        yield _THREAD.held
    finally:
        _THREAD.held = outer
