"""The decisions about a step, on their own."""

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from numpyro_sing._bound.rules import Rule
from numpyro_sing._model import Path, Structure
from numpyro_sing._paths.control import Outcome, Watch, accept, decide_to_stop, next_step_size
from numpyro_sing._paths.proposal import Proposal

YES, NO = jnp.array(True), jnp.array(False)
RULE = Rule("gauss_hermite", 1, 8)
PATH = Path("x", (), 1000, 1, "general", False, False, None, 4, False, 0, RULE)


def outcome(gain, predicted=1.0):
    return Outcome.of(jnp.array(gain), jnp.array(predicted), jnp.array(100.0), YES)


def test_only_a_fixed_step_may_lower_the_elbo():
    assert accept(outcome(0.1), 0.0) and not accept(outcome(-0.1), 0.0)
    assert accept(outcome(-0.1), 0.5) and not accept(outcome(0.1)._replace(finite=NO), 0.5)


def test_the_next_step_aims_at_the_peak_of_a_parabola():
    tried, peak = Proposal({}, jnp.array(0.4), jnp.array(1.0), YES, YES), 0.3
    gain, predicted = 0.4 - 0.4**2 / (2 * peak), 0.4
    assert_allclose(next_step_size(tried, outcome(gain, predicted), YES, 0, 0.0), peak)


@pytest.mark.parametrize(
    ("decrement", "near", "converged"), [(2.0, YES, True), (300.0, YES, False), (2.0, NO, False)]
)
def test_a_stall_is_convergence_only_close_to_the_optimum(decrement, near, converged):
    crawl = Proposal({}, jnp.array(1e-6), jnp.array(decrement * 1e-12), YES, near)
    last = Watch(jnp.array(0.0), jnp.array(0), NO, NO, jnp.array(decrement))
    structure, limits = Structure((PATH,), (), (), None), jnp.array([1e-6, 100, 0.0])
    watch = decide_to_stop(structure, last, outcome(-1.0), NO, crawl, limits)
    assert watch.finished and watch.converged == converged
