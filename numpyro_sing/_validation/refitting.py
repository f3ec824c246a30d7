"""Fitting a model once for each fold, and scoring what the fold holds out."""

from __future__ import annotations

import collections
from collections.abc import Mapping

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
_READERS = (
    "Site '{name}' reads held-out data in its distribution, so they were made NaN among the "
    "arguments too. Use a function that skips NaN, such as jnp.nanmean, or pass what it needs as "
    "an argument of its own."
)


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


class _Folds:
    """The scores so far, and the warnings of the folds that gave them."""

    def __init__(self, held_out: Masks, screen: Screen) -> None:
        self._held_out, self._screen = held_out, screen
        self.logs, self.means = (
            {n: np.full(a.shape, np.nan) for n, a in held_out.items()} for _ in range(2)
        )
        self._warnings: dict[tuple[str, type[SINGWarning]], list[int]] = collections.defaultdict(
            list
        )

    def add(
        self, fold: int, scores: dict[str, Scores], warnings: list[tuple[str, type[SINGWarning]]]
    ) -> None:
        for name, masks in self._held_out.items():
            mask, (logs, mean, size) = masks[fold], scores[name]
            scored = mask & self._screen.counted[name].reshape(mask.shape)
            self.logs[name][fold] = logs = np.where(scored, _per_entry(logs, mask, True), np.nan)
            self.means[name][fold] = np.where(mask, _per_entry(mean, mask), np.nan)
            if np.isnan(logs[scored]).any():
                cause = (
                    _READERS.format(name=name)
                    if name in self._screen.readers
                    else "The model is not defined there."
                )
                warnings.append(
                    (f"Site '{name}': some held-out entries have no score. {cause}", SINGWarning)
                )
            elif np.any(_per_entry(size, mask)[scored] < _LEAST_DRAWS):
                message = (
                    f"Site '{name}': the densities of some held-out entries rest on one or two "
                    "draws, and are likely too low. They are outliers, or far more precise than "
                    "their prediction."
                )
                warnings.append((message, ApproximationWarning))
        for own in dict.fromkeys(warnings):
            self._warnings[own].append(fold)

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
    for fold in tqdm(
        np.argsort(-flat.sum(1), kind="stable"), unit="fold", disable=not progress_bar
    ):
        start = last[1] if last is not None and np.all(flat[last[0]] >= flat[fold]) else None
        try:
            with held_warnings() as warnings:
                fit, converged[fold] = _fitted(
                    run, screen, {n: a[fold] for n, a in masks.items()}, start
                )
                scores = held_out_scores(fit, list(masks), generator(run.key, 7, int(fold)))
        except Exception as error:
            error.add_note(
                " ".join(
                    [
                        f"This was in fold {fold}.",
                        *(_READERS.format(name=n) for n in screen.readers[:1]),
                    ]
                )
            )
            raise
        folds.add(int(fold), scores, warnings)
        last = fold, fit.state
    folds.warn()
    places, entries = places_of(fit), {}
    for name, own in masks.items():
        trial, time = (_per_entry(array, own[0]).astype(int) for array in places[name])
        entries[name] = Entries(np.asarray(screen.data[name]), trial, time, own)
    return CrossValidation(folds.logs, folds.means, converged, entries)
