"""Figures of a fit. They need the ``plot`` extra; each takes an ``ax`` and returns the Axes."""

from numpyro_sing.analysis._field_plots import flow, slow_points
from numpyro_sing.analysis._plots import elbo, forecast, path

__all__ = ["elbo", "flow", "forecast", "path", "slow_points"]
