"""What is learned by running the model on a few paths.

A probe can find a fault but never prove its absence, so nothing here decides what a term reads.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import compiled
from .._warnings import ApproximationWarning, warn
from .outline import Outline
from .problem import Problem, Values
from .structure import Guard, Path, Resolution
from .terms import guarded_rows, guarded_terms, term_entries

_SCALES = 0.03, 0.3, 3.0  # of the prior's width
_SINGLE_POINTS = 64  # a bend that one pair in ten shows is then missed once in a thousand


@compiled(brief=True)
def _entries(problem: Problem, values: Values) -> dict[str, Array]:
    return term_entries(
        problem, values, [t.name for t in problem.structure.terms if len(t.paths) == 1]
    )


def _same(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    same = a == b
    if not same.all():
        with np.errstate(invalid="ignore"):
            same |= (np.abs(a - b) <= 1e-13 * np.abs(a)) | (np.isnan(a) & np.isnan(b))
    return same


class Probe:
    """Two random paths about the centre in ``values``, near enough for the terms to be finite."""

    def __init__(self, problem: Problem, values: Values, path: Path, outline: Outline) -> None:
        self.problem, self.values, self.path = problem, values, path
        self.outline = jax.device_get(outline)
        self.terms = [t for t in problem.structure.terms if t.paths == (path.name,)]
        self.centre = np.asarray(values[path.name])
        self.noise = np.random.default_rng(0).uniform(-1, 1, (2, *self.centre.shape))
        self.width = np.maximum(self.outline.spread, self.outline.reach)[:, None]
        scale = np.minimum(self.width, np.maximum(1.0, 0.1 * np.abs(self.centre)))
        for _ in range(8):
            self.ends = self.centre + scale * self.noise
            self.at_ends = [self.entries(end) for end in self.ends]
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self.at_ends)):
                break
            scale = scale / 10

    def entries(self, x: np.ndarray) -> dict[str, np.ndarray]:
        found = _entries(self.problem, {**self.values, self.path.name: x})
        return {term.name: np.asarray(found[term.name]) for term in self.terms}

    def reads_padding(self) -> list[str]:
        moved = self.entries(np.where(self.outline.valid[..., None], *self.ends))
        return [name for name in moved if not _same(moved[name], self.at_ends[0][name]).all()]

    def _segments(self) -> Iterator[np.ndarray]:
        """Pairs of paths, at widths around the prior's.

        In an entry that sums over times, the bends of most would hide that of one. So for those,
        there are also pairs that differ at one point of each trial.
        """
        yield from (self.centre + scale * self.width * self.noise for scale in _SCALES)
        if all(term.degree <= 2 or term.resolution == Resolution.TIME for term in self.terms):
            return
        random, (trials, size, _) = np.random.default_rng(1), self.centre.shape
        for scale in _SCALES[1:] * math.ceil(_SINGLE_POINTS / trials):
            moves = np.arange(size) == random.integers(size, size=(trials, 1))
            noise = random.uniform(-1, 1, self.noise.shape)
            yield self.centre + scale * self.width * np.where(moves[..., None], noise, noise[0])

    def is_concave(self) -> bool:
        """Whether every entry passes the midpoint test."""
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self.at_ends)):
            return False
        for ends in self._segments():
            low, high, middle = (self.entries(x) for x in (*ends, ends.mean(0)))
            with np.errstate(invalid="ignore", over="ignore"):
                for name, value in middle.items():
                    slack = 1e-9 * (1 + np.abs(value))
                    if np.any(value + slack < 0.5 * (low[name] + high[name])):
                        return False
        return True


def check_padding(probe: Probe) -> None:
    terms, path = {term.name: term for term in probe.terms}, probe.path
    for name in probe.reads_padding() if path.padded else ():
        message = f"Site '{name}' has observations past the `lengths` of '{path.name}'."
        remedy = "Pad with NaN and use observe, as stack_trials does, or mask the padding."
        if terms[name].resolution != Resolution.TIME:
            raise ValueError(f"{message} {remedy}")
        warn(f"{message} SING ignores them, but MCMC would not. {remedy}", ApproximationWarning)


@compiled(brief=True)
def _met(problem: Problem, values: Values) -> dict[Guard, Array]:
    structure = problem.structure
    names = [term.name for term in structure.terms]
    guarded = guarded_terms(problem, values, names, Guard.TERMS)
    plain = term_entries(problem, values, names)
    same = (
        jnp.isclose(own, plain[name], rtol=1e-10, atol=0) | ~jnp.isfinite(own)
        for name, own in guarded.outputs.items()
    )
    # A state may be known to be zero, as before a first dose, or a node may lie just under that.
    zero = {p.name: jnp.zeros_like(values[p.name]) for p in structure.paths}
    curved = [term.name for term in structure.terms if term.paths and term.degree == math.inf]
    at_zero = guarded_terms(problem, values | zero, curved, Guard.TERMS | Guard.STATES)
    return {
        Guard.TERMS: functools.reduce(jnp.logical_and, map(jnp.all, same), guarded.met_nan),
        Guard.STATES: at_zero.met_singularity,
        Guard.ROWS: guarded_rows(problem, values).met_nan,
    }


def needed_guards(problem: Problem, values: Values) -> Guard:
    """Where the data have gaps: what meets the sites there, in entries that do not count."""
    arrays: list[Array | np.ndarray] = [*problem.data, *problem.program.constants]
    floats = (a for a in arrays if jnp.issubdtype(a.dtype, jnp.floating))
    masked = any(own.facts.get("masked") for own in problem.program.traces[0].statements.values())
    if not (masked or any(np.isnan(np.asarray(a)).any() for a in floats)):
        return Guard.NONE
    return Guard(sum(kind for kind, met in jax.device_get(_met(problem, values)).items() if met))
