"""Natural-gradient inference for latent SDEs in NumPyro models.

The names in ``__all__`` are the public interface; every other module is private.
"""

from . import kernels, metrics, plots
from ._result import Diagnostics, SINGResult
from ._sing import SING
from ._warnings import ApproximationWarning, ConvergenceWarning, SINGWarning
from .analysis._compare import Comparison, SiteComparison, compare
from .data._grid import time_grid
from .data._limits import TooLargeError
from .data._pca import pca_loadings
from .data._trials import stack_frame, stack_trials
from .distributions._gauss_markov import GaussMarkovChain
from .distributions._latent_sde import LatentSDE
from .distributions._reparam import LatentSDEReparam
from .drifts._gp_posterior import GPPosterior
from .drifts._inducing import inducing_grid
from .drifts._linear import LinearDrift
from .drifts._neural import NeuralDrift
from .drifts._polynomial import PolynomialDrift
from .infer._marginalize import marginalize
from .infer._state import SINGState
from .primitives import gp_drift, latent_sde, observe

__all__ = [
    "ApproximationWarning",
    "Comparison",
    "ConvergenceWarning",
    "Diagnostics",
    "GPPosterior",
    "GaussMarkovChain",
    "LatentSDE",
    "LatentSDEReparam",
    "LinearDrift",
    "NeuralDrift",
    "PolynomialDrift",
    "SING",
    "SINGResult",
    "SINGState",
    "SINGWarning",
    "SiteComparison",
    "TooLargeError",
    "compare",
    "gp_drift",
    "inducing_grid",
    "kernels",
    "latent_sde",
    "marginalize",
    "metrics",
    "observe",
    "pca_loadings",
    "plots",
    "stack_frame",
    "stack_trials",
    "time_grid",
]
