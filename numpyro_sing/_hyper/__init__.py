"""Hyperparameters: the collapsed bound, the ways of learning them, and their posterior."""

from .bfgs import Search
from .collapsed import MAX_INNER_STEPS, TIGHT, Collapsed
from .em import EM, as_optimizer
from .guided_em import GuidedEM
from .learner import Iterate, Learner, stored, take_step
from .marginal import collapsed_likelihood
from .paths_only import PathsOnly
from .posterior import METHODS, Posterior, infer_posterior
from .progress import SLOW_TOLERANCE, Progress
from .quasi_newton import QuasiNewton
