"""From a model and its arguments to a problem whose structure is known."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._bound import Options, plan, with_rules
from .._jax import check_agreement, widen
from .._model import (
    Binder,
    Problem,
    Structure,
    Survey,
    TermKind,
    Values,
    check_survey,
    digest,
    locate,
    survey,
)
from ..data import TooLargeError, as_array


class Prepared(NamedTuple):
    problem: Problem
    survey: Survey
    given_paths: dict[str, np.ndarray]


def _survey(
    binder: Binder, args: tuple, kwargs: dict, key: Array, given: Values
) -> tuple[Problem, Survey]:
    try:
        problem = binder.bind(args, kwargs, traced=True, anew=True)
        return problem, survey(problem, key, given)
    except TooLargeError:
        raise
    except Exception:  # the model may need its arguments as they came, as it gets them from SVI
        pass
    problem = binder.bind(args, kwargs, traced=False, anew=True)
    found = survey(problem, key, given)
    return problem, found._replace(structure=dataclasses.replace(found.structure, traced=False))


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
        return {
            name: np.reshape(mean, now[name][1])
            for name, mean in jax.device_get(self.means).items()
        }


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
    problem, found = _survey(binder, args, kwargs, key, given)
    check_agreement(options.mesh, lambda: digest((problem.data, key, given)))
    check_survey(found)
    structure = found.structure
    given = given if earlier is None else earlier.check(structure)
    problem = problem.replace(structure=structure)
    prepared = Prepared(problem, found, _given_paths(structure, given))

    # Probe away from the starting values, at which a zero could hide a coupling.
    noise = np.random.default_rng(0)
    values = dict(found.values)
    for hyper in (hyper for hyper in structure.hypers if not hyper.bounded):
        values[hyper.name] = jax.tree.map(
            lambda v: np.where(np.asarray(v) == 0, noise.uniform(0.01, 0.1, np.shape(v)), v),
            values[hyper.name],
        )
    values |= centres(prepared, slice(structure.minibatch.size if structure.minibatch else None))

    terms = {t.name: t._replace(kind=TermKind.JOINT) if t.paths else t for t in structure.terms}
    owners: dict[str, Any] = {}
    concave = all(len(term.paths) < 2 or term.degree <= 2 for term in structure.terms)
    for path in structure.paths:
        locality = locate(problem, values, path, found.outlines[path.name])
        terms |= locality.terms
        owners |= locality.owners
        concave &= locality.concave
    structure = dataclasses.replace(structure, terms=tuple(terms.values()), concave=concave)
    structure = plan(structure, options)
    structure = structure if earlier is None else with_rules(structure, earlier.rules)
    return prepared._replace(
        problem=problem.replace(structure=structure, owners=jax.device_put(owners))
    )
