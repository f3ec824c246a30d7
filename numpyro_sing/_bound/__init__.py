"""The ELBO and its natural gradient: rules, transitions, likelihoods, readouts, GP statistics."""

from .accuracy import check_quadrature, quadrature_check_ahead, with_light_nodes
from .elbo import Chains, Evaluation, active_steps, evaluate, measure, slope
from .gp_statistics import Inducing, gp_step
from .information import SCORES_A_CALL, sample_scores
from .likelihood import entries_at, expect_local, expect_quadratic
from .plan import (
    Options,
    bare,
    plan,
    with_few_nodes,
    with_rules,
    without_closed_forms,
    without_rules,
)
from .rules import Rule
from .scaffold import Need, needs
from .targets import Target
from .transitions import Pair, at_nodes, linear_steps, noise_precision, over_edges
