"""From a model and its arguments to a problem whose structure is known."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._bound import Options, plan, with_rules
from .._hyper import can_measure
from .._jax import caller_in_float64, check_agreement, contents, has_tracers
from .._model import (
    HIDDEN,
    TRACED,
    Arguments,
    Binder,
    Choices,
    Layout,
    Passing,
    Probe,
    Problem,
    Structure,
    Survey,
    TermKind,
    Unplaced,
    Values,
    by_trial_shaped,
    check_padding,
    check_rounding,
    check_survey,
    digest,
    find_effects,
    locate,
    needed_guards,
    split_arguments,
    stamp,
    survey,
)
from .._particles import check_particles
from .._warnings import SINGWarning, warn
from ..data import TooLargeError, column_names, padded_grids
from ..distributions import has_repeats, warn_of_restarts
from .choosing import paths_to_join, refuse_minibatched_grids, with_first_grids, with_stand_ins
from .given import given_paths, shown_name
from .scaffolding import with_floors, with_scaffolds
from .widths import blank_widths, first_widths

_FEW_EFFECTS = 8  # values, which cost less if they are sampled with the other sites


class Prepared(NamedTuple):
    problem: Problem
    survey: Survey
    given_paths: dict[str, np.ndarray]


def _bind(binder: Binder, arguments: Arguments, choices: Choices, anew: bool) -> Problem:
    """Bind the model, and choose the inducing points and the grids that are still open."""
    try:
        problem = binder.bind(arguments, choices, anew=anew)
    except Unplaced as gps:
        problem = binder.bind(arguments, with_stand_ins(choices, gps.states), anew=anew)
    gridded = with_first_grids(problem)
    same = gridded == problem.program.choices
    return problem if same else binder.bind(arguments, gridded, anew=False)


def _first_to_bind(
    binder: Binder, args: tuple, kwargs: dict, ways: Sequence[Passing], choices: Choices, anew: bool
) -> tuple[Problem, Arguments]:
    """Bind the model, with the first of these ways of passing its arguments that it accepts.

    If there is none, the error is that for the arguments as they were given.
    """
    errors, tried = [], []
    for passing in ways:
        arguments = split_arguments(args, kwargs, passing)
        if (traced := [leaf is TRACED for leaf in arguments.leaves]) in tried:
            continue
        tried.append(traced)
        try:
            problem = _bind(binder, arguments, choices, anew)
        except TooLargeError:
            raise
        except Exception as error:
            # Others are dropped, since a traceback keeps JAX's conversions of the model's arrays.
            as_given = passing == Passing.AS_GIVEN or not any(traced) or has_tracers((args, kwargs))
            if as_given or len(ways) == 1:
                errors.append(error)
        else:
            binder.passing = passing
            return problem, arguments
    raise errors[0]


def bind_model(binder: Binder, args: tuple, kwargs: dict) -> Problem:
    """For reading its sites, and no more."""
    return _first_to_bind(binder, args, kwargs, tuple(Passing), Choices(), False)[0]


def _has_repeats(found: Survey) -> bool:
    """Whether a path's times repeat, which ``latent_sde`` allows for only if it can see them."""
    facts = jax.device_get(found.facts)
    grids = ((name, own[1]) for name, own in facts["grid"].items() if name in facts["paths"])
    return any(has_repeats(facts["paths"][name][0], lengths) for name, lengths in grids)


def _survey(
    binder: Binder,
    args: tuple,
    kwargs: dict,
    key: Array,
    given: Values,
    earlier: Earlier | None,
    choices: Choices | None,
) -> tuple[Problem, Survey, Arguments]:
    """Bind and survey the model. With ``choices`` and no ``earlier`` fit, a run is going on."""
    anew = choices is None or earlier is not None
    ways = earlier.passing if earlier else tuple(Passing) if anew else (binder.passing,)
    anew &= not (earlier and HIDDEN in kwargs)  # the fold before has just run the model
    problem, arguments = _first_to_bind(binder, args, kwargs, ways, choices or Choices(), anew)
    inferred = tuple(name for name in (earlier.sites if earlier else ()) if "_unobserved" in name)
    found = survey(problem, key, given, inferred=inferred)
    if _has_repeats(found) and binder.passing != Passing.AS_GIVEN and Passing.AS_GIVEN in ways:
        with contextlib.suppress(Exception):  # the check of the times then gives the remedy
            problem, arguments = _first_to_bind(
                binder, args, kwargs, (Passing.AS_GIVEN,), choices or Choices(), anew
            )
            found = survey(problem, key, given, inferred=inferred)
    choices = problem.program.choices
    cautions = found.structure.cautions
    if not earlier and not choices.joined and (joined := paths_to_join(problem, found)):
        problem = binder.bind(arguments, choices.replace(joined=joined), anew=False)
        found = survey(problem, key, given, inferred=inferred)
    leaves = zip(arguments.tree.flatten_up_to((args, kwargs)), arguments.leaves, strict=True)
    structure = dataclasses.replace(
        found.structure,
        cautions=cautions,
        passing=binder.passing,
        source=problem.program.identity,
        headers=tuple(column_names(leaf) for leaf, passed in leaves if passed is TRACED),
    )
    return problem, found._replace(structure=structure), arguments


def _check_restarts(found: Survey, grids: list[np.ndarray]) -> None:
    """As ``latent_sde`` does, which cannot tell where traced times came from."""
    for name, times in jax.device_get(found.facts["sums"]).items():
        if any(np.isin(grid[np.isfinite(grid)], times).all() for grid in grids):
            warn_of_restarts(shown_name(found.structure.choices, name))


def _run_data_checks(problem: Problem, values: Values) -> None:
    """Those that a frozen model leaves with its paths, since it sees only traced data."""
    statements = problem.program.traces[0].statements.values()
    for check in dict.fromkeys(own.facts.get("data_check") for own in statements):
        if callable(check):
            check(problem, values)


def centres(prepared: Prepared, trials: slice | np.ndarray = slice(None)) -> dict[str, np.ndarray]:
    """A first guess at each path: the user's, or the centre of the initial distribution."""
    guesses = {}
    for path in prepared.problem.structure.paths:
        if path.name in prepared.given_paths:
            guesses[path.name] = prepared.given_paths[path.name][trials]
        else:
            centre = np.asarray(prepared.survey.outlines[path.name].centre)
            guesses[path.name] = np.repeat(centre[:, None], path.size, 1)
    return guesses


class Earlier(NamedTuple):
    """A fit that the model has to match."""

    description: str
    sites: dict[str, list]
    means: Values
    rules: Mapping[str, Sequence]
    choices: Choices
    scaffolds: Values
    slack: ArrayLike
    passing: tuple[Passing, ...] = tuple(Passing)

    def check(self, structure: Structure, kinds: bool = True) -> Values:
        """Return its paths as starting values. Without ``kinds``, only shapes have to match."""
        now, start = structure.signature(), 0 if kinds else 1
        for name in self.sites | now:
            if self.sites.get(name, [])[start:] != now.get(name, [])[start:]:
                raise ValueError(
                    f"{self.description} is of a different model or shape: site '{name}' was "
                    f"{self.sites.get(name, 'absent')} and is now {now.get(name, 'absent')}. Use "
                    "the model and the arguments it was made with."
                )
        means = {} if has_tracers(self.means) else jax.device_get(self.means)
        return {f"{name}_sing_mean": np.reshape(mean, now[name][1]) for name, mean in means.items()}


def _locate(problem: Problem, values: Values) -> Problem:
    """Add what each term reads."""
    structure = problem.structure
    terms = {t.name: t._replace(kind=TermKind.JOINT) if t.paths else t for t in structure.terms}
    found = {path.name: locate(problem, values, path) for path in structure.paths}
    terms |= {name: term for own in found.values() for name, term in own.terms.items()}
    consulted = tuple(sorted(set().union(*(own.consulted for own in found.values()))))
    if structure.choices.grids:  # any argument may hold the times
        consulted = tuple(range(len(problem.data)))
    layout = Layout(
        {name: owner for own in found.values() for name, owner in own.owners.items()},
        {name: own.rows for name, own in found.items()},
        stamp([problem.data[i] for i in consulted]),
        stamp(problem.data if structure.valued else []),
        problem.layout.scaffolds,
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
    guards = functools.reduce(operator.or_, (needed_guards(problem, values | b) for b in batches))
    return problem.replace(structure=dataclasses.replace(structure, concave=concave, guards=guards))


def _with_effects(
    problem: Problem, values: Values, options: Options, earlier: Earlier | None
) -> Problem:
    structure = problem.structure
    if earlier is not None:
        names = [name for name, site in earlier.sites.items() if site[0].startswith("effect")]
        problem = find_effects(problem, values, names) if names and structure.separable else problem
        earlier.check(problem.structure)
        return problem
    own = (h.size for h in structure.hypers if by_trial_shaped(h, structure.paths[0].batch_shape))
    if not (options.effects and structure.separable and sum(own) > _FEW_EFFECTS):
        return problem
    found = find_effects(problem, values, None)
    return found if can_measure(found.structure) else problem


def prepare(
    binder: Binder,
    args: tuple,
    kwargs: dict,
    key: Array,
    given: Values,
    options: Options,
    earlier: Earlier | None = None,
    choices: Choices | None = None,
) -> Prepared:
    """Check the model and its data, and decide how each expectation is taken."""
    if earlier is not None:  # a grid that follows from `max_step` is made anew, for these times
        kept = {name: earlier.choices.grids[name] for name in earlier.choices.revisable}
        choices = earlier.choices.replace(grids=kept)
    problem, found, arguments = _survey(binder, args, kwargs, key, given, earlier, choices)
    refuse_minibatched_grids(found.structure)
    check_agreement(
        options.mesh,
        lambda: digest(jax.tree.leaves((problem.data, problem.program.constants, key, given))),
    )
    if options.num_particles:
        check_particles(found.structure, options.num_particles)
    check_survey(found, starting=earlier is None)
    held = contents(binder.model) + contents(arguments.leaves)
    check_rounding([*arguments.given, *held], found.facts["grid"])
    _check_restarts(found, padded_grids(arguments.given))
    for caution in found.structure.cautions:
        warn(caution, SINGWarning)
    _run_data_checks(problem.replace(structure=found.structure), found.values)
    for name in () if caller_in_float64() else found.structure.redrawn[:1]:
        warn(
            f"Site '{name}' reads random numbers from a fixed key. SING works in float64, where "
            "that key gives other numbers than under Predictive or MCMC. Draw them outside the "
            "model, or with dtype=jnp.float32 (jnp.int32 for integers).",
            SINGWarning,
        )
    given = given if earlier is None else earlier.check(found.structure, kinds=False)
    layout = Layout({}, {}, scaffolds=blank_widths(found))
    problem = _locate(problem.replace(structure=found.structure, layout=layout), found.values)
    widths = first_widths(problem, found)
    prepared = Prepared(problem, found, given_paths(found, given))
    problem = _probe(prepared)
    problem = _with_effects(problem, found.values, options, earlier)
    structure = plan(problem, found.values, options)
    problem = with_scaffolds(problem, widths) if widths else problem
    if earlier is None:
        return prepared._replace(
            problem=with_floors(problem.replace(structure=structure), found.outlines)
        )
    kept = {
        name: own
        for name, own in earlier.scaffolds.items()
        if name in earlier.sites or (name in widths and own.shape == widths[name].shape)
    }
    problem = with_scaffolds(
        problem.replace(structure=with_rules(structure, earlier.rules)),
        kept,
        earlier.slack,
    )
    return prepared._replace(problem=problem)
