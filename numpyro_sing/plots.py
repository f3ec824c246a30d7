"""Figures of a fit. They need the ``plot`` extra; each takes its Axes and returns them."""

from .analysis import elbo, flow, forecast, path, predictive_check, residuals, slow_points

__all__ = ["elbo", "flow", "forecast", "path", "predictive_check", "residuals", "slow_points"]
