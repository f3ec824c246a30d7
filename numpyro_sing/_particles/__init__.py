"""The particle filter: a model as a state-space model, its linearisation, and runs in batches."""

from .clouds import Clouds, finite, normalised, resampled
from .effects import Normals, Proposal
from .filter import kin_of
from .filters import Filters
from .forward import LEAST_SIZE, ParticlePass, forward_tuning
from .guidance import Bank, draw_bank
from .quadratics import hessian_of, num_terms, stencil, terms
from .reference import Reference
from .runs import Runs, Spread, as_repeats, join_runs, one_lane, pooled, spread_of
from .tuning import (
    REPEATED_WORK,
    SHARES,
    Tuning,
    Wishes,
    check_particles,
    first_tuning,
    obstacle,
    power_of_two,
    run_work,
    work,
)
