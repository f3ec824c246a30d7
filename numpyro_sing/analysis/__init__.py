"""What is done with a fit: comparison, forecasts, ArviZ, metrics and plots. Private."""

from ._arviz import to_arviz
from ._compare import Comparison, SiteComparison, compare
from ._field_plots import flow, slow_points
from ._fixed_points import fixed_points
from ._forecast import draw_forecast
from ._forward import forward_r2
from ._metrics import affine_alignment, dynamics_rmse, latents_rmse
from ._plots import elbo, forecast, path
