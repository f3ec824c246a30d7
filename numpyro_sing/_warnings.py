"""The warnings that a fit can give."""

import contextlib
import inspect
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_THREAD = threading.local()


class SINGWarning(UserWarning):
    """Base class: the fit finished, but should not be trusted without a look."""


class ConvergenceWarning(SINGWarning):
    """The stopping rule was not met."""


class ApproximationWarning(SINGWarning):
    """The fit converged, but the posterior, an expectation or the time grid is too crude."""


def warn(message: str, category: type[SINGWarning]) -> None:
    """Warn at the first line of the caller's own code."""
    if (held := getattr(_THREAD, "held", None)) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[tuple[str, Any]]]:
    """Collect this thread's calls of ``warn``, for a fit that may yet be replaced."""
    outer, _THREAD.held = getattr(_THREAD, "held", None), []
    try:
        yield _THREAD.held
    finally:
        _THREAD.held = outer
