"""Figures of a fit. They need the ``plot`` extra; each takes an ``ax`` and returns the Axes."""

from .analysis import elbo, flow, forecast, path, slow_points

__all__ = ["elbo", "flow", "forecast", "path", "slow_points"]
