"""Saved fits: a NumPy ``.npz`` archive of plain arrays with a JSON header.

A file holds ``header``, ``losses``, ``step``, ``step_sizes``, ``rng_key``, ``centred`` and
``relaxation``; ``chains/<path>/<field>`` and ``ambiguous/<path>`` for each path; and where they
exist ``search/<field>``, ``optim/<leaf number>``, ``posterior/<field>`` and
``posterior/chains/<path>/<field>``. Version 2 adds ``passing``, ``correction``, ``choices`` and
``slack`` to the header, and ``scaffolds/<path>``, ``grids/<site>/<field>``, ``points/<site>``,
``drifts/<site>/<field>`` and ``effects/<state or posterior>/<field>``. A change to these, or to
what they mean, needs a new version and a migration in ``_read``.
"""

from __future__ import annotations

import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._bound import Inducing
from .._hyper import Posterior, stored
from .._jax import as_key, float64
from .._model import Choices, Layout, Member, Passing, Structure, TermKind
from .._particles import Method, Sampler
from .._paths import Gaussians
from .._warnings import SINGWarning, warn
from ..chain import Chain
from ..distributions import Cuts
from .earlier_state import restore
from .engine import Engine
from .fit import Fit
from .prepare import Earlier
from .state import Correction, SINGState

_FORMAT, _VERSION = "numpyro_sing", 2
_PLAIN = ("step", "step_sizes", "centred", "relaxation")
_POSTERIOR = ("centre", "scale_tril", "draws", "weights", "elbo", "k_hat", "ess")


class Saved(NamedTuple):
    fit: Fit
    losses: np.ndarray
    converged: bool
    quadrature_error: float
    tied: dict[str, np.ndarray]


def _chain_arrays(prefix: str, chains: dict[str, Any]) -> dict[str, Any]:
    return {
        f"{prefix}/{n}/{f}": a for n, chain in chains.items() for f, a in chain._asdict().items()
    }


def save_fit(path: str | os.PathLike[str], saved: Saved) -> None:
    state, structure = saved.fit.state, saved.fit.state.structure
    choices, holders = structure.choices, {"state": state, "posterior": state.posterior}
    arrays = {
        "losses": saved.losses,
        "rng_key": jax.random.key_data(state.rng_key),
        **{field: getattr(state, field) for field in _PLAIN},
        **_chain_arrays("chains", state.chains),
        **{f"ambiguous/{name}": flags for name, flags in saved.tied.items()},
        **stored(state.search),
        **_chain_arrays("drifts", state.drifts),
        **_chain_arrays(
            "effects", {name: own.effects for name, own in holders.items() if own and own.effects}
        ),
        **{f"scaffolds/{name}": own for name, own in state.layout.scaffolds.items()},
        **_chain_arrays("grids", {name: choices.grids[name] for name in choices.revisable}),
        **{f"points/{name}": points for name, points in choices.points.items()},
    }
    if state.posterior is not None:
        arrays |= {f"posterior/{field}": getattr(state.posterior, field) for field in _POSTERIOR}
        arrays |= _chain_arrays("posterior/chains", state.posterior.chains)
    with float64():
        check = saved.fit.engine.checksum(saved.fit.problem, state)
    header = {
        "sites": structure.signature(),
        "rules": structure.rules(),
        "method": state.posterior and state.posterior.method,
        "converged": bool(saved.converged),
        "quadrature_error": float(saved.quadrature_error),
        "elbo": check,
        "slack": bool(state.layout.slack),
        "passing": structure.passing,
        "choices": [choices.revisable, choices.joined, choices.euler],
        "correction": saved.fit.correction._asdict(),
    }
    write(path, header, arrays)


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace ``path`` in one step, so that a crash leaves either the old file or the new."""
    text = json.dumps({"format": _FORMAT, "version": _VERSION, **header})
    arrays = arrays | {"header": np.frombuffer(text.encode(), np.uint8)}
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _damaged(path: Any, cause: object) -> ValueError:
    return ValueError(
        f"'{path}' is damaged, or is not a saved SING fit ({cause}). Restore it from a copy, or "
        "fit and save again."
    )


def _read(path: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (member := archive.testzip()) is not None:
                    raise ValueError(f"wrong checksum in {member}")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(arrays.pop("header").tobytes())
            if header["format"] != _FORMAT:
                raise ValueError("another format")
            version = int(header["version"])
        except (
            zipfile.BadZipFile,
            zlib.error,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise _damaged(path, repr(error)) from None
    if version > _VERSION:
        raise ValueError(
            f"'{path}' has format version {version}, which is newer than this release reads "
            f"({_VERSION}). Upgrade numpyro_sing."
        )
    if version == 1:  # its fits are those of the bound, and its models got tables as arrays
        header |= {"choices": [(), (), True], "slack": False}
        header |= {"passing": Passing.CONVERTED, "correction": Correction()._asdict()}
    return header, arrays


def load_fit(path: str | os.PathLike[str], engine: Engine, args: tuple, kwargs: dict) -> Saved:
    header, arrays = _read(path)
    try:
        return _rebuild(path, header, arrays, engine, args, kwargs)
    except _Missing as error:
        raise _damaged(path, f"it lacks {error}") from None


class _Missing(KeyError):
    pass


class _Entries(dict):
    def __missing__(self, key: str) -> Any:
        raise _Missing(key)


def _under(prefix: str, arrays: dict[str, Any]) -> dict[str, np.ndarray]:
    return {
        n.removeprefix(prefix): np.asarray(a) for n, a in arrays.items() if n.startswith(prefix)
    }


def _choices(header: Any, arrays: Any) -> Choices:
    revisable, joined, euler = header["choices"]
    grids = {
        n: Cuts(*(np.asarray(arrays[f"grids/{n}/{f}"]) for f in Cuts._fields)) for n in revisable
    }
    joined = tuple(tuple(Member(*member) for member in group) for group in joined)
    return Choices(grids, _under("points/", arrays), tuple(revisable), joined, euler)


def _rebuild(
    path: Any, header: Any, arrays: Any, engine: Engine, args: tuple, kwargs: dict
) -> Saved:
    header, arrays = _Entries(header), _Entries(jax.device_put(arrays))
    names = [name for name, site in header["sites"].items() if site[0] == "path"]

    def chains(prefix: str) -> dict[str, Chain]:
        return {n: Chain(*(arrays[f"{prefix}/{n}/{f}"] for f in Chain._fields)) for n in names}

    def effects(holder: str) -> Gaussians | None:
        found = _under(f"effects/{holder}/", arrays)
        return Gaussians(**found) if found else None

    gps, posterior = {name.rpartition("/")[0] for name in _under("drifts/", arrays)}, None
    if header["method"]:
        fields = {field: arrays[f"posterior/{field}"] for field in _POSTERIOR}
        posterior = Posterior(
            **fields,
            chains=chains("posterior/chains"),
            effects=effects("posterior"),
            method=header["method"],
        )
    state = SINGState(
        structure=Structure((), (), (), None),
        chains=chains("chains"),
        rng_key=as_key(arrays["rng_key"]),
        search={name: arrays[name] for name in arrays if name.startswith(("search/", "optim/"))},
        effects=effects("state"),
        layout=Layout({}, {}),
        posterior=posterior,
        drifts={
            name: Inducing(*(arrays[f"drifts/{name}/{f}"] for f in Inducing._fields))
            for name in gps
        },
        **{field: arrays[field] for field in _PLAIN},
    )
    means = {name: chain.mean for name, chain in state.chains.items()}
    earlier = Earlier(
        f"The fit in '{path}'",
        header["sites"],
        means,
        header["rules"],
        _choices(header, arrays),
        _under("scaffolds/", arrays),
        header["slack"],
    )
    fit = _matching(path, header, engine, earlier, state, args, kwargs)
    correction = Correction(**header["correction"])
    if (sampler := correction.sampler) is not None:
        correction = correction._replace(sampler=Sampler(Method(sampler[0]), *sampler[1:]))
    fit = dataclasses.replace(fit, pending=correction)
    tied = {name: np.asarray(arrays[f"ambiguous/{name}"]) for name in names}
    return Saved(
        fit, np.asarray(arrays["losses"]), header["converged"], header["quadrature_error"], tied
    )


def _matching(
    path: Any, header: Any, engine: Engine, earlier: Earlier, saved: SINGState, *arguments: Any
) -> Fit:
    """The fit with these arguments, if they and the model give the ELBO that was saved."""
    first = Passing(header["passing"])
    earlier = earlier._replace(passing=(first, *(other for other in Passing if other != first)))
    problem, state = restore(engine, earlier, saved, *arguments)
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
