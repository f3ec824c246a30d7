"""Checking that exact draws reach the rival optima that the search of the paths has found."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp, softmax

from .._bound import Chains
from .._model import Values
from .density import new_seed
from .estimators import Estimator

_DRAWS = 128
_MOST_WORK = 2e6  # of one draw; the check then takes a few seconds
_FAR = 3.0  # standard deviations of the chain, beyond which a draw is in another mode
_LEAST_MASS = 0.05  # of a rival that ties with the chain's mode
_AGREEMENT = 0.1  # of weighted and plain shares: over two standard errors of so many draws
_MOST_POINTS = 0.9  # a share; at the ends of a tied stretch the modes merge


def visits_rivals(
    estimator: Estimator,
    centre: Values,
    chains: Chains,
    tied: dict[str, np.ndarray],
    random: np.random.Generator,
) -> bool:
    """Whether draws are far from the chain at the ``tied`` points, as often as weights say."""
    if estimator.cost > _MOST_WORK or estimator.reference is None:
        return False
    runs, ((name, points),) = estimator.run(centre, _DRAWS, new_seed(random)), tied.items()
    sd = np.sqrt(np.einsum("...ii->...i", np.asarray(chains[name].covariance)))
    far = np.any(np.abs(runs.paths[name] - np.asarray(chains[name].mean)) > _FAR * sd, -1)
    weighted = np.sum(softmax(logsumexp(runs.blocks.sum(3), 1), 0)[..., None] * far, 0)[points]
    found = (weighted > _LEAST_MASS) & (np.abs(far.mean(0)[points] - weighted) < _AGREEMENT)
    return bool(found.mean() > _MOST_POINTS)


def several_modes(tied: dict[str, np.ndarray]) -> str:
    name, flags = next(item for item in tied.items() if item[1].any())
    trial, time = np.argwhere(flags)[0]
    return (
        f"Site '{name}': the posterior has several modes. A distant path fits about as well at "
        f"{flags.sum()} of {flags.size} grid points, first at point {time} of trial {trial}, and a "
        "Gaussian shows only one. Break the symmetry with a prior or more data, or use MCMC; see "
        "result.diagnostics.ambiguous."
    )
