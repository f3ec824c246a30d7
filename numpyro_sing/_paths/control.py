"""Accepting a step, sizing the next one, and deciding to stop.

Every array has one entry for each group: a trial, or all of them if they are coupled.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._model import Structure
from .proposal import SMALLEST_STEP, Proposal

_ABSOLUTE_ROUNDING, _RELATIVE_ROUNDING = 1e-10, 1e-13  # of a sum of many float64 terms
_RESOLVED = 1e3  # a gain under this many rounding errors says nothing of the step
_GROWTH = 0.5, 3.0  # after a good step; a parabola is not to be trusted further
_CUT, _DEEP_CUT = 0.4, 0.1  # after a refused step, and after one that overflowed
_OVERFLOW = 1e6  # a loss this many times the predicted gain comes from an exponential
_LEAST_BEND = 1e-3  # keeps the peak finite where the ELBO looks straight
_NEARLY_FULL = 0.93  # rounded up, since a full step is exact for whatever is Gaussian
_STALL_CUT = 0.7  # damps an oscillation too small for the ELBO to show
_SHRINKING = 0.98  # the ratio of decrements that still counts as progress
_MAX_STALLS = 4  # in a row; single ones happen while the step size settles
_CRAWL_STEP, _CRAWL_GAIN = 0.02, 1e-6  # steps this short that gain this little lead nowhere
_HEAD_START = 1e3  # tolerances of progress credited at first, which last for ten halvings
# The decrement, in nats a grid point, at which a halted group is at its optimum if no mean would
# move far. Where a node sits on a kink of the model, the gradient is small but does not vanish;
# this much is an error of a tenth in each standard deviation.
_RESIDUE_AT_KINKS, _RESIDUE = 0.02, 1e-4


class Outcome(NamedTuple):
    """What trying a proposal showed."""

    gain: Array
    predicted: Array  # by the ELBO's slope
    rounding: Array
    finite: Array

    @classmethod
    def of(cls, gain: Array, predicted: Array, magnitude: Array, finite: Array) -> Outcome:
        return cls(gain, predicted, _ABSOLUTE_ROUNDING + _RELATIVE_ROUNDING * magnitude, finite)

    @property
    def unresolved(self) -> Array:
        return self.predicted < _RESOLVED * self.rounding


class Watch(NamedTuple):
    """What the decision to stop remembers, and its verdict."""

    progress: Array  # recent gains, each counting half as much as the next
    stalls: Array
    finished: Array
    converged: Array
    decrement: Array


def accept(outcome: Outcome, fixed: Array) -> Array:
    """Keep a step that does not lower the ELBO; a ``fixed`` one, if the ELBO is finite."""
    return outcome.finite & ((fixed > 0) | (outcome.gain >= -outcome.rounding))


def next_step_size(
    tried: Proposal, outcome: Outcome, accepted: Array, stalls: Array, fixed: Array
) -> Array:
    """Aim at the maximum of the parabola through the slope and the gain just seen."""
    ideal = 0.5 / jnp.maximum(1 - outcome.gain / outcome.predicted, _LEAST_BEND)
    growth = jnp.where(tried.modest, jnp.clip(ideal, *_GROWTH), _GROWTH[1])
    cut = jnp.where(outcome.gain > -_OVERFLOW * outcome.predicted, _CUT, _DEEP_CUT)
    cut = jnp.where(tried.modest & (ideal > _DEEP_CUT), ideal, cut)
    size = tried.step_size * jnp.where(accepted, growth, cut)
    size = jnp.where(size > _NEARLY_FULL, 1.0, size)
    size = jnp.where(outcome.unresolved & accepted, tried.step_size * _STALL_CUT**stalls, size)
    return jnp.where((fixed > 0) & accepted, fixed, size)


def decide_to_stop(
    structure: Structure,
    last: Watch,
    outcome: Outcome,
    accepted: Array,
    proposal: Proposal,
    limits: Array,
) -> Watch:
    """Stop at an optimum, or where steps no longer help. ``proposal`` is the next step."""
    tolerance, _, fixed = limits
    first, decrement = jnp.isposinf(last.decrement), proposal.decrement
    # Below the ELBO's rounding error only the length of the step tells of progress.
    shrinking = decrement < _SHRINKING * last.decrement
    stalls = jnp.where(outcome.unresolved & ~first, last.stalls + ~shrinking, 0)
    progress = 0.5 * last.progress + jnp.abs(outcome.gain) * accepted
    progress = jnp.where(first, _HEAD_START * tolerance + 1, progress)
    crawling = (progress < jnp.maximum(tolerance, _CRAWL_GAIN)) & (proposal.step_size < _CRAWL_STEP)
    halted = (stalls >= _MAX_STALLS) | (crawling & (fixed == 0))
    halted |= proposal.step_size <= SMALLEST_STEP
    residue = jnp.where(outcome.finite & bool(structure.rules()), _RESIDUE_AT_KINKS, _RESIDUE)
    allowance = residue * structure.points / structure.groups
    converged = (decrement < tolerance) | (halted & (decrement < allowance) & proposal.near)
    return Watch(progress, stalls, converged | halted, converged, decrement)
