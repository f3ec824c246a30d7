"""All that leans on JAX's insides: precision, compiling, loops, traced programs, devices."""

from .closures import with_own_arrays
from .compiling import compiled
from .constant_axes import sparing
from .degree import degrees
from .devices import as_mesh, by_trial, check_agreement, on_shares, split_trials
from .loops import hoist, map_chunks, sum_over
from .options import natively, on_cpu
from .precision import float64, narrow, widen
from .random import generator, new_key, scramble
