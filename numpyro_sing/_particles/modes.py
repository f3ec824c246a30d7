"""Checking that exact draws reach the rival optima that the search of the paths has found."""

from __future__ import annotations

import jax
import numpy as np
from scipy.special import softmax

from .effects import estimator_for
from .pilot import Pilot

_DRAWS = 128
_MOST_WORK = 6e5  # of one draw; the check then takes a few seconds
_MOST_VARIANCE = 1.0  # local; past it the weights cannot say how much a rival holds
_FAR = 3.0  # standard deviations of the chain, beyond which a draw is in another mode
_LEAST_MASS = 0.05  # of a rival that ties with the chain's mode
_AGREEMENT = 0.1  # of weighted and plain shares: over two standard errors of so many draws
_MOST_POINTS = 0.9  # a share; at the ends of a tied stretch the modes merge


def visits_rivals(pilot: Pilot, tied: dict[str, np.ndarray]) -> bool:
    """Whether draws are far from the chain at the ``tied`` points, as often as weights say."""
    if pilot.cost > _MOST_WORK or pilot.spread.local > _MOST_VARIANCE:
        return False
    alike = not pilot.problem.structure.sampled
    drawing = estimator_for(
        pilot.problem, pilot.estimator.sampler, pilot.random, alike=alike, lines=1
    )
    runs = drawing.at(*pilot.setting)(_DRAWS)
    ((name, points),) = tied.items()
    chain = jax.device_get(pilot.setting[1].chains[name])
    sd = np.sqrt(np.einsum("...ii->...i", chain.covariance))
    far = np.any(np.abs(runs.paths[name][:, 0] - chain.mean) > _FAR * sd, -1)
    (blocks,) = runs.blocks.values()
    weighted = np.sum(softmax(blocks.sum(2), 0)[..., None] * far, 0)[points]
    found = (weighted > _LEAST_MASS) & (np.abs(far.mean(0)[points] - weighted) < _AGREEMENT)
    return bool(found.mean() > _MOST_POINTS)
