"""Natural-gradient inference for latent SDEs in NumPyro models.

The names in ``__all__`` are the public interface; every other module is private.
"""

from . import folds, kernels, metrics, plots
from ._comparison import ModelComparison, ModelScore, compare_models
from ._fit import SINGState, marginalize
from ._forward import Filtered
from ._result import Diagnostics, SINGResult
from ._sing import SING
from ._validation import CrossValidation, HeldOutComparison, HeldOutScore
from ._warnings import ApproximationWarning, ConvergenceWarning, SINGWarning
from .analysis import Comparison, Derived, Profile, SiteComparison, compare
from .data import (
    TooLargeError,
    bin_events,
    pca_loadings,
    stack_events,
    stack_frame,
    stack_trials,
    time_grid,
)
from .distributions import GaussMarkovChain, LatentSDE, LatentSDEReparam
from .drifts import GPPosterior, LinearDrift, NeuralDrift, PolynomialDrift, inducing_grid
from .primitives import gp_drift, latent_sde, observe

__all__ = [
    "ApproximationWarning",
    "Comparison",
    "ConvergenceWarning",
    "CrossValidation",
    "Derived",
    "Diagnostics",
    "Filtered",
    "GPPosterior",
    "GaussMarkovChain",
    "HeldOutComparison",
    "HeldOutScore",
    "LatentSDE",
    "LatentSDEReparam",
    "LinearDrift",
    "ModelComparison",
    "ModelScore",
    "NeuralDrift",
    "PolynomialDrift",
    "Profile",
    "SING",
    "SINGResult",
    "SINGState",
    "SINGWarning",
    "SiteComparison",
    "TooLargeError",
    "bin_events",
    "compare",
    "compare_models",
    "folds",
    "gp_drift",
    "inducing_grid",
    "kernels",
    "latent_sde",
    "marginalize",
    "metrics",
    "observe",
    "pca_loadings",
    "plots",
    "stack_events",
    "stack_frame",
    "stack_trials",
    "time_grid",
]
