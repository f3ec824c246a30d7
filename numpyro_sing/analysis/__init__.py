"""What is done with a fit: comparison, forecasts, ArviZ, metrics and plots. Private."""

from ._arviz import to_arviz
from ._compare import Comparison, SiteComparison, compare
from ._derived import Derived, derived
from ._expected import expected_data
from ._field_plots import flow, slow_points
from ._fixed_points import fixed_points
from ._forecast import draw_forecast
from ._forward import forward_r2
from ._metrics import affine_alignment, bits_per_spike, crps, dynamics_rmse, latents_rmse
from ._plots import elbo, forecast, path
from ._predictive_plots import predictive_check
from ._profile import Profile, profile
from ._ranking import Ranking
from ._residual_plots import residuals
from ._standard_errors import Errors, standard_errors
from ._summary import Summary, format_table, summarise
