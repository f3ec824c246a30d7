"""The exact likelihood and exact paths, by particles that the fitted chains guide."""

from .estimator import Estimator, Method, Sampler, Setting, check_particles, obstacle
from .filter import run_filters
from .path_draws import GUIDING, exact_paths
from .pilot import Pilot, bound_of
from .twist import twists
