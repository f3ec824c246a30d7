"""Covariance functions for ``gp_drift``."""

from .drifts import RBF, Linear, SmoothlySwitchingLinear

__all__ = ["RBF", "Linear", "SmoothlySwitchingLinear"]
