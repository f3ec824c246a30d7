"""Fitting the chains at fixed hyperparameters: the update, its step size, and starts."""

from .effects import (
    among_the_others,
    effect_slopes,
    effect_slopes_ahead,
    first_effects,
    integrate,
    values_with,
)
from .gaussian import Ascent, Gaussians
from .iteration import ROUGH, solve, solve_ahead, solve_batch, take_trials
from .rivals import challenge
from .solution import HISTORY, Solution
from .starts import RIVAL_STEPS, first_chains, follow_data
