"""Covariance functions for ``gp_drift``."""

from numpyro_sing.drifts._kernels import RBF, Linear, SmoothlySwitchingLinear

__all__ = ["RBF", "Linear", "SmoothlySwitchingLinear"]
