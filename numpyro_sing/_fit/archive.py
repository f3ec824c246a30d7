"""A fit as the arrays and the header of ``schema``, and back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._bound import Inducing
from .._correction import (
    Correction,
    Density,
    Pool,
    Posterior,
    Round,
    Verdict,
    estimator_for,
    with_drifts_given,
)
from .._hyper import stored
from .._jax import as_key, float64, generator
from .._model import Choices, Layout, Member, Passing, Structure, TermKind
from .._particles import (
    Filters,
    Normals,
    Proposal,
    Reference,
    Tuning,
    Wishes,
    first_tuning,
    obstacle,
    one_lane,
)
from .._paths import Gaussians
from .._warnings import SINGWarning, warn
from ..chain import Chain
from ..distributions import Cuts
from . import files, schema
from .earlier_state import restore
from .engine import Engine
from .files import FilePath
from .fit import Fit
from .prepare import Earlier
from .schema import Arrays, CorrectionEntry, FilterEntry, Header
from .state import SINGState

_Record = TypeVar("_Record")


class Saved(NamedTuple):
    fit: Fit
    losses: np.ndarray
    converged: bool
    quadrature_error: float
    tied: dict[str, np.ndarray]


def _group(prefix: str, record: object, fields: tuple[str, ...]) -> Arrays:
    return {} if record is None else {f"{prefix}{name}": getattr(record, name) for name in fields}


def _groups(prefix: str, records: Mapping[str, object], fields: tuple[str, ...]) -> Arrays:
    each = (_group(f"{prefix}{name}/", record, fields) for name, record in records.items())
    return {name: array for group in each for name, array in group.items()}


def _named(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}{name}": array for name, array in arrays.items()}


def _state_arrays(fit: Fit) -> Arrays:
    state, choices, posterior = fit.state, fit.state.structure.choices, fit.state.posterior
    arrays: Arrays = jax.device_get(stored(state.search))
    arrays |= _group("", state, schema.STATE) | {
        "rng_key": np.asarray(jax.random.key_data(state.rng_key))
    }
    arrays |= _groups("chains/", state.chains, schema.CHAIN)
    arrays |= _groups("drifts/", state.drifts, schema.DRIFT)
    arrays |= _group("effects/state/", state.effects, schema.NORMALS)
    arrays |= _groups("grids/", {n: choices.grids[n] for n in choices.revisable}, schema.GRID)
    arrays |= _named("scaffolds/", state.layout.scaffolds) | _named("points/", choices.points)
    if posterior is not None:
        arrays |= _group("posterior/", posterior, schema.POSTERIOR)
        arrays |= _groups("posterior/chains/", posterior.chains, schema.CHAIN)
        arrays |= _group("effects/posterior/", posterior.effects, schema.NORMALS)
    return arrays


def _correction_entry(correction: Correction) -> tuple[CorrectionEntry, Arrays]:
    rounds = correction.pool.rounds if correction.pool else ()
    used = (correction.reference, *(own.reference for own in rounds))
    references = {id(own): own for own in used if own is not None}

    def entry(tuning: Tuning, reference: Reference | None) -> FilterEntry:
        return {
            "particles": tuning.particles,
            "share": tuning.share,
            "repeats": tuning.repeats,
            "bank": tuning.bank,
            "passes": tuning.passes,
            "reference": None if reference is None else list(references).index(id(reference)),
        }

    arrays = {f"rounds/{i}/positions": own.positions for i, own in enumerate(rounds)}
    for i, own in enumerate(references.values()):
        arrays |= _named(f"references/{i}/means/", own.means)
        arrays |= _named(f"references/{i}/covariances/", own.covariances)
        arrays |= _group(f"references/{i}/effects/", own.effects, schema.NORMALS)
        arrays |= _group(f"references/{i}/proposal/", own.proposal, schema.PROPOSAL)
        if own.slopes is not None:
            arrays[f"references/{i}/slopes"] = own.slopes
    if correction.information is not None:
        arrays["information"] = correction.information
    found: CorrectionEntry = {
        "status": correction.verdict.status,
        "reason": correction.verdict.reason,
        "log_evidence": correction.log_evidence,
        "error": correction.error,
        "gap": correction.gap,
        "filter": correction.tuning and entry(correction.tuning, correction.reference),
        "rounds": [{**entry(own.tuning, own.reference), "seed": own.seed} for own in rounds],
        "passes": [own.passes for own in references.values()],
    }
    return found, arrays


def save_fit(path: FilePath, saved: Saved) -> None:
    fit, state, structure = saved.fit, saved.fit.state, saved.fit.state.structure
    choices, (correction, arrays) = structure.choices, _correction_entry(fit.correction)
    with float64():
        elbo = fit.engine.checksum(fit.problem, state)
    joined = [[[m.name, m.dim, m.driven] for m in members] for members in choices.joined]
    header: Header = {
        "version": schema.VERSION,
        "sites": structure.signature(),
        "rules": {name: list(rule) for name, rule in structure.rules().items()},
        "method": None if state.posterior is None else state.posterior.method,
        "converged": bool(saved.converged),
        "quadrature_error": float(saved.quadrature_error),
        "elbo": elbo,
        "slack": bool(state.layout.slack),
        "passing": structure.passing,
        "choices": [choices.revisable, joined, choices.euler],
        "correction": correction,
    }
    arrays |= _state_arrays(fit) | _named("ambiguous/", saved.tied)
    files.write(path, header, arrays | {"losses": saved.losses})


class _Missing(KeyError):
    """The file lacks an entry. Any other ``KeyError`` is not its fault."""


class _Entries(dict):
    def __missing__(self, key: str) -> None:
        raise _Missing(key)

    def under(self, prefix: str) -> Arrays:
        return {n.removeprefix(prefix): a for n, a in self.items() if n.startswith(prefix)}

    def record(self, kind: Callable[..., _Record], prefix: str, fields: tuple[str, ...]) -> _Record:
        return kind(**{name: self[f"{prefix}{name}"] for name in fields})

    def optional(
        self, kind: Callable[..., _Record], prefix: str, fields: tuple[str, ...]
    ) -> _Record | None:
        return self.record(kind, prefix, fields) if self.under(prefix) else None


def _state(header: Header, arrays: _Entries, names: list[str]) -> SINGState:
    """Its structure and layout are blank, and its search is a dict of the file's arrays."""
    on_device = _Entries(jax.device_put(dict(arrays)))

    def chains(prefix: str) -> dict[str, Chain]:
        return {name: on_device.record(Chain, f"{prefix}{name}/", schema.CHAIN) for name in names}

    posterior, gps = None, {name.rpartition("/")[0] for name in arrays.under("drifts/")}
    if header["method"]:
        posterior = Posterior(
            **on_device.record(dict, "posterior/", schema.POSTERIOR),
            chains=chains("posterior/chains/"),
            effects=arrays.optional(Gaussians, "effects/posterior/", schema.NORMALS),
            method=header["method"],
        )
    return SINGState(
        structure=Structure((), (), (), None),
        chains=chains("chains/"),
        rng_key=as_key(arrays["rng_key"]),
        search={n: a for n, a in on_device.items() if n.startswith(("search/", "optim/"))},
        effects=arrays.optional(Gaussians, "effects/state/", schema.NORMALS),
        layout=Layout({}, {}),
        posterior=posterior,
        drifts={name: on_device.record(Inducing, f"drifts/{name}/", schema.DRIFT) for name in gps},
        **on_device.record(dict, "", schema.STATE),
    )


def _earlier(path: FilePath, header: Header, arrays: _Entries, state: SINGState) -> Earlier:
    revisable, joined, euler = header["choices"]
    grids = {name: arrays.record(Cuts, f"grids/{name}/", schema.GRID) for name in revisable}
    joined = tuple(tuple(Member(*member) for member in group) for group in joined)
    return Earlier(
        f"The fit in '{path}'",
        header["sites"],
        {name: chain.mean for name, chain in state.chains.items()},
        header["rules"],
        Choices(grids, arrays.under("points/"), tuple(revisable), joined, euler),
        arrays.under("scaffolds/"),
        header["slack"],
    )


def _correction(entry: CorrectionEntry, arrays: _Entries, fit: Fit) -> Correction:
    """The runs of its pool are made again, for their paths."""
    references = [
        Reference(
            {name: arrays[f"references/{i}/means/{name}"] for name in fit.chains},
            {name: arrays[f"references/{i}/covariances/{name}"] for name in fit.chains},
            passes,
            arrays.optional(Normals, f"references/{i}/effects/", schema.NORMALS),
            arrays.optional(Proposal, f"references/{i}/proposal/", schema.PROPOSAL),
            arrays.get(f"references/{i}/slopes"),
        )
        for i, passes in enumerate(entry["passes"])
    ]

    def settings(own: FilterEntry) -> tuple[Tuning, Reference | None]:
        tuning = Tuning(own["particles"], own["share"], own["repeats"], own["bank"])
        tuning = tuning._replace(passes=own.get("passes", 1))
        return tuning, None if own["reference"] is None else references[own["reference"]]

    done = []
    for i, own in enumerate(entry["rounds"]):
        one = Round(*settings(own), arrays[f"rounds/{i}/positions"], own["seed"])
        estimator = estimator_for(fit.problem, one.tuning, one.reference, fit.state.chains)
        done.append((one, Density(estimator, fit.state.centred).run(one.positions, one.seed)))
    tuning, reference = settings(entry["filter"]) if entry["filter"] else (None, None)
    return Correction(
        Verdict(entry["status"], entry["reason"]),  # type: ignore[arg-type]
        entry["log_evidence"],
        entry["error"],
        entry["gap"],
        arrays.get("information"),
        tuning,
        reference,
        Pool.of(done) if done else None,
    )


def _with_todays_filter(fit: Fit) -> Correction:
    """For a file from before version 3, which knew neither an exact fit nor a reference."""
    correction, structure, old = fit.correction, fit.state.structure, fit.correction.tuning
    if structure.exact and correction.verdict.status == "corrected":
        correction = correction._replace(verdict=Verdict("exact"))
    problem = with_drifts_given(fit.problem) if fit.state.drifts else fit.problem
    from_chains = (
        correction.verdict.status == "approximate" or structure.gaussian and not structure.effects
    )
    if obstacle(problem.structure) or (old is None and from_chains):
        return correction
    tuning = first_tuning(structure, Wishes())
    if old is not None:
        more = first_tuning(structure, Wishes(max(old.particles, tuning.particles)))
        tuning = more._replace(share=max(old.share, tuning.share))
    filters = Filters(problem, tuning, Reference.of(fit.chains, fit.effects)._replace(passes=2))
    if structure.effects:
        centre = one_lane({hyper.name: fit.values[hyper.name] for hyper in structure.hypers})
        filters = filters.moved(centre, {}, generator(fit.state.rng_key))
    return correction._replace(tuning=tuning, reference=filters.reference)


def load_fit(path: FilePath, engine: Engine, args: tuple, kwargs: dict) -> Saved:
    version, *contents = files.read(path)
    try:
        header, found = schema.migrated(path, version, *contents)
    except KeyError as error:
        raise files.damaged(path, f"it lacks {error}") from None
    header, arrays = _Entries(header), _Entries(found)  # type: ignore[assignment]
    try:
        names = [name for name, site in header["sites"].items() if site[0] == "path"]
        state = _state(header, arrays, names)
        fit = _matching(
            path, header, engine, _earlier(path, header, arrays, state), state, args, kwargs
        )
        entry: CorrectionEntry = _Entries(header["correction"])  # type: ignore[assignment]
        fit = dataclasses.replace(fit, correction=_correction(entry, arrays, fit))
        if version < 3:
            fit = dataclasses.replace(fit, correction=_with_todays_filter(fit))
        tied = {name: arrays[f"ambiguous/{name}"] for name in names}
        return Saved(fit, arrays["losses"], header["converged"], header["quadrature_error"], tied)
    except _Missing as error:
        raise files.damaged(path, f"it lacks {error}") from None


def _matching(
    path: FilePath,
    header: Header,
    engine: Engine,
    earlier: Earlier,
    saved: SINGState,
    args: tuple,
    kwargs: dict,
) -> Fit:
    """The fit with these arguments, if they and the model give the ELBO that was saved."""
    first = Passing(header["passing"])
    earlier = earlier._replace(passing=(first, *(other for other in Passing if other != first)))
    problem, state = restore(engine, earlier, saved, args, kwargs)
    found = engine.checksum(problem, state)
    if np.isclose(found, header["elbo"], rtol=1e-6, atol=1e-3, equal_nan=True):
        return Fit(engine, problem, state)
    joint = state.structure.terms_of(TermKind.JOINT)
    if header["version"] == 1 and joint and "joint" not in header["rules"]:
        warn(
            f"The fit in '{path}' took site '{joint[0].name}' to read one time at once, and it may "
            "couple times. Its ELBO cannot be checked, and it may be wrong. Fit it again.",
            SINGWarning,
        )
        return Fit(engine, problem, state)
    raise ValueError(
        f"The fit in '{path}' belongs to a different model or different data: its ELBO was "
        f"{header['elbo']:.4f} and is {found:.4f} here. Load it with the model, the arguments "
        "and the `expectation` it was fitted with; for new data use result.frozen_model()."
    )
