"""Fitting the chains at fixed hyperparameters: the update, its step size, and starts."""

from .rivals import challenge
from .solution import HISTORY, Solution
from .solve import solve, solve_batch
from .starts import first_chains, follow_data
