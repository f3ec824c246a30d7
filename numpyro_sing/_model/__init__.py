"""Reading a model: its sites, what each term reads, coordinates, why it cannot be evaluated."""

from .._jax import digest
from .arguments import TRACED, Arguments, split_arguments
from .binder import Binder, warn_if_changed
from .blocks import find_blocks
from .choices import Choices, Member, columns_of
from .coordinates import (
    constrain,
    flatten,
    per_coordinate,
    pull_back,
    standardize,
    to_values,
    unflatten,
)
from .drives import as_members
from .effects import (
    at_effects,
    find_effects,
    is_read_by_trial,
    stack_effects,
    terms_by_trial,
    with_effects,
)
from .exact_readings import misses, widths_of
from .failure import NotFinite, explain, support_hint
from .hiding import HIDDEN, hiding, whole_entries
from .locality import locate, readout_of, spans
from .one_time import likelihood_at_one_time
from .outline import Outline, first_extent, outline, outlines
from .priors import support_of
from .probes import Probe, check_padding, needed_guards
from .problem import Layout, Problem, Program, Values
from .recorder import Unplaced, record
from .replay import Site, Sites
from .rounding import check_rounding
from .sites import Fill, Message, is_imputation, placeholder, supplied, trace_with
from .stamps import same_stamp, stamp
from .structure import (
    Minibatch,
    Passing,
    Path,
    PathKind,
    Resolution,
    Structure,
    Term,
    TermKind,
    by_trial_shaped,
)
from .survey import Survey, check_survey, survey
from .terms import Reading, constant_terms, initial_term, observed_data, read, term_entries
