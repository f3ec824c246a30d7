"""Fitting the chains at fixed hyperparameters: the update, its step size, and starts."""

from .rivals import challenge
from .solution import HISTORY, Solution
from .solve import ROUGH, solve, solve_batch
from .starts import RIVAL_STEPS, first_chains, follow_data
