"""Matching the columns of future inputs, forcing and jumps to those that the model had."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath, keystr
from jaxtyping import PyTree

from .._fit import Fit
from .._jax import contents, has_tracers
from .._model import read
from .._warnings import SINGWarning, warn
from ..data import Names, are_numbered, as_array, column_names, take_columns
from ..distributions import Columns, dynamics_of, is_one_array, rows_by_label


class Expected(NamedTuple):
    """What a path's future rows have to look like."""

    site: str  # as the user knows it
    columns: dict[str, Columns]  # by label, such as "inputs['dose']"
    dim: int
    size: int  # the number of future times


def _tables(fit: Fit) -> Iterator[list[tuple[object, np.ndarray]]]:
    """The numeric columns of each frame or series that the model can reach, with their names."""
    problem = fit.problem
    for names, array in zip(problem.structure.headers, problem.data, strict=False):
        if names:
            yield list(zip(names, np.reshape(array, (-1, len(names))).T, strict=True))
    for value in contents(problem.program.arguments.leaves) + contents(problem.program.model):
        columns: list[tuple[object, np.ndarray]] = []
        for name in column_names(value) or ():
            with contextlib.suppress(ValueError):  # text or dates
                columns.append((name, take_columns(value, (name,), "A frame")[:, 0]))
        yield columns


def _names_by_value(
    rows: np.ndarray, tables: list[list[tuple[object, np.ndarray]]]
) -> Names | None:
    """The names of the columns that ``rows`` are copies of, if they leave no doubt."""

    def equal(a: np.ndarray, b: np.ndarray) -> bool:
        return np.array_equal(np.nan_to_num(a), np.nan_to_num(b))

    if rows.ndim != 2:
        return None
    for table in (table for table in tables if len(table) == rows.shape[1]):
        if all(equal(own, column) for (_, own), column in zip(table, rows.T, strict=True)):
            return tuple(name for name, _ in table)
    each = [{n for table in tables for n, own in table if equal(own, column)} for column in rows.T]
    return tuple(names.pop() for names in each) if all(len(n) == 1 for n in each) else None


def with_traced_names(fit: Fit, site: str, expected: Expected, given: PyTree) -> Expected:
    """Also name the columns that reached ``latent_sde`` as an array, if ``given`` needs them.

    The model may have called ``to_numpy``, or SING may have converted its arguments.
    """
    is_unnamed = any(own.names is None for own in expected.columns.values())
    if not is_unnamed or not any(callable(a) or column_names(a) for a in jax.tree.leaves(given)):
        return expected
    if not any(tables := list(_tables(fit))):
        return expected
    sites = read(fit.problem, fit.values | fit.whole).sites
    schedule = dynamics_of(sites.replay(sites.statements[site].arrays["fn"])).schedule
    columns = dict(expected.columns)
    for label, rows in rows_by_label(schedule.inputs, schedule.forcing, schedule.jumps).items():
        names = columns[label].names or _names_by_value(np.asarray(rows), tables)
        columns[label] = columns[label]._replace(names=names)
    return expected._replace(columns=columns)


def _by_name(value: object, wanted: Names, size: int, what: str) -> object:
    names = column_names(value, wanted)
    if names is None or (names == wanted and len(names) > 1):
        return value
    is_nameless = not wanted or are_numbered(wanted) or are_numbered(names)
    if is_nameless and not set(names) & set(wanted):
        if len(names) > 1 and not are_numbered(names):
            warn(
                f"{what} has the columns {list(names)}, but the model's have no names to match "
                "them to, so they are taken in this order. If that is right, pass .to_numpy().",
                SINGWarning,
            )
        is_column = len(names) == 1 and getattr(value, "shape", ()) == (size,)
        return take_columns(value, names, what) if is_column else value
    if missing := [name for name in wanted if name not in names]:
        raise ValueError(
            f"{what} lacks the columns {missing}: it has {list(names)}, and the model's had "
            f"{list(wanted)}. Add or rename them, or pass an array in the model's order."
        )
    if repeated := [name for name in wanted if max(names.count(name), wanted.count(name)) > 1]:
        raise ValueError(
            f"{what} cannot be matched by name, since several columns are called {repeated[0]!r}. "
            f"Give it the model's columns in their order, {list(wanted)}."
        )
    return take_columns(value, wanted, what)


def _check_lone_column(value: object, columns: Columns, is_amount: bool, what: str) -> None:
    """Amounts broadcast over states, as in ``latent_sde``. Each input is a thing of its own."""
    array = as_array(value, what)
    if array.shape[-1:] != (1,) or columns.width == 1:
        return
    is_zero = not has_tracers(array) and not np.any(np.nan_to_num(array))
    listed = f"{columns.width} {'states' if is_amount else 'columns'}"
    listed += f" {list(columns.names)}" if columns.names else ""
    message = f"{what} has one column for the model's {listed}"
    remedy = "Give a column for each, or a plain number for all."
    if not (is_amount or is_zero):
        raise ValueError(f"{message}. {remedy}")
    if not (is_amount and is_zero):
        warn(f"{message}, and is copied into each. {remedy}", SINGWarning)


def matched(expected: Expected, argument: str, future: PyTree) -> PyTree:
    """The future rows of an ``argument`` of ``latent_sde``, with columns in the model's order."""
    is_amount = argument != "inputs"

    def match(path: KeyPath, value: object) -> object:
        label = argument + keystr(path)
        absent = Columns(None, expected.dim) if argument == "jumps" else None
        if (columns := expected.columns.get(label, absent)) is None:
            return value  # restarts, or a form other than the model's, which the forecast reports
        what = f"Site '{expected.site}': the future `{label}`"
        value = _by_name(value, columns.names or (), expected.size, what)
        _check_lone_column(value, columns, is_amount, what)
        return value

    if future is None:
        return None
    return (
        match((), future)
        if is_amount
        else jax.tree.map_with_path(match, future, is_leaf=is_one_array)
    )
