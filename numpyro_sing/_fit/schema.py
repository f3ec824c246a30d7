"""What a saved fit holds, and how the files of earlier versions are brought up to this one.

These names are the format, whatever the records that hold them in memory are called. A change to
them, or to what they mean, needs a new version, a migration and a fixture.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NotRequired, TypedDict

import numpy as np

from .files import FilePath

VERSION = 3

# Groups of arrays. Each is stored as <prefix>/<field>, under the prefixes in its comment.
STATE = "step", "step_sizes", "centred", "relaxation"  # with no prefix, as are losses and rng_key
CHAIN = "mean", "gain", "scale", "covariance"  # chains/<path>, posterior/chains/<path>
POSTERIOR = "centre", "scale_tril", "draws", "weights", "elbo", "k_hat", "ess"  # posterior
DRIFT = "mean", "scale"  # drifts/<site>
NORMALS = "mean", "root"  # effects/state, effects/posterior, references/<number>/effects
GRID = "interval", "fraction", "kept"  # grids/<site>
PROPOSAL = "shares", "means", "roots", "prior_centre", "prior_scale"  # references/<number>/proposal
# Single arrays: ambiguous/<path>, scaffolds/<path or exact reading>, points/<site>, information,
# rounds/<number>/positions, and under references/<number>/: slopes, means/<path> and
# covariances/<path>. The learner's search/<field> or optim/<leaf number> are in ``_hyper.storing``.


class FilterEntry(TypedDict):
    """How paths are drawn."""

    particles: int
    share: float
    repeats: int
    bank: int
    passes: NotRequired[int]  # the fewest that a lane gets; 1 if absent
    reference: int | None  # a number among the references; ``None`` for weights on whole paths


class RoundEntry(FilterEntry):
    """Runs whose paths are not stored, because this and their positions make them again."""

    seed: int


class CorrectionEntry(TypedDict):
    status: str
    reason: str | None
    log_evidence: float | None
    error: float | None
    gap: float | None
    filter: FilterEntry | None
    rounds: list[RoundEntry]
    passes: list[int]  # of each reference


class Header(TypedDict):
    version: int  # that the file was written in
    sites: dict[str, list]  # for each latent site, its kind and shapes
    rules: dict[str, list]  # each quadrature rule's kind, dimension, size and, if so, by_entry
    method: str | None  # of the posterior
    converged: bool
    quadrature_error: float
    elbo: float  # by which the model and its data are recognised
    slack: bool
    passing: str  # how the model got its arguments
    choices: list  # the grids left to SING; joined sites as [name, states, driven]; Euler steps
    correction: CorrectionEntry


Arrays = dict[str, np.ndarray]
_LEAST_ESS = 100  # under which a fit of version 2 had warned of its weights


def _from_version_1(header: dict, arrays: Arrays) -> None:
    """Its fits are those of the bound, and its models got tables as arrays."""
    header |= {"choices": [(), (), True], "slack": False, "passing": "converted"}
    header["correction"] = dict.fromkeys(("log_evidence", "error", "gap", "sampler", "information"))
    header["correction"]["corrected"] = False


def _from_version_2(header: dict, arrays: Arrays) -> None:
    """It has a flag for a verdict, and left no paths. Its filter is tuned anew on opening."""
    old = header["correction"]
    status, reason = "corrected", None
    if not old["corrected"]:
        status, reason = "approximate", "it was saved without a correction"
    elif old["error"] is None or arrays.get("posterior/ess", np.inf) < _LEAST_ESS:
        status, reason = "unreliable", "The weights of its hyperparameters were poor. Fit it again."
    if old["information"] is not None:
        arrays["information"] = np.array(old["information"])
    sampler = old["sampler"] and {
        "particles": old["sampler"][1] * old["sampler"][3],
        "share": old["sampler"][2],
        "repeats": 1,
        "bank": 1,
        "reference": None,
    }
    header["correction"] = {name: old[name] for name in ("log_evidence", "error", "gap")}
    header["correction"] |= {"status": status, "reason": reason, "filter": sampler}
    header["correction"] |= {"rounds": [], "passes": []}


_MIGRATIONS: dict[int, Callable[[dict, Arrays], None]] = {1: _from_version_1, 2: _from_version_2}


def migrated(path: FilePath, version: int, header: dict, arrays: Arrays) -> tuple[Header, Arrays]:
    if version > VERSION:
        raise ValueError(
            f"'{path}' has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade numpyro_sing."
        )
    header, arrays = dict(header), dict(arrays)
    for step in range(version, VERSION):
        _MIGRATIONS[step](header, arrays)
    return header, arrays  # type: ignore[return-value]
