"""Fitting a model once for each fold, and scoring what the fold holds out."""

from __future__ import annotations

import collections
import copy
from collections.abc import Iterator, Mapping

import numpy as np
from tqdm.auto import tqdm

from .._fit import Fit, Run, SINGState, as_fit
from .._forward import Scores, held_out_scores, places_of
from .._hyper import Monitor
from .._jax import generator
from .._model import hiding
from .._warnings import ApproximationWarning, SINGWarning, held_warnings, warn
from ..data import Data, as_array
from .leaks import Masks, Screen
from .scores import CrossValidation, Entries

_LEAST_DRAWS = 3.0  # effective ones behind a density; with fewer it is often off by a nat
_LISTED = 8  # folds that a warning names
_READS = (
    "reads held-out data in its distribution, so they were made NaN among the arguments too. Use a "
    "function that skips NaN, such as jnp.nanmean, or pass what it needs as an argument of its own."
)
_Warning = tuple[str, type[SINGWarning]]


def _read_masks(held_out: Mapping[str, Data], screen: Screen) -> dict[str, np.ndarray]:
    if not isinstance(held_out, Mapping) or not held_out:
        raise TypeError('`held_out` takes masks by site: held_out={"y": folds.subjects(y)}.')
    for plate in screen.subsampled:
        raise ValueError(
            f"Plate '{plate}' is subsampled, so no mask fits its data. Leave out subsample_size."
        )
    found = {}
    for name, given in held_out.items():
        if name not in screen.counted:
            raise ValueError(
                f"`held_out` has '{name}', not one of the observed sites {list(screen.counted)}."
            )
        found[name] = masks = np.asarray(as_array(given, f"Site '{name}': `held_out`"))
        shape, folds = screen.data[name].shape, np.shape(next(iter(found.values())))[:1]
        if masks.dtype != bool or masks.shape != folds + shape or not len(masks):
            raise ValueError(
                f"Site '{name}': `held_out` must be Booleans of shape (folds, *{shape}), with as "
                f"many folds for each site, and is {masks.dtype} of shape {masks.shape}. For one "
                "fold, add an axis with mask[None]."
            )
        if screen.counted[name].size != screen.data[name].size:
            raise ValueError(
                f"Site '{name}': its data, of shape {shape}, are broadcast against its "
                "distribution. Give both the same shape, so that each entry has one score."
            )
    scored = sum(
        (own & screen.counted[n].reshape(own.shape[1:])).reshape(len(own), -1).sum(1)
        for n, own in found.items()
    )
    if np.all(scored == 0):
        raise ValueError(
            "`held_out` flags no entry that was observed, so there is nothing to score."
        )
    for fold in np.flatnonzero(scored == sum(own.sum() for own in screen.counted.values())):
        raise ValueError(
            f"Fold {fold} holds out all the data. A mask is true for the entries to leave out."
        )
    return found


def _per_entry(array: np.ndarray, mask: np.ndarray, shared: bool = False) -> np.ndarray:
    """In the shape of the data. A vector that is one number repeats it, or has it ``shared``."""
    width = mask.size // array.size
    return np.repeat(array.ravel() / (width if shared else 1), width).reshape(mask.shape)


def _doubts(
    logs: np.ndarray, means: np.ndarray, sizes: np.ndarray, reads: bool
) -> Iterator[_Warning]:
    """Of the entries of one site that a fold scores."""
    if np.isnan(logs).any():
        cause = f"It {_READS}" if reads else "The model is not defined there."
        yield f"some held-out entries have no score. {cause}", SINGWarning
        return
    if np.any(sizes < _LEAST_DRAWS):
        cause = "They are outliers, or far more precise than their prediction."
        yield (
            f"some held-out densities rest on one or two draws, and are likely too low. {cause}",
            ApproximationWarning,
        )
    if not np.isfinite(means).all():
        yield (
            "`expected` is not finite. Its distribution may have no mean, as a Cauchy has none.",
            SINGWarning,
        )


class _Folds:
    """The scores so far, and the warnings of the folds that gave them."""

    def __init__(self, held_out: Masks, screen: Screen) -> None:
        self._held_out, self._screen = held_out, screen
        self.logs = {name: np.full(masks.shape, np.nan) for name, masks in held_out.items()}
        self.means = copy.deepcopy(self.logs)
        self._warnings: dict[_Warning, list[int]] = collections.defaultdict(list)

    def add(self, fold: int, scores: dict[str, Scores], warnings: list[_Warning]) -> None:
        for name, masks in self._held_out.items():
            mask, own = masks[fold], scores[name]
            scored = mask & self._screen.counted[name].reshape(mask.shape)
            logs = _per_entry(own.log_density, mask, shared=True)
            means, sizes = _per_entry(own.mean, mask), _per_entry(own.size, mask)
            self.logs[name][fold, scored], self.means[name][fold, mask] = logs[scored], means[mask]
            doubts = _doubts(
                logs[scored], means[scored], sizes[scored], name in self._screen.readers
            )
            warnings = warnings + [(f"Site '{name}': {text}", kind) for text, kind in doubts]
        for warning in dict.fromkeys(warnings):
            self._warnings[warning].append(fold)

    def warn(self) -> None:
        for (message, category), folds in self._warnings.items():
            more = f" and {len(folds) - _LISTED} more" if len(folds) > _LISTED else ""
            warn(f"Fold {', '.join(map(str, sorted(folds)[:_LISTED]))}{more}: {message}", category)


def _fitted(run: Run, screen: Screen, masks: Masks, start: SINGState | None) -> tuple[Fit, bool]:
    (args, kwargs), starts = screen.screened(masks, start is None)
    kwargs = kwargs | hiding(masks, screen.data)
    run = run._replace(
        args=args, kwargs=kwargs, init_state=start, init_params=starts | (run.init_params or {})
    )
    found = run.to_end(Monitor(tqdm(disable=True), None))
    return as_fit(run.engine, found), found.run.converged


def cross_validate(run: Run, held_out: Mapping[str, Data], progress_bar: bool) -> CrossValidation:
    """A fold starts from the last one that saw nothing which it holds out, if there is one."""
    with held_warnings():  # each fold repeats them
        screen = Screen(run.engine.binder.model, run.engine.guide, (run.args, run.kwargs))
        screen.inspect(masks := _read_masks(held_out, screen))
    flat = np.concatenate([own.reshape(len(own), -1) for own in masks.values()], 1)
    folds, converged = _Folds(masks, screen), np.zeros(len(flat), bool)
    last: tuple[int, SINGState] | None = None
    order = np.argsort(-flat.sum(1), kind="stable").tolist()
    for fold in tqdm(order, unit="fold", disable=not progress_bar):
        start = last[1] if last is not None and np.all(flat[last[0]] >= flat[fold]) else None
        hidden = {name: own[fold] for name, own in masks.items()}
        try:
            with held_warnings() as warnings:
                fit, converged[fold] = _fitted(run, screen, hidden, start)
                scores = held_out_scores(fit, list(masks), generator(run.key, 7, fold))
        except Exception as error:
            error.add_note(f"This was in fold {fold}.")
            for name in screen.readers[:1]:
                error.add_note(f"Site '{name}' {_READS}")
            raise
        folds.add(fold, scores, warnings)
        last = fold, fit.state
    folds.warn()
    places, entries = places_of(fit), {}
    for name, own in masks.items():
        trial, time = (_per_entry(array, own[0]).astype(int) for array in places[name])
        entries[name] = Entries(np.asarray(screen.data[name]), trial, time, own)
    return CrossValidation(folds.logs, folds.means, converged, entries)
