"""Drift objects and kernels. Private: import them from ``numpyro_sing``."""

from ._gp import GPDrift, answering_for_gps, gram_root
from ._gp_posterior import GPPosterior
from ._inducing import inducing_grid
from ._kernels import RBF, Kernel, Linear, SmoothlySwitchingLinear
from ._linear import LinearDrift
from ._neural import NeuralDrift
from ._polynomial import PolynomialDrift
