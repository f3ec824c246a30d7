"""From a model and its arguments to a problem whose structure is known."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..data._arrays import as_array
from ..data._limits import TooLargeError
from . import _rules
from ._devices import check_agreement
from ._locality import locate
from ._problem import Path, Problem, Program, Structure, Term, Values, split_arguments, widen
from ._rules import Rule
from ._survey import Survey, check, survey

_UNKNOWN = Structure((), (), (), None)
_PROGRAMS_KEPT = 4
_ANALYTIC_WORK = 1_000_000  # grid points times inducing points squared


class Options(NamedTuple):
    expectation: str | None = None
    num_nodes: int | None = None
    parallel: bool | None = None
    mesh: Any = None

    @property
    def quadrature(self) -> str | None:
        """The kind of rule asked for in place of all closed forms."""
        return None if self.expectation == "analytic" else self.expectation

    def checked(self) -> Options:
        if self.expectation not in (None, *(kinds := ("analytic", *_rules.KINDS))):
            raise ValueError(
                f"`expectation` must be None or one of {kinds}, got {self.expectation!r}."
            )
        if self.num_nodes is not None and not (
            isinstance(self.num_nodes, int) and self.num_nodes > 0
        ):
            raise ValueError(
                f"`num_nodes` must be a positive whole number, got {self.num_nodes!r}."
            )
        return self


class Binder:
    """Binds one model to arguments, and reuses compiled code for arguments of the same form."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model
        self.programs: list[Program] = []

    def bind(self, args: tuple, kwargs: dict, *, traced: bool, anew: bool) -> Problem:
        """With ``anew``, objects that may have been changed in place are compiled again."""
        tree, leaves, data = split_arguments(args, kwargs, traced=traced)
        known = (p for p in self.programs if p.matches(tree, leaves, by_identity=not anew))
        if (program := next(known, None)) is None:
            program = Program(self.model, tree, leaves)
            self.programs.insert(0, program)
            for stale in self.programs[_PROGRAMS_KEPT:]:
                stale.compiled.clear()
            del self.programs[_PROGRAMS_KEPT:]
        return Problem(program, data, _UNKNOWN, {})

    def release(self) -> None:
        for program in self.programs:
            program.compiled.clear()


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


def _choose_rules(path: Path, terms: list[Term], options: Options) -> Path:
    kind, size = options.quadrature, options.num_nodes
    if path.kind == "affine" and kind is not None:
        path = path._replace(kind="general")
    cheap = path.closed_form <= 16 or path.points * path.closed_form**2 <= _ANALYTIC_WORK
    if path.closed_form and (options.expectation == "analytic" or (kind is None and cheap)):
        path = path._replace(drift_rule=Rule("analytic", path.dim, 1))
    elif path.kind == "general":
        rule = _rules.for_drift(path.name, kind, size, path.dim, path.points, path.drift_degree)
        path = path._replace(drift_rule=rule)
    if local := [t for t in terms if t.kind == "local" and t.paths == (path.name,)]:
        work = max(path.points, sum(term.size for term in local) // 4)
        rule = _rules.choose(path.name, kind, size, path.dim, work, max(t.degree for t in local))
        path = path._replace(rule=rule)
    return path


def with_rules(structure: Structure, rules: dict[str, Any]) -> Structure:
    """The structure with the rules that ``Structure.rules`` listed, where it needs any."""

    def rule(own: Rule | None, name: str) -> Rule | None:
        return own if own is None or rules.get(name) is None else Rule(*rules[name])

    paths = tuple(
        p._replace(
            drift_rule=rule(p.drift_rule, f"{p.name}/drift"),
            rule=rule(p.rule, f"{p.name}/likelihood"),
        )
        for p in structure.paths
    )
    return dataclasses.replace(
        structure, paths=paths, joint_rule=rule(structure.joint_rule, "joint")
    )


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
    check_agreement(options.mesh, (problem.data, jax.random.key_data(key), given))
    check(found)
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

    terms = {t.name: t._replace(kind="joint") if t.paths else t for t in structure.terms}
    owners: dict[str, Any] = {}
    concave = all(len(term.paths) < 2 or term.degree <= 2 for term in structure.terms)
    for path in structure.paths:
        locality = locate(problem, values, path, found.outlines[path.name])
        terms |= locality.terms
        owners |= locality.owners
        concave &= locality.concave
    if options.quadrature is not None:
        terms = {
            n: t._replace(kind="local") if t.kind == "quadratic" else t for n, t in terms.items()
        }

    listed = list(terms.values())
    paths = tuple(_choose_rules(path, listed, options) for path in structure.paths)
    joint_rule = None
    if any(term.kind == "joint" for term in listed):
        size = options.num_nodes if options.expectation == "monte_carlo" else None
        dim, points = sum(path.dim for path in paths), max(path.points for path in paths)
        joint_rule = _rules.for_joint_paths(size, dim, points)
    structure = dataclasses.replace(
        structure,
        paths=paths,
        terms=tuple(listed),
        joint_rule=joint_rule,
        parallel=options.parallel,
        mesh=options.mesh,
        concave=concave,
    )
    structure = structure if earlier is None else with_rules(structure, earlier.rules)
    return prepared._replace(
        problem=problem.replace(structure=structure, owners=jax.device_put(owners))
    )
