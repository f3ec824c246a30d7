"""NumPyro distributions over paths. Private: import them from ``numpyro_sing``."""

from ._dynamics import SINGULAR_REMEDY, Dynamics
from ._gauss_markov import GaussMarkovChain
from ._latent_sde import LatentSDE, dynamics_of, is_mapped, named
from ._missing import (
    MaybeMissing,
    check_shape,
    faults,
    report_faults,
    split_entries,
    support_can_move,
    unwrap,
)
from ._reparam import LatentSDEReparam
from ._sde_arguments import Steps, check_lengths, check_steps, read_inputs, read_observed
from ._support import hold_last, is_real
