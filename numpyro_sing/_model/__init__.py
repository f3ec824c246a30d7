"""Reading a model: its sites, what each term reads, coordinates, why it cannot be evaluated."""

from .arguments import TRACED, Arguments, split_arguments
from .binder import Binder
from .choices import Choices, Member, columns_of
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
from .digests import digest, same_stamp, stamp
from .drives import as_members
from .effects import at_effects, find_effects, stack_effects, with_effects
from .failure import POSITIVE_REMEDY, explain, support_hint
from .first_trace import observed_data
from .locality import locate
from .one_time import likelihood_at_one_time
from .outline import Outline, first_extent, outlines
from .probes import Probe, check_padding, needs_nan_guard
from .problem import Layout, Problem, Program, Values
from .rounding import check_rounding
from .sites import Fill, Site, is_imputation, placeholder, supplied, trace_with
from .structure import (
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
from .terms import Reading, constant_terms, initial_term, read, term_entries
