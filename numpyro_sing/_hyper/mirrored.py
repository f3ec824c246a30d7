"""The bound under independent Gaussians on the sampled values, from one draw and its mirror image.

Over hundreds of values, one draw of random signs gives the trace of the curvature within a few per
cent. Keeping that draw makes the bound an ordinary function, which the search can climb. The joint
mode would not do: it lies in the funnel of any hierarchy, and shrinks loadings to nothing.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._bound import Chains
from .._model import Structure, per_coordinate
from .._paths import Solution
from .collapsed import Collapsed, Point

# The values in a site whose common width one draw can tell, within a fifth. Fewer are measured.
_MANY = 16
_INNER = 1e-6  # nats, for chains whose gradients are differenced over a standard deviation
_MIRROR = "/mirrored"


class Widths(NamedTuple):
    """Standard deviations: the curvature's, times a factor for each large site that is searched."""

    base: np.ndarray  # (n,), and zero for a ``param`` site
    members: np.ndarray  # (n, factors) flags
    signs: np.ndarray

    @classmethod
    def blank(cls, structure: Structure, random: np.random.Generator) -> Widths:
        names = per_coordinate(structure, "name")
        large = [hyper.name for hyper in structure.sampled if hyper.size >= _MANY]
        members = names[:, None] == np.array(large, names.dtype)
        return cls(np.zeros(len(names)), members, random.choice([-1.0, 1.0], len(names)))

    def at(self, position: np.ndarray) -> np.ndarray:
        return self.base * np.exp(self.members @ position[len(self.base) :])

    def measured(self, collapsed: Collapsed, point: Point, diagonal: np.ndarray) -> Widths:
        """From the curvature with the chains fixed. Each large site keeps its geometric mean.

        ``collapsed`` is ``Mirrored``, once there are widths.
        """
        size, sampled = len(self.base), per_coordinate(collapsed.problem.structure, "sampled")
        position, chains = np.asarray(point.position), point.solution.chains
        widest = collapsed.reach(position)[:size] / 2
        base = np.where(sampled, np.minimum(diagonal[:size] ** -0.5, widest), 0.0)
        for own in self.members.T if self.base.any() else ():
            base[own] *= np.exp(np.mean(np.log(self.base[own] / base[own])))
        for i in np.flatnonzero(sampled & ~self.members.any(1)):
            shift = base[i] * (np.arange(len(position)) == i)
            ends = [collapsed.at(position + side * shift, chains, _INNER) for side in (-1, 1)]
            bend = np.subtract(*(np.asarray(end.gradient) for end in ends))[i] / (2 * base[i])
            base[i] = min(bend**-0.5, widest[i]) if 0 < bend < np.inf else base[i]
        return self._replace(base=base)


def paired(one: Chains, other: Chains) -> Chains:
    return one | {name + _MIRROR: chain for name, chain in other.items()}


def halves(chains: Chains) -> tuple[Chains, Chains]:
    """Those of the draw and of its mirror image, which are the same until they are paired."""
    one = {name: chain for name, chain in chains.items() if not name.endswith(_MIRROR)}
    return one, {name: chains.get(name + _MIRROR, chain) for name, chain in one.items()}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mirrored(Collapsed):
    """A position is the Gaussians' means and the ``param`` sites, then the widths' log factors."""

    widths: Widths

    @property
    def plain(self) -> Collapsed:
        return Collapsed(self.problem, self.centred, self.fixed)

    def _draws(self, position: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        shift = self.widths.signs * self.widths.at(position := np.asarray(position))
        return position[: len(shift)] + shift, position[: len(shift)] - shift

    def _pulled_back(self, position: ArrayLike, one: ArrayLike, other: ArrayLike) -> np.ndarray:
        (ahead, behind), (one, other) = self._draws(position), np.array([one, other])
        by_width = (1 + (one - other) * (ahead - behind) / 4) @ self.widths.members
        return np.concatenate([(one + other) / 2, by_width])

    def at(self, position: ArrayLike, chains: Chains, tolerance: ArrayLike, **how: int) -> Point:  # type: ignore[override]
        each = zip(self._draws(position), halves(chains), strict=True)
        one, other = (self.plain.at(draw, own, tolerance, **how) for draw, own in each)  # type: ignore[arg-type]
        sds = self.widths.at(position := np.asarray(position))[self.widths.base > 0]
        entropy = np.sum(np.log(sds * np.sqrt(2 * np.pi * np.e)))
        elbo, log_jacobian = np.mean([one[1:3], other[1:3]], 0)
        solution = one.solution._replace(chains=paired(one.solution.chains, other.solution.chains))
        gradient = self._pulled_back(position, one.gradient, other.gradient)  # type: ignore[arg-type]
        return Point(position, elbo, log_jacobian + entropy, gradient, solution, one.values)  # type: ignore[arg-type]

    def gradient(self, position: ArrayLike, solution: Solution) -> np.ndarray:
        each = zip(self._draws(position), halves(solution.chains), strict=True)
        found = (self.plain.gradient(draw, solution._replace(chains=own)) for draw, own in each)
        return self._pulled_back(position, *found)

    def reach(self, position: ArrayLike) -> np.ndarray:
        own = self.plain.reach(np.asarray(position)[: len(self.widths.base)])
        return np.concatenate([own, np.ones(self.widths.members.shape[1])])
