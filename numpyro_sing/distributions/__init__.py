"""NumPyro distributions over paths. Private: import them from ``numpyro_sing``."""

from ._bounds import REAL
from ._cuts import (
    Cuts,
    GridFacts,
    cuts_at,
    equal_cuts,
    gaps_between,
    grid_site,
    has_repeats,
    hides_jumps,
    take_rows,
)
from ._detached import detached
from ._dynamics import Dynamics
from ._exact import discretize, padded_root
from ._first_state import split_first
from ._gauss_markov import GaussMarkovChain
from ._hints import hint, is_flat, is_improper
from ._joint import Drive, join_dynamics
from ._latent_sde import (
    CUT_LATER,
    LatentSDE,
    dynamics_of,
    is_mapped,
    kept_points,
    row_columns,
    with_cuts,
    with_dynamics,
)
from ._missing import (
    Entries,
    MaybeMissing,
    check_shape,
    faults,
    report_faults,
    split_entries,
    support_can_move,
    unwrap,
)
from ._numbers import (
    NormalForm,
    counted,
    expectation,
    is_normal,
    log_densities,
    normal_form,
    present,
)
from ._quantiles import has_position, position_of
from ._questions import Answers, Question, Undecided, ask
from ._reparam import LatentSDEReparam
from ._sde_arguments import (
    Columns,
    Steps,
    check_lengths,
    check_steps,
    is_one_array,
    read_amounts,
    read_inputs,
    read_observed,
    read_restarts,
    read_times,
    rows_by_label,
    warn_of_restarts,
)
from ._support import hold_last, is_real
