"""Hyperparameters: the collapsed bound, the ways of learning them, and their posterior."""

from .bfgs import Search
from .collapsed import MAX_INNER_STEPS, NEWTON_LIMIT, TIGHT, Collapsed, Point
from .em import EM, as_optimizer
from .exact import Exact
from .guided_em import GuidedEM
from .learner import Iterate, Learner, stored, take_step
from .marginal import collapsed_likelihood
from .paths_only import PathsOnly
from .peak import Peak, find_peak, round_size
from .posterior import METHODS, Posterior, infer_posterior
from .progress import SLOW_TOLERANCE, Progress
from .quasi_newton import QuasiNewton
