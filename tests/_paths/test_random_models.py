import pytest

from benchmarks import random_models
from numpyro_sing import SING


@pytest.mark.slow
@pytest.mark.parametrize("structure", random_models.STRUCTURES[:3], ids=lambda s: s.drift)
def test_random_models_converge_and_their_losses_never_rise(structure):
    sing = SING(random_models.make_model(structure))
    outcome = random_models.check(sing, random_models.draw(structure, 0), 0)
    assert outcome.finite and outcome.converged
    assert outcome.rise <= random_models.ROUNDING
