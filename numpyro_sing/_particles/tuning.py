"""Whether a filter can follow a model, what it costs, and the settings that it starts from.

Work is counted in steps of one particle of a one-state filter, about 30 ns each, and never in
seconds, so that a key always gives the same result.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._model import Structure, TermKind
from ..data import require_memory
from .effects import least_bank
from .quadratics import num_terms

# For wells and heavy tails; for a close fit; for a twist that misleads; for distant modes.
SHARES = 0.1, 0.003, 3.0, 0.3
REPEATED_WORK = 1.5e6  # of a run that is one of a thousand
_CHEAP_WORK = 3e4  # that a run may always take: far tails need particles, yet add no noise
_FEW_PARTICLES, _MANY_PARTICLES = 32, 256  # a model that may have several modes has twice the few
_SHARED = 4  # particles for each member of a bank
_MODE_PARTICLES = 512  # to keep some in a mode that the twist does not know


class Tuning(NamedTuple):
    particles: int
    share: float  # the odds that a particle follows the prior, and not the twist
    repeats: int = 1  # filters for each value, which cost no compiling
    bank: int = 1  # draws of each trial's random effects that a filter starts from
    smooth: bool = False  # its surrogate is to be regressed on, which takes more passes
    passes: int = 1  # the fewest of them, whatever the reference needs


class Wishes(NamedTuple):
    """What a filter is wanted for."""

    particles: int | None = None  # as the user asked
    weighted: bool = False  # whole estimates are going to weigh values against each other
    modes: bool = False  # a rival optimum of the path is known
    errors: bool = True  # the standard errors of ``param`` sites, beside their estimates


def obstacle(structure: Structure) -> str | None:
    """Why no filter can follow the model, if none can."""
    for path in (path for path in structure.paths if path.gp):
        return f"'{path.gp}' is a GP drift, which ties all times together"
    for term in structure.terms_of(TermKind.JOINT):
        return f"site '{term.name}' couples {'paths' if len(term.paths) > 1 else 'times'}"
    if structure.effects and not structure.time_resolved:
        return "a term reads random effects and several times"
    return None


def work(structure: Structure) -> float:
    """The cost of one particle over all the data, in steps of a one-state filter."""
    entries = sum(term.size for term in structure.terms if term.paths)
    return sum(path.points * (1 + (path.dim**2 - 1) / 8) for path in structure.paths) + entries / 4


def _is_determined(structure: Structure) -> bool:
    return all(path.determined for path in structure.paths)


def particles_a_member(structure: Structure) -> int:
    """Particles that share their random effects differ only if the path has noise of its own."""
    return 1 if _is_determined(structure) else _SHARED


def run_work(structure: Structure, tuning: Tuning, passes: int) -> float:
    """For one value of the hyperparameters, with so many ``passes`` of the linearisation."""
    dim = max(path.dim for path in structure.paths)
    nodes = 1 if _is_determined(structure) else 2 * num_terms(dim)
    passes += (
        min(passes, 2) * tuning.repeats * bool(structure.effects)
    )  # each bank is linearised anew
    return work(structure) * (tuning.repeats * tuning.particles + passes * tuning.bank * nodes)


def lane_numbers(structure: Structure, tuning: Tuning) -> float:
    """In the arrays of one lane."""
    sizes = [(p.points, p.dim) for p in structure.paths]
    return sum(
        n * (tuning.particles * (d + 0.25) + 10.0 * tuning.bank * d * (d + 1)) for n, d in sizes
    )


def check_particles(structure: Structure, particles: int) -> None:
    """Refuse a number of particles whose paths cannot be held."""
    what = f"Site '{structure.paths[0].name}': a filter of {particles:,} particles"
    numbers = lane_numbers(structure, Tuning(particles, 0.0))
    require_memory(8 * numbers, what, "Lower num_particles, or leave it out.")


def power_of_two(wanted: float, least: int, most: int) -> int:
    return int(np.clip(2 ** int(math.log2(max(wanted, 1))), least, most))


def first_tuning(structure: Structure, wishes: Wishes) -> Tuning:
    cost, dim = work(structure), sum(e.size for e in structure.effects) // structure.paths[0].trials
    plain = structure.unimodal or 2 * _FEW_PARTICLES * cost > REPEATED_WORK
    particles = power_of_two(
        _CHEAP_WORK / cost, _FEW_PARTICLES * (1 if plain else 2), _MANY_PARTICLES
    )
    if wishes.modes:
        particles = power_of_two(REPEATED_WORK / cost, particles, _MODE_PARTICLES)
    shared = particles_a_member(structure)
    particles = wishes.particles or max(particles, 2 * _FEW_PARTICLES * (shared == 1))
    bank = max(least_bank(dim), power_of_two(particles / shared, 1, _MANY_PARTICLES)) if dim else 1
    # With one mode, the share only has to bound the weights. Its noise is share × points / 30 N,
    # for the N particles of one member of the bank.
    share = (
        np.clip(particles / bank / structure.points, SHARES[1], SHARES[0])
        if structure.unimodal
        else SHARES[0]
    )
    return Tuning(bank * math.ceil(particles / bank), float(share), 1, bank)
