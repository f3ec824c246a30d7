"""The exact likelihood and exact paths, by particles that the fitted chains guide."""

from .drift_information import widened
from .drift_mode import drift_posteriors, with_drifts_given
from .estimator import Estimator, Method, Sampler, Setting, check_particles, obstacle, work
from .filter import run_filters
from .guiding import GUIDING, has_landed, takes_a_leap
from .modes import visits_rivals
from .path_draws import effects_and_paths, exact_paths
from .pilot import LARGE_WORK, Pilot, bound_of, pilot_ahead
from .prediction import Particles, kalman_moments, predictive_particles
from .spread import summarise
from .twist import twists
