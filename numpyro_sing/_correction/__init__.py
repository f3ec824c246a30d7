"""From the optimum of the bound to the exact posterior, and the verdict on how far that got."""

from .correct import correct
from .density import Density, Frame, new_seed, values_at
from .drift_information import widened
from .drift_mode import drift_posteriors, with_drifts_given
from .estimators import Estimator, entry, estimator_for
from .likelihood import Height, Nodes, estimated_height, integrated
from .modes import several_modes
from .obstacles import why_not_filter
from .pool import Pool, Round
from .posterior import METHODS, Posterior
from .records import Correction, GaussianFit, Request
from .verdict import Status, Verdict
