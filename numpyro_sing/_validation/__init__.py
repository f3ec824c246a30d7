"""Cross-validation: masks, refitting without what they hold out, and tables of the scores."""

from .masks import neurons, rolling_origins, subjects
from .refitting import cross_validate
from .scores import CrossValidation, HeldOutComparison, HeldOutScore, compare_held_out
