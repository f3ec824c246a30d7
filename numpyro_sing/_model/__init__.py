"""Reading a model: its sites, what each term reads, coordinates, why it cannot be evaluated."""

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
from .locality import locate
from .outline import Outline, outlines
from .problem import Binder, Problem, Values, digest, split_arguments
from .sites import Fill, Site, placeholder, trace_with
from .structure import Path, PathKind, Resolution, Structure, Term, TermKind
from .survey import Survey, check_survey, survey
from .terms import Reading, initial_term, read
