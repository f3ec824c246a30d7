"""Refining the grids and inducing points that a model leaves to SING, until estimates stay put.

An Euler step's error is proportional to its length. So the estimates on two grids say how far the
finer one still is from the SDE, and how much finer the next has to be.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._bound import Options
from .._hyper import Progress, can_measure
from .._model import Choices, Path, Values, columns_of, digest
from .._warnings import ApproximationWarning, SINGWarning, held_warnings, warn
from ..distributions import Cuts, cuts_at
from .climb import climb, fitted
from .finish import Finished
from .given import shown_name
from .inducing_points import are_stand_ins, better_points
from .step_errors import StepErrors, step_errors

_FIRST_LEVEL = 0.2  # the excess that the first refinement gives each step that counts in full
_STABLE = 0.5  # the most excess of any step, however little it counts
_LEAST_INFLUENCE = 0.02  # of a step long before any time; a nonlinear path may yet remember it
_LEAST_DENSITY = 0.25  # of the mean; the drift may be tame at the mean path, and not around it
_AIM, _ENOUGH = 0.04, 0.07  # errors left, in posterior standard deviations
_NOISE = 0.06  # of the difference of two corrected estimates, likewise
_MOST_REFINEMENT, _ROUNDS, _MOST_POINTS = 8.0, 7, 400_000
_MOVES = 2  # of the inducing points; the model runs again for each
_LEAST_GROWTH = 1.3  # of the points, for the change of the estimates to say anything
Begin = Callable[[Values | None, Choices | None], Progress]
Finish = Callable[[Progress], Finished]


class _Estimates(NamedTuple):
    means: np.ndarray
    sds: np.ndarray
    num_hypers: int  # these come first, and then the paths at their given times


def _estimates(run: Progress) -> _Estimates:
    state, structure, chains = run.state, run.state.structure, fitted(run)[1]
    means, sds = [np.zeros(0)], [np.zeros(0)]
    if run.learner.searches and can_measure(structure):
        means = [
            np.asarray(state.search.position if state.posterior is None else state.posterior.centre)
        ]
        sds = [np.sqrt(np.diag(np.linalg.inv(state.search.curvature.as_matrix())))]
    for path in structure.paths:
        mean, covariance = (
            np.asarray(chains[path.name].mean),
            np.asarray(chains[path.name].covariance),
        )
        span = _ENOUGH**2 * np.ptp(mean, 1, keepdims=True)  # for a state that is known exactly
        sd = np.sqrt(np.einsum("...ii->...i", covariance) + (1e-2 * span) ** 2)
        for site, own in columns_of(path.members).items():
            if (
                cuts := structure.choices.grids.get(shown_name(structure.choices, site))
            ) is not None:
                kept = _by_trial(cuts.kept, path)[..., None]
                means.append(np.take_along_axis(mean[..., own], kept, 1).ravel())
                sds.append(np.take_along_axis(sd[..., own], kept, 1).ravel())
    return _Estimates(np.concatenate(means), np.concatenate(sds), len(means[0]))


def _shift(old: _Estimates, new: _Estimates, noisy: bool) -> float:
    shifts, count = np.abs(new.means - old.means) / new.sds, new.num_hypers
    if noisy:  # the chains' own error changes with the grid
        return max((shifts[:count].max() if count else np.quantile(shifts, 0.95)) - _NOISE, 0.0)
    return float(max(shifts.max(), np.abs(np.log(new.sds / old.sds))[count:].max()))


def _by_trial(array: np.ndarray, path: Path) -> np.ndarray:
    return np.broadcast_to(array, (*path.batch_shape, array.shape[-1])).reshape(path.trials, -1)


def _densities(errors: StepErrors, cuts: Cuts, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """For each step: its excess, and the same weighted by what is left of it at the next time."""
    growth = np.linalg.eigvals(np.nan_to_num(errors.change, posinf=0.0, neginf=0.0)).real.max(-1)
    total = np.cumsum(growth * (errors.dt > 0), 1)
    owner = np.roll(_by_trial(cuts.interval, path), 1, 1)
    ends = np.take_along_axis(
        _by_trial(cuts.kept, path), np.minimum(owner + 1, cuts.kept.shape[-1] - 1), 1
    )
    influence = np.exp(np.minimum(np.take_along_axis(total, ends, 1) - total, 0.0))
    excess = np.minimum(errors.excess, 1e3)
    excess = np.maximum(excess, _LEAST_DENSITY * errors.dt * excess.sum() / errors.dt.sum())
    return excess, excess * np.sqrt(np.maximum(influence, _LEAST_INFLUENCE))


def _spread_evenly(cuts: Cuts, wanted: np.ndarray) -> Cuts:
    """A grid with ``wanted`` steps, which need not be whole, in the place of each present one."""
    counts, fractions = np.zeros((*cuts.kept.shape[:-1], cuts.kept.shape[-1] - 1)), []
    for trial in np.ndindex(cuts.kept.shape[:-1]):
        kept = cuts.kept[trial]
        total = np.cumsum(wanted[trial] + 1e-9)
        counts[trial] = np.ceil(np.diff(total[kept]) - 1e-3).clip(1) * (np.diff(kept) > 0)
        new = cuts_at(counts[trial])
        interval, even = new.interval[:-1], new.fraction[:-1]
        levels = total[kept[interval]] + even * np.diff(total[kept])[interval]
        place = np.interp(levels, total, np.arange(len(total)))
        step = np.minimum(place.astype(int), len(total) - 1)
        uneven = cuts.fraction[trial][step] + (place - step) * cuts.shares[trial][step]
        fractions.append(np.where(even > 0, uneven, 0.0))
    return cuts_at(counts, fractions)


def _finer_grids(run: Progress, level: float) -> dict[str, Cuts]:
    """Sites that have one grid now, and may be joined, keep one."""
    choices, errors = (
        run.state.structure.choices,
        step_errors(run.problem, *fitted(run), jacobians=True),
    )
    wanted: dict[int, np.ndarray] = {}
    for path in run.state.structure.paths:
        for site in (member.name for member in path.members if member.name in errors):
            if (name := shown_name(choices, site)) in choices.revisable and errors[site].dt.any():
                cuts = choices.grids[name]
                excess, weighted = _densities(errors[site], cuts, path)
                own = np.maximum(excess / _STABLE, weighted / level)
                own = own.max(0) if cuts.kept.ndim == 1 else own.reshape(cuts.interval.shape)
                wanted[digest(cuts)] = np.maximum(own, wanted.get(digest(cuts), 0.0))
    each = {name: choices.grids[name] for name in choices.revisable}
    return {n: _spread_evenly(c, wanted[digest(c)]) for n, c in each.items() if digest(c) in wanted}


def _moved(values: np.ndarray, path: Path, old: Choices, new: Choices) -> np.ndarray:
    """``(B, T, k)`` values of a path, interpolated on its new grid."""
    if (name := shown_name(new, path.members[0].name)) not in new.grids:
        return values
    before, after = (
        _by_trial(c.interval + c.fraction, path) for c in (old.grids[name], new.grids[name])
    )
    trials = zip(after, before, values, strict=True)
    return np.swapaxes(
        [[np.interp(a, b, column) for column in own.T] for a, b, own in trials], 1, 2
    )


def warm_start(run: Progress, choices: Choices) -> Values:
    """The fit as ``init_params`` for a model with other choices."""
    structure, (values, chains) = run.state.structure, fitted(run)
    given = {hyper.name: values[hyper.name] for hyper in structure.valued}
    for path in () if structure.minibatch else structure.paths:
        mean = _moved(np.asarray(chains[path.name].mean), path, structure.choices, choices)
        given[f"{path.name}_sing_mean"] = mean.reshape(*path.batch_shape, *mean.shape[1:])
    return given


def _ties_on(old: Progress, new: Progress) -> dict[str, np.ndarray]:
    """The flags of rival modes, moved to another grid."""
    path, flags = old.state.structure.paths[0], next(iter(old.tied.values()), None)
    if flags is None:
        return {}
    return {
        path.name: _moved(
            1.0 * flags[..., None], path, old.state.structure.choices, new.state.structure.choices
        )[..., 0]
        > 0.5
    }


def _size(grids: dict[str, Cuts]) -> int:
    return sum(cuts.interval.size for cuts in grids.values())


class _Round(NamedTuple):
    found: Finished
    warnings: list[tuple[str, type[SINGWarning]]]
    estimates: _Estimates
    noisy: bool  # the bound's own error grows as the steps shrink, so the fit was corrected


def _fit(run: Progress, options: Options, other_starts: bool, finish: Finish | None) -> _Round:
    with held_warnings() as held:
        run = run if run.losses else climb(run, options, other_starts)
        noisy = bool(run.slack) or any(path.noise_varies for path in run.state.structure.paths)
        found = finish(run) if noisy and finish is not None else Finished(run)
    return _Round(found, held, _estimates(found.run), noisy and finish is not None)


def _next_grids(run: Progress, level: float, growth: float) -> tuple[dict[str, Cuts] | None, float]:
    """At ``level``, or at the first lower one that adds so many points; ``None`` if none does."""
    present = run.state.structure.choices.grids
    for _ in range(_ROUNDS):
        if _size(grids := present | _finer_grids(run, level)) > growth * _size(present):
            return grids, level
        level /= 2
    return None, level


def _refine_grids(begin: Begin, run: Progress, options: Options, finish: Finish) -> _Round:
    now, level, ratio, left = _fit(run, options, False, None), _FIRST_LEVEL, 1.0, np.inf
    for number in range(_ROUNDS):
        if (last := now.found.run).monitor.halted:
            return now
        grids, lower = _next_grids(last, level * ratio, _LEAST_GROWTH if number else 0.0)
        ratio, level = lower / level, lower
        if grids is None:
            return now
        if _size(grids) > _MOST_POINTS:
            break
        choices, before = last.state.structure.choices.replace(grids=grids), now.estimates
        with held_warnings():  # those of the first round, again
            run = begin(warm_start(last, choices), choices)
        if number:  # other starts were tried on the first accurate grid
            run = run._replace(tied=_ties_on(last, run))
        now = _fit(run, options, not number, finish)
        if number:
            left = _shift(before, now.estimates, now.noisy) * ratio / (1 - ratio)
        if left < _ENOUGH or run.monitor.halted:
            return now
        ratio = float(np.clip(_AIM / left, 1 / _MOST_REFINEMENT, 0.5)) if number else 0.5
    names = ", ".join(map(repr, run.state.structure.choices.revisable))
    warn(
        f'Site {names}: max_step="auto" stopped at {run.state.structure.points:,} grid points, '
        "before the estimates had stopped moving. The drift may be too stiff for such steps. "
        "Compare fits with two values of max_step.",
        ApproximationWarning,
    )
    return now


def _move_points(begin: Begin, run: Progress, options: Options) -> Progress:
    for left in reversed(range(_MOVES + 1)):
        with held_warnings() as held:
            run = climb(run, options)
            halted = run.monitor.halted and not are_stand_ins(run.state.structure.choices)
            if halted or not left or (choices := better_points(run.problem, *fitted(run))) is None:
                break
            run = begin(warm_start(run, choices), choices)
    for warning in held:
        warn(*warning)
    return run


def refine(begin: Begin, init_params: Values | None, options: Options, finish: Finish) -> Finished:
    """``begin(init_params, choices)`` starts each climb, and ``finish`` follows the last."""
    run = begin(init_params, None)
    run = _move_points(begin, run, options) if run.state.structure.choices.points else run
    if not run.state.structure.choices.revisable:
        return finish(run if run.losses else climb(run, options))
    found, held, _, is_finished = _refine_grids(begin, run, options, finish)
    for warning in held:
        warn(*warning)
    return found if is_finished else finish(found.run)
