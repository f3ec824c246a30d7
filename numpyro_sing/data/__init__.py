"""Turning users' data into arrays. Private: import the helpers from ``numpyro_sing``."""

from ._arrays import Data, Moment, as_array, is_array_like
from ._columns import Names, are_numbered, column_names, take_columns
from ._doses import stack_events
from ._events import bin_events
from ._grid import time_grid
from ._later_times import on_clock
from ._limits import TooLargeError, require_memory
from ._marks import Clock, find_clocks, padded_grids
from ._pca import pca_loadings
from ._trials import stack_frame, stack_trials
