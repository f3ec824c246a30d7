"""Climbing the bound in the hyperparameters: the collapsed bound, and the ways of learning them."""

from .blocked import scores_ahead
from .collapsed import (
    MAX_INNER_STEPS,
    NEWTON_LIMIT,
    SEARCH_LIMIT,
    TIGHT,
    Collapsed,
    Point,
    can_measure,
    measure_curvature,
)
from .effects_only import EffectsOnly
from .em import EM, Optimizer, as_optimizer
from .guided_em import GuidedEM
from .learner import Iterate, Learner, StepSize, take_step
from .marginal import collapsed_likelihood
from .param_marginal import MARGINAL_LIMIT, in_priors, maximise_marginal
from .paths_only import PathsOnly
from .progress import SLOW_TOLERANCE, Monitor, Progress
from .quasi_newton import QuasiNewton
from .search import Search
from .storing import stored
from .tilt import Tilt
