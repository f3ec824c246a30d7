"""The random effects and the twists of a forward pass, which must serve every part of the data."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from .._model import Path, Values
from .clouds import finite, normalised
from .effects import Normals, ladder
from .linearisation import Linearisation, Marginals, Twists
from .passes import Passes
from .reference import doubt_of, doubting
from .runs import one_lane

_MOST_PASSES = 6  # of the linearisation; each can widen a marginal thirtyfold
_BANK_PASSES = 3  # in which the path of each member moves away from the fitted one
_NEAR, _ALIKE = 2.0, 4.0  # standard deviations of a mean, and a factor on a variance
_ASTRAY = 0.1  # the weight of the members whose marginals may still be moving


class Bank(NamedTuple):
    """The random effects that particles may have. Without any, it has one member."""

    effects: np.ndarray  # (bank, B, k)
    proposed: np.ndarray  # (bank, B): the log density from which they were drawn


def draw_bank(
    posterior: Normals, prior: np.ndarray, count: int, random: np.random.Generator
) -> Bank:
    """For all that lies between the effects' ``posterior`` and draws of their ``prior``."""
    around, proposal = Normals(*(array[None] for array in posterior)), ladder(posterior, prior)
    effects = proposal.draw(around, count, random)
    return Bank(effects[:, 0], proposal.log_density(around, effects)[:, 0])


def _has_moved(old: Marginals, new: Marginals, reach: int) -> np.ndarray:
    """For each member of each row."""
    before, after = (np.einsum("tii...->ti...", own.covariance[: reach + 1]) for own in (old, new))
    shift = np.subtract(new.mean[: reach + 1], old.mean[: reach + 1])
    return np.any((shift**2 > _NEAR**2 * (before + after)) | (after > _ALIKE * before), (0, 1))


class Guidance:
    """``weights`` are the bank's, as ``(bank, B)`` logs, before any state is observed."""

    def __init__(self, passes: Passes, path: Path, values: Values, bank: Bank) -> None:
        self._passes, self._path = passes, path
        self.lanes = passes.lanes(path, one_lane(values), bank.effects[:, None])
        self._marginals = jax.device_get(passes.starts[path.name])
        line = before = self._linearised(self._marginals, path.size)
        if len(bank.effects) > 1 and not path.determined:
            for _ in range(_BANK_PASSES - 1):
                before, line = line, self._linearised(line.marginals, path.size)
            self._marginals = line.marginals
        self._doubt = doubt_of(np.asarray(line.evidence), np.asarray(before.evidence))
        self._doubt += np.asarray(line.overreach) * (line is not before)
        self.weights = finite(np.asarray(line.priors) - bank.proposed)

    def _linearised(self, marginals: Marginals, reach: int) -> Linearisation:
        values, effects = self.lanes.values, np.asarray(self.lanes.effects)
        return jax.device_get(
            self._passes.linearised(self._path, values, marginals, effects, reach)
        )

    def twists(self, reach: int) -> Twists:
        """They see the data up to the grid point ``reach``, and after it the next observation.

        A line that suits the posterior given all the data misleads where fewer leave it far wider.
        """
        marginals = self._marginals
        for _ in range(_MOST_PASSES):
            line = self._linearised(marginals, reach)
            weights = normalised(finite(self.weights + line.evidence - self._doubt))
            astray = np.sum(weights * _has_moved(marginals, line.marginals, reach), 0)
            if self._path.determined or astray.max() < _ASTRAY:
                break
            marginals = jax.tree.map(
                lambda a, b: np.concatenate([a[: reach + 1], b[reach + 1 :]]),
                line.marginals,
                marginals,
            )
        return doubting(line.twists, self._doubt)
