"""One path of a linear Gaussian model, laid out for the Kalman filter.

The filter's state is the path's, then the random effects, and then a running sum for each number
that has read earlier states and is yet to be met. A row is one trial at one of several values of
the hyperparameters, which are the lanes.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import numpy as np

from .._model import Path, Values, initial_term
from ..distributions import NormalForm
from .kalman import Filtering, Gaussians, Readings, Steps, run_filter
from .linear import Centre, Coefficients, View, coefficients, normal_forms
from .numbers import Numbers
from .setting import Setting

MOST_SUMS = 64  # that are open at once; a step costs the cube of their number
_FLAT = 1e-20  # the precision that stands for none, as of an improper first state


class Forms(NamedTuple):
    """For each lane and number: ``value ~ N(loc + loading x, scale²)``."""

    form: NormalForm
    loading: np.ndarray
    weight: np.ndarray
    slopes: np.ndarray  # (lanes, numbers, width, D), in the states that it reads


def slots_of(numbers: Numbers, own: np.ndarray) -> np.ndarray:
    """The running sum of each of these numbers; -1 for one that reads a single grid point."""
    slots, (trials, begins, stops) = (
        np.full(len(own), -1),
        np.stack([numbers.trial, numbers.begin, numbers.stop])[:, own],
    )
    ends: dict[int, list[int]] = {}
    for i in sorted(np.flatnonzero(begins < stops).tolist(), key=begins.item):
        taken = ends.setdefault(trials[i], [])
        slots[i] = slot = next((n for n, end in enumerate(taken) if end <= begins[i]), len(taken))
        taken[slot : slot + 1] = [stops[i]]
    return slots


def _root_of_inverse(precision: np.ndarray, known: np.ndarray | bool = False) -> np.ndarray:
    """With no variance in the states that are ``known``."""
    eye, known = np.eye(precision.shape[-1]), np.broadcast_to(known, precision.shape[:-1])
    precision = np.where(known[..., None] | known[..., None, :], eye, precision)
    precision = np.where((precision == 0) & (eye > 0), _FLAT, precision)
    return np.linalg.inv(np.linalg.cholesky(precision)).mT * ~known[..., None]


class System:
    """``values`` have a leading axis of lanes. ``own`` are the places of the path's numbers."""

    def __init__(self, setting: Setting, numbers: Numbers, path: Path, values: Values) -> None:
        self._problem, self._numbers, self.path = setting.problem, numbers, path
        structure, chain = setting.problem.structure, setting.fit.chains[path.name]
        effects = setting.centre if structure.effects else np.zeros((path.trials, 0))
        self.centre = Centre(values, np.asarray(chain.mean), effects)  # type: ignore[arg-type]
        self._valid = setting.fit.facts["valid"][path.name]
        self.own = np.flatnonzero(
            numbers.normal & numbers.real & (numbers.path == structure.paths.index(path))
        )
        self._slots = slots_of(numbers, self.own)
        self._width = int(np.max(numbers.stop[self.own] - numbers.begin[self.own], initial=0)) + 1
        self._moving = path.dim + effects.shape[1]
        self._size = self._moving + self._slots.max(initial=-1) + 1
        self.lanes = max(map(len, jax.tree.leaves(values)), default=1)

    def forms(self, view: View) -> Forms:
        numbers, own, dim = self._numbers, self.own, self.path.dim
        sites = tuple(name for i, name in enumerate(numbers.shapes) if i in numbers.site[own])
        options = {"name": self.path.name, "sites": sites, "width": self._width, "view": view}
        found = jax.device_get(normal_forms(self._problem, self.centre, **options))
        columns = self._width * dim + self._moving - dim

        def gathered(parts: Values, *lead: int) -> np.ndarray:
            return numbers.gather(parts, len(lead))[..., own] if parts else np.zeros((*lead, 0))

        each = [gathered({n: a[0][i] for n, a in found.items()}, self.lanes) for i in range(4)]
        form = NormalForm._make(each)
        slopes = gathered(
            {n: np.moveaxis(a[1], -1, 1) for n, a in found.items()}, self.lanes, columns
        ).mT
        by_point = slopes[..., : self._width * dim].reshape(self.lanes, len(own), self._width, dim)
        last = by_point[:, np.arange(len(own)), (numbers.stop[own] - 1) % self._width]
        sums = self._slots[:, None] == np.arange(self._size - self._moving)
        parts = (
            last,
            slopes[..., self._width * dim :],
            np.broadcast_to(sums, (self.lanes, *sums.shape)),
        )
        weight = gathered({name: a[2] for name, a in found.items()}, self.lanes)
        return Forms(form, np.concatenate(parts, -1), weight, by_point)

    @functools.cached_property
    def _in_order(self) -> Forms:
        return self.forms(View.IN_ORDER)

    @functools.cached_property
    def _coefficients(self) -> Coefficients:
        problem, name = self._problem, self.path.name
        others = [
            t
            for t in problem.structure.terms
            if t.name not in (*self._numbers.normal_sites, initial_term(name))
        ]
        factors = tuple(term.name for term in others if name in term.paths)
        priors = tuple(term.name for term in others if term.name in problem.layout.trials)
        return jax.device_get(
            coefficients(problem, self.centre, name=name, factors=factors, priors=priors)
        )

    @functools.cached_property
    def steps(self) -> Steps:
        path, size, own = self.path, self._size, jax.tree.map(np.asarray, self._coefficients)
        shape = self.lanes, path.trials, path.size + 1, size
        x, effects, both = slice(path.dim), slice(path.dim, self._moving), slice(self._moving)
        gain, offset, root = np.zeros((*shape, size)), np.zeros(shape), np.zeros((*shape, size))
        gain[:, :, 1:] = np.eye(size)

        noise = np.pad(np.nan_to_num(own.roots), [(0, 0)] * 4 + [(0, path.dim)])
        real = True if self._valid is None else np.asarray(self._valid)[..., None, None]
        root[:, :, 1:, x, x] = np.where(real, np.asarray(np.linalg.qr(noise.mT, mode="r")).mT, 0.0)
        gain[:, :, 1:, x, both] = np.where(real, own.moves[1], 0.0)
        offset[:, :, 1:, x] = np.where(real, own.moves[0][..., None], 0.0)[..., 0]

        root[:, :, 0, effects, effects] = half = _root_of_inverse(-own.prior[1][..., effects])
        offset[:, :, 0, effects] = (half @ (half.mT @ own.prior[0][..., None]))[..., 0]
        root[:, :, 1, x, x] = half = _root_of_inverse(-own.first[1][..., x], own.is_known)
        known, first = (
            np.concatenate([a[..., None], b[..., effects]], -1) for a, b in (own.known, own.first)
        )
        first = np.where(own.is_known[..., None], known, half @ (half.mT @ np.nan_to_num(first)))
        gain[:, :, 1, x], gain[:, :, 1, x, effects], offset[:, :, 1, x] = (
            0.0,
            first[..., 1:],
            first[..., 0],
        )

        for i in np.flatnonzero(self._slots >= 0):
            trial, begin, stop = (
                a[self.own[i]]
                for a in (self._numbers.trial, self._numbers.begin, self._numbers.stop)
            )
            slot, slopes = self._moving + self._slots[i], self._in_order.slopes[:, i]
            gain[:, trial, begin + 1, slot, slot] = 0.0
            gain[:, trial, begin + 1 : stop + 1, slot, x] = np.nan_to_num(
                slopes[:, np.arange(begin - 1, stop - 1) % self._width]
            )
        return Steps(*(a.reshape(-1, *a.shape[2:]).swapaxes(0, 1) for a in (gain, offset, root)))

    def places(self, chosen: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The stops and the rows, each ``(lanes, n)``, of its ``chosen`` numbers."""
        own = self.own[chosen]
        rows = np.arange(self.lanes)[:, None] * self.path.trials + self._numbers.trial[own]
        return np.broadcast_to(self._numbers.stop[own], rows.shape), rows

    def _factors(self) -> Readings:
        """Quadratic terms that are no normal data, as readings along their axes."""
        slope, precision = (
            np.asarray(a).reshape(-1, *a.shape[2:]) for a in self._coefficients.factors
        )
        rows, times = np.nonzero(
            np.any(precision[..., : self.path.dim] != 0, (2, 3)) | np.any(slope != 0, 2)
        )
        sizes, axes = np.linalg.eigh(-precision[rows, times, :, : self.path.dim])
        sizes = np.where(np.abs(sizes) > _FLAT, sizes, _FLAT).ravel()  # a term that is linear
        misses = (slope[rows, times, None] @ axes).ravel() / sizes
        loading = np.pad(
            axes.mT.reshape(-1, self.path.dim), [(0, 0), (0, self._size - self.path.dim)]
        )
        return Readings(
            np.repeat(times + 1, self.path.dim),
            np.repeat(rows, self.path.dim),
            loading,
            misses,
            sizes,
        )

    @property
    def seen(self) -> np.ndarray:
        return self._numbers.seen[self.own]

    @functools.cached_property
    def filtering(self) -> Filtering:
        (value, loc, scale, _), loading, weight, _ = jax.tree.map(
            lambda a: a[:, self.seen], self._in_order
        )
        parts = *self.places(self.seen), loading / scale[..., None], (value - loc) / scale, weight
        readings = (own.reshape(-1, *own.shape[2:]) for own in parts)
        both = zip(readings, self._factors(), strict=True)
        return run_filter(self.steps, Readings(*map(np.concatenate, both)))

    def innovations(self) -> tuple[np.ndarray, np.ndarray]:
        """Of one lane's numbers that are seen: standardised, and the log of their sd as data."""
        found, count = self.filtering, self.seen.sum()
        _, _, scale, log_slope = (np.asarray(a)[0, self.seen] for a in self._in_order.form)
        spread = np.sqrt(found.variances[:count])
        return found.innovations[:count] / spread, np.log(spread * scale) - log_slope

    def marginals(self, states: Gaussians, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd of each lane's numbers, under ``states``."""
        places, mean, variance = (
            self.places(),
            np.array(forms.form.loc),
            np.array(forms.form.scale) ** 2,
        )
        mean += np.sum(forms.loading * states.mean[places], -1)
        for column in np.moveaxis(states.root, -1, 0):
            variance += np.sum(forms.loading * column[places], -1) ** 2
        return mean, np.sqrt(variance)
