"""The warnings that a fit can give."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class SINGWarning(UserWarning):
    """Base class: the fit finished, but should not be trusted without a look."""


class ConvergenceWarning(SINGWarning):
    """The stopping rule was not met."""


class ApproximationWarning(SINGWarning):
    """The fit converged, but the posterior, an expectation or the time grid is too crude."""


def warn(message: str, category: type[SINGWarning]) -> None:
    """Warn at the first line of the caller's own code."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
