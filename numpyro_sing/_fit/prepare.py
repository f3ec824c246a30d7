"""From a model and its arguments to a problem whose structure is known."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._bound import Options, plan, with_rules
from .._jax import check_agreement, contents, has_tracers, widen
from .._model import (
    TRACED,
    Arguments,
    Binder,
    Layout,
    Passing,
    Probe,
    Problem,
    Structure,
    Survey,
    TermKind,
    Values,
    check_padding,
    check_rounding,
    check_survey,
    digest,
    locate,
    needs_nan_guard,
    split_arguments,
    stamp,
    survey,
)
from .._particles import check_particles
from .._warnings import SINGWarning, warn
from ..data import TooLargeError, as_array


class Prepared(NamedTuple):
    problem: Problem
    survey: Survey
    given_paths: dict[str, np.ndarray]


def _survey(
    binder: Binder, args: tuple, kwargs: dict, key: Array, given: Values, earlier: Earlier | None
) -> tuple[Problem, Survey, Arguments]:
    """Read the model, with the first way of passing its arguments that it accepts."""
    errors, tried = {}, []
    inferred = tuple(name for name in (earlier.sites if earlier else ()) if "_unobserved" in name)
    for passing in earlier.passing if earlier else Passing:
        arguments = split_arguments(args, kwargs, passing)
        if (traced := [leaf is TRACED for leaf in arguments.leaves]) in tried:
            continue
        tried.append(traced)
        try:
            problem = binder.bind(arguments, anew=True)
            found = survey(problem, key, given, inferred=inferred)
        except TooLargeError:
            raise
        except Exception as error:
            errors[passing] = error
            continue
        changes = {"passing": passing, "source": problem.program.identity}
        return (
            problem,
            found._replace(structure=dataclasses.replace(found.structure, **changes)),
            arguments,
        )
    raise errors.get(Passing.AS_GIVEN) or next(iter(errors.values()))


def _given_paths(structure: Structure, given: Values) -> dict[str, np.ndarray]:
    paths = {}
    for path in structure.paths:
        if (start := given.get(path.name, given.get(f"{path.name}_sing_mean"))) is None:
            continue
        batch = (structure.minibatch.total,) if structure.minibatch else path.batch_shape
        shape = (*batch, path.size, path.dim)
        try:
            paths[path.name] = np.broadcast_to(start, shape).reshape(-1, *shape[-2:])
        except ValueError:
            raise ValueError(
                f"Site '{path.name}': the starting path has shape {np.shape(start)}, but the path "
                f"has shape {shape}. Give one row for each grid point."
            ) from None
        paths[path.name] = np.stack([_fill_gaps(path.name, trial) for trial in paths[path.name]])
    return paths


def _fill_gaps(name: str, trial: np.ndarray) -> np.ndarray:
    index, columns = np.arange(len(trial)), []
    for column in trial.T:
        if not (seen := np.isfinite(column)).any():
            raise ValueError(f"Site '{name}': a starting path has no finite value. Give it some.")
        columns.append(np.interp(index, index[seen], column[seen]))
    return np.stack(columns, -1)


def centres(prepared: Prepared, trials: Any = slice(None)) -> dict[str, np.ndarray]:
    """A first guess at each path: the user's, or the centre of the initial distribution."""
    guesses = {}
    for path in prepared.problem.structure.paths:
        if path.name in prepared.given_paths:
            guesses[path.name] = prepared.given_paths[path.name][trials]
        else:
            centre = np.asarray(prepared.survey.outlines[path.name].centre)
            guesses[path.name] = np.repeat(centre[:, None], path.size, 1)
    return guesses


def read_given(init_params: Any) -> Values:
    def convert(name: str, value: Any) -> Any:
        if isinstance(value, list) and not any(isinstance(item, tuple | dict) for item in value):
            value = as_array(value, f"init_params['{name}']")
        return jax.tree.map(lambda leaf: widen(as_array(leaf, f"init_params['{name}']")), value)

    return {name: convert(name, value) for name, value in (init_params or {}).items()}


class Earlier(NamedTuple):
    """A fit that the model has to match."""

    description: str
    sites: dict[str, Any]
    means: Values
    rules: dict[str, Any]
    passing: tuple[Passing, ...] = tuple(Passing)

    def check(self, structure: Structure) -> Values:
        """Return its paths as starting values."""
        now = structure.signature()
        for name in self.sites | now:
            if self.sites.get(name) != now.get(name):
                raise ValueError(
                    f"{self.description} is of a different model or shape: site '{name}' was "
                    f"{self.sites.get(name, 'absent')} and is now {now.get(name, 'absent')}. Use "
                    "the model and the arguments it was made with."
                )
        means = {} if has_tracers(self.means) else jax.device_get(self.means)
        return {name: np.reshape(mean, now[name][1]) for name, mean in means.items()}


def _locate(problem: Problem, values: Values) -> Problem:
    """Add what each term reads."""
    structure = problem.structure
    terms = {t.name: t._replace(kind=TermKind.JOINT) if t.paths else t for t in structure.terms}
    found = {path.name: locate(problem, values, path) for path in structure.paths}
    terms |= {name: term for own in found.values() for name, term in own.terms.items()}
    consulted = tuple(sorted(set().union(*(own.consulted for own in found.values()))))
    layout = Layout(
        {name: owner for own in found.values() for name, owner in own.owners.items()},
        {name: own.rows for name, own in found.items()},
        stamp([problem.data[i] for i in consulted]),
        stamp(problem.data if structure.hypers else []),
    )
    paths = tuple(path._replace(summands=found[path.name].summands) for path in structure.paths)
    structure = dataclasses.replace(
        structure,
        paths=paths,
        terms=tuple(terms.values()),
        consulted=consulted,
        num_data=len(problem.data),
    )
    return problem.replace(structure=structure, layout=jax.device_put(layout))


def _probe(prepared: Prepared) -> Problem:
    """Add what only values show: concavity, and NaN constants. Check the padding."""
    problem, found, structure = prepared.problem, prepared.survey, prepared.problem.structure
    noise, values = np.random.default_rng(0), dict(found.values)
    for hyper in (hyper for hyper in structure.hypers if not hyper.bounded):
        values[hyper.name] = jax.tree.map(  # a zero could hide a bend
            lambda v: np.where(np.asarray(v) == 0, noise.uniform(0.01, 0.1, np.shape(v)), v),
            values[hyper.name],
        )
    concave = all(len(term.paths) < 2 or term.degree <= 2 for term in structure.terms)
    batches = [batch | centres(prepared, *batch.values()) for batch in structure.all_batches()]
    for path in structure.paths:
        probe = Probe(problem, values | batches[0], path, found.outlines[path.name])
        check_padding(probe)
        concave &= probe.is_concave()
    guard = any(needs_nan_guard(problem, values | batch) for batch in batches)
    return problem.replace(
        structure=dataclasses.replace(structure, concave=concave, nan_guard=guard)
    )


def prepare(
    binder: Binder,
    args: tuple,
    kwargs: dict,
    key: Array,
    given: Values,
    options: Options,
    earlier: Earlier | None = None,
) -> Prepared:
    """Check the model and its data, and decide how each expectation is taken."""
    problem, found, arguments = _survey(binder, args, kwargs, key, given, earlier)
    check_agreement(
        options.mesh,
        lambda: digest(jax.tree.leaves((problem.data, problem.program.constants, key, given))),
    )
    if options.num_particles:
        check_particles(found.structure, options.num_particles)
    check_survey(found, starting=earlier is None)
    held = contents(binder.model) + contents(arguments.leaves)
    check_rounding([*arguments.given, *held], found.facts["grid"])
    for caution in found.structure.cautions:
        warn(caution, SINGWarning)
    given = given if earlier is None else earlier.check(found.structure)
    problem = _locate(problem.replace(structure=found.structure), found.values)
    prepared = Prepared(problem, found, _given_paths(found.structure, given))
    structure = plan(_probe(prepared).structure, options)
    structure = structure if earlier is None else with_rules(structure, earlier.rules)
    return prepared._replace(problem=problem.replace(structure=structure))
