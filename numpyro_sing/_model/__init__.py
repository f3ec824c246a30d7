"""Reading a model: its sites, what each term reads, coordinates, why it cannot be evaluated."""

from .arguments import TRACED, Arguments, digest, same_stamp, split_arguments, stamp
from .binder import Binder
from .coordinates import (
    constrain,
    flatten,
    per_coordinate,
    pull_back,
    standardize,
    support_of,
    to_values,
    unflatten,
)
from .failure import POSITIVE_REMEDY, explain
from .first_trace import observed_data
from .locality import locate
from .one_time import likelihood_at_one_time
from .outline import Outline, outline, outlines
from .probes import Probe, check_padding, needs_nan_guard
from .problem import Layout, Problem, Program, Values
from .rounding import check_rounding
from .sites import Fill, Site, is_imputation, placeholder, supplied, trace_with
from .structure import Passing, Path, PathKind, Resolution, Structure, Term, TermKind
from .survey import Survey, check_survey, survey
from .terms import Reading, constant_terms, first_state_log_prob, read, term_entries
