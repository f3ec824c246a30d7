"""The forward pass through the data: filtered states, residuals, predictions and their scores."""

from .answers import Filtered, filtered, log_predictive, predict, residuals
from .held_out import Scores, held_out_scores, places_of
