"""Single values of a site: their labels, which of them a constraint fixes, and the range of one."""

from __future__ import annotations

import math
import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import expit

from .._correction import values_at
from .._fit import Fit
from .._jax import compiled
from .._model import Problem, per_coordinate, to_values

# An unconstrained coordinate this far out puts a value on its bound, to rounding. A value that
# still grows between the two has none.
_FAR, _FURTHER = 100.0, 200.0
_ALIKE = 1e-12  # the relative difference of two values that only rounding tells apart
_DIGITS = 14  # of a bound; transforms stop a rounding error short of it


def entry_label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def fixed_entries(fit: Fit) -> dict[str, np.ndarray]:
    """Flags for the entries that a constraint fixes, such as the zeros of a Cholesky factor."""
    structure = fit.state.structure
    if not (names := [hyper.name for hyper in structure.hypers if not hyper.elementwise]):
        return {}
    anywhere = np.random.default_rng(0).uniform(-1, 1, (2, structure.num_coordinates))
    one, other = (to_values(fit.problem, own, fit.state.centred)[0] for own in anywhere)
    return {
        name: np.isclose(np.asarray(one[name]), np.asarray(other[name]), _ALIKE, 0.0)
        for name in names
        if hasattr(one[name], "shape")
    }


def checked_index(fit: Fit, name: str, index: int | tuple[int, ...]) -> tuple[int, ...]:
    """Of one free entry of a ``param`` site, counted from the start."""
    structure = fit.state.structure
    names = [hyper.name for hyper in structure.hypers if not hyper.sampled]
    if name not in names:
        sampled = any(name == own.name for own in structure.valued)
        raise ValueError(
            f"`name` must be one of the `param` sites {names}, got {name!r}."
            + (" That site is sampled, so sample_posterior gives its interval." if sampled else "")
        )
    if (shape := getattr(fit.values[name], "shape", None)) is None:
        raise ValueError(f"`name`: site '{name}' is a pytree. Give the value a site of its own.")
    try:
        own = tuple(map(operator.index, index if isinstance(index, tuple | list) else (index,)))
        own = tuple(range(size)[i] for i, size in zip(own, shape, strict=True))
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"`index` must pick one entry of site '{name}', of shape {shape}; got {index!r}."
        ) from None
    if (fixed := fixed_entries(fit).get(name)) is not None and fixed[own]:
        raise ValueError(
            f"`index`: its constraint fixes {entry_label(name, own)}, so it has no profile."
        )
    return own


@compiled("name", brief=True)
def _picked(
    problem: Problem, position: Array, centred: Array, flags: Array, *, name: str
) -> tuple[Array, Array]:
    def value(position: Array) -> Array:
        return (to_values(problem, position, centred)[0][name] * flags).sum()

    return jax.value_and_grad(value)(position)


class Entry(NamedTuple):
    """One value of a ``param`` site, and a *link* that maps its range to the real line."""

    fit: Fit
    name: str
    place: tuple[int, ...]
    flags: np.ndarray  # in the shape of the site, and true at that place
    low: float = -math.inf
    high: float = math.inf
    origin: float = 0.0  # with the ``unit``, the link of a value that has no bound
    unit: float = 1.0

    @classmethod
    def of(cls, fit: Fit, name: str, place: tuple[int, ...], position: np.ndarray) -> Entry:
        """Its range is read off the corners of the coordinates that move it."""
        flags = np.zeros(np.shape(fit.values[name]), bool)
        flags[place] = True
        entry, ends = cls(fit, name, place, flags), []
        value, gradient = entry.at(position)
        own = (per_coordinate(fit.state.structure, "name") == name) | (gradient != 0)
        eye = np.eye(own.sum())
        signs = np.vstack([eye, 2 * eye - 1, np.ones(len(eye))])
        for distance in (_FAR, _FURTHER):
            corners = np.tile(position, (2 * len(signs), 1))
            corners[:, own] = distance * np.vstack([signs, -signs])
            found = values_at(fit.problem, corners, fit.state.centred)[0][name][:, *place]
            ends.append(
                [np.fmin.reduce(found, initial=value), np.fmax.reduce(found, initial=value)]
            )
        low, high = (
            side * math.inf
            if not math.isclose(far, further, rel_tol=_ALIKE, abs_tol=_ALIKE)
            else float(f"{further:.{_DIGITS}g}") * (abs(further) > 10.0**-_DIGITS) + 0.0
            for side, far, further in zip((-1, 1), *ends, strict=True)
        )
        return entry._replace(low=float(low), high=float(high), origin=value)

    @property
    def label(self) -> str:
        return entry_label(self.name, self.place)

    @property
    def bounds(self) -> list[tuple[int, float]]:
        """The finite ones, each after the direction from it into the range."""
        return [(s, end) for s, end in ((1, self.low), (-1, self.high)) if math.isfinite(end)]

    def link(self, value: float) -> float:
        if not self.bounds:
            return math.asinh((value - self.origin) / self.unit)
        with np.errstate(divide="ignore"):
            return float(sum(s * np.log(max(s * (value - end), 0.0)) for s, end in self.bounds))

    def unlink(self, link: float) -> float:
        if not self.bounds:
            return self.origin + self.unit * math.sinh(link)
        if len(self.bounds) == 2:
            return float(self.low + (self.high - self.low) * expit(link))
        ((side, end),) = self.bounds
        return end + side * math.exp(side * link)

    def at(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient."""
        fit = self.fit
        found = _picked(fit.problem, position, fit.state.centred, self.flags, name=self.name)
        return float(found[0]), np.asarray(found[1])

    def link_at(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The link and its gradient, which are not finite on a bound."""
        value, gradient = self.at(position)
        if not self.bounds:
            return self.link(value), gradient / math.hypot(self.unit, value - self.origin)
        with np.errstate(all="ignore"):
            slope = np.sum(1 / np.abs([value - end for _, end in self.bounds]))
            return self.link(value), gradient * slope
