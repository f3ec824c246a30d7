"""What the rows of a NONMEM-style table say: its columns read, checked and completed."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._warnings import SINGWarning, warn
from ._labels import group_rows
from ._tables import Column, Table, loosely

_REQUIRED = ("ID", "TIME", "DV", "AMT")
_STAND_INS: dict[Hashable, str] = {"AMT": "DOSE", "DV": "CONC"}  # their usual synonyms in $INPUT
_OPTIONAL = ("EVID", "MDV", "CMT", "RATE", "II", "ADDL")
_OBSERVATION, _DOSE, _OTHER, _RESET, _RESET_AND_DOSE = range(5)  # the values of EVID

# Columns that would change the meaning of a row, and so must be blank or zero.
_DATES = "Dates are not read. Make TIME the time since the subject's first row, and drop them."
_UNSUPPORTED = {
    "SS": "Steady-state doses (SS) depend on the model. Give the earlier doses with ADDL and II.",
    "CONT": "Continued records (CONT) are not read. Put each event in one row.",
    **dict.fromkeys(("DATE", "DAT1", "DAT2", "DAT3"), _DATES),
}
# Columns that other programs add to such tables.
_DURATIONS, _OUTPUTS, _CENSORING = ("DUR", "TINF"), ("DVID", "YTYPE"), ("CENS", "BLQ")
_ROUTE = "ADM"
# Differences of clock times are rounded to microseconds, which no record resolves, so that
# 23:20 less 23:10 is exactly the II of 0:10.
_DECIMALS_OF_SECONDS = 6


class Records(NamedTuple):
    """One entry for each row."""

    time: np.ndarray
    value: np.ndarray  # NaN without a reading
    compartment: np.ndarray  # CMT, from 1; 0 is the default
    amount: np.ndarray  # 0 without a dose
    rate: np.ndarray  # 0 for a bolus
    interval: np.ndarray
    additional: np.ndarray
    covariates: np.ndarray  # (rows, covariates), finite


def read_records(
    table: Table, num_states: int, covariates: Sequence[Hashable]
) -> tuple[list[Records], np.ndarray]:
    """The records and the label of each subject, in the table's order."""
    table = replace(table, stand_ins=_STAND_INS)
    table.require(_REQUIRED)
    table.require(covariates)
    table = _without_comments(table, covariates)
    table = table.without_blank_rows([*_REQUIRED, *_OPTIONAL, *covariates])
    if len(table.rows) == 0:
        raise ValueError("stack_events got no data. Pass at least one row that is not a comment.")
    for name, why in _UNSUPPORTED.items():
        for column in table.columns(name):
            column.refuse(~column.blank & ~_is_zero(column), why)

    is_first, labels = _subjects(table.column("ID"))
    amount = _item(table, "AMT")
    event = _events(table, amount, is_first)
    is_dose = np.isin(event, (_DOSE, _RESET_AND_DOSE))
    rate, interval, additional = _dosing(table, amount, is_dose)
    value = _readings(table, event, is_dose)
    _require_kinds_of_reading(table, ~np.isnan(value), covariates)
    filled = [_covariate(table.column(name), is_first) for name in covariates]
    records = Records(
        _times(table.column("TIME"), is_first),
        value,
        _compartments(table, event, is_dose, num_states),
        np.nan_to_num(amount),
        rate,
        interval,
        additional,
        np.reshape(filled, (len(covariates), len(event))).T,
    )
    parts = (np.split(field, np.flatnonzero(is_first)[1:]) for field in records)
    return [Records(*own) for own in zip(*parts, strict=True)], labels


def _without_comments(table: Table, covariates: Sequence[Hashable]) -> Table:
    """Leave out rows that begin with ``#``, or are flagged in a column named C."""
    table = table.without(table.at(0).text_where(lambda text: text.startswith("#")))
    if table.has("C") and not any(loosely(str(name)) == "c" for name in covariates):
        flags = table.column("C")
        flagged = flags.text_where(lambda text: text.upper() == "C")
        remedy = "Flag a row to be skipped with C alone, or rename this column."
        flags.numbers(remedy, needed=~flagged)
        table = table.without(flagged)
    return table


def _is_zero(column: Column) -> np.ndarray:
    if column.cells.dtype.kind in "mM":
        return np.zeros(len(column.rows), bool)
    is_text_zero = column.text_where(re.compile(r"0+\.?0*|NA").fullmatch)
    return is_text_zero | (np.where(column.blank, 0, column.cells) == 0)


def _floats(column: Column, numbers: np.ndarray) -> np.ndarray:
    """In float64, as they were written: a float32 0.1 stays 0.1, so that equal times stay equal."""
    column.refuse(np.isinf(numbers), "Give a finite number.")
    return (numbers.astype(str) if numbers.dtype == np.float32 else numbers).astype(np.float64)


def _item(table: Table, name: str) -> np.ndarray:
    """A column's numbers, with NaN for blanks; all NaN if there is no such column."""
    if not table.has(name):
        return np.full(len(table.rows), np.nan)
    column = table.column(name)
    return _floats(column, column.numbers())


def _refuse(table: Table, name: str, faulty: np.ndarray, why: str) -> None:
    if faulty.any():
        table.column(name).refuse(faulty, why)


def _subjects(ids: Column) -> tuple[np.ndarray, np.ndarray]:
    """Which rows begin a subject, and the subjects' labels."""
    ids.refuse(ids.blank, "Every row needs its subject's ID. Fill it, or drop the row.")
    is_number = ids.text_where(re.compile(r"0|[1-9]\d{0,17}").fullmatch)
    if is_number.any():
        ids.refuse(
            ids.text_where(re.compile(r"[C@]\s*\d*").fullmatch),
            "Among numbers, that may be a subject or a row marked to be skipped. Drop the row, "
            "or give the subject a number.",
        )
    codes, labels = group_rows([ids])
    is_first = np.diff(codes, prepend=-1) != 0
    is_back = is_first.copy()
    is_back[np.unique(codes, return_index=True)[1]] = False
    ids.refuse(
        is_back,
        "That ID has earlier rows, with another subject's between, and NONMEM would begin a new "
        "subject here. If it is new, give it its own ID. If not, sort the rows by ID and TIME "
        "with a stable sort.",
    )
    labels = labels[codes[is_first]]
    return is_first, labels.astype(np.int64) if is_number.all() else labels


def _hours(text: str) -> float:
    """A number, or ``hh:mm`` or ``hh:mm:ss`` in hours."""
    if found := re.fullmatch(r"(-?)(\d+):([0-5]?\d)(?::([0-5]?\d(?:\.\d*)?))?", text):
        hours = int(found[2]) + int(found[3]) / 60 + float(found[4] or 0) / 3600
        return -hours if found[1] else hours
    return float(text)


def _times(column: Column, is_first: np.ndarray) -> np.ndarray:
    remedy = "Give the time since the subject's first row as a number, or the hour as hh:mm."
    time = _floats(column, column.numbers(remedy, _hours))
    column.refuse(np.isnan(time), "A time is missing. Fill it, or drop the row.")
    column.refuse(
        (np.diff(time, prepend=time[0]) < 0) & ~is_first,
        "That is before the subject's previous row. Sort the rows by ID and TIME with a stable "
        "sort or, if the clock restarts, count TIME on from the subject's first row.",
    )
    if column.text_where(lambda text: ":" in text).any():
        hours = time - time[is_first][np.cumsum(is_first) - 1]
        return np.round(3600 * hours, _DECIMALS_OF_SECONDS) / 3600
    return time


def _events(table: Table, amount: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """EVID. Where that is blank, a row with an amount is a dose."""
    event = _item(table, "EVID")
    event = np.where(np.isnan(event), np.where(amount > 0, _DOSE, _OBSERVATION), event)
    _refuse(table, "EVID", ~np.isin(event, range(5)), "EVID must be 0, 1, 2, 3 or 4.")
    _refuse(
        table,
        "EVID",
        np.isin(event, (_RESET, _RESET_AND_DOSE)) & ~is_first,
        "A reset (EVID 3 or 4) is honoured only on a subject's first row, since no known jump "
        "empties a state. Give each occasion its own ID or, if the drug has washed out, count "
        "TIME on and use EVID 2 or 1.",
    )
    return event


def _dosing(
    table: Table, amount: np.ndarray, is_dose: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """RATE, II and ADDL, with 0 for blanks."""
    rate, additional = (np.nan_to_num(_item(table, name)) for name in ("RATE", "ADDL"))
    interval = np.zeros(len(amount))
    if table.has("II"):
        column = table.column("II")
        interval = np.nan_to_num(_floats(column, column.numbers(parse=_hours)))

    _refuse(table, "AMT", amount < 0, "An amount cannot be negative. Correct it, or use blank.")
    _refuse(table, "AMT", is_dose & np.isnan(amount), "EVID makes it a dose. Give its amount.")
    why = "The row is not a dose. Clear that cell, or give the dose a row with EVID 1 and an AMT."
    for name, item in {"AMT": amount, "RATE": rate, "ADDL": additional}.items():
        _refuse(table, name, ~is_dose & (np.nan_to_num(item) != 0), why)
    why = (
        "RATE -1 and -2 leave an infusion's rate or duration to the model, so its end is not "
        "known here. Give a positive rate, or 0 for a bolus."
    )
    _refuse(table, "RATE", rate < 0, why)
    why = "ADDL counts further doses. Give a whole number, 0 or more."
    _refuse(table, "ADDL", (additional < 0) | (additional % 1 != 0), why)
    why = "Further doses need the time between them. Give it as a positive number in column II."
    _refuse(table, "ADDL", (additional > 0) & (interval <= 0), why)
    why = "Durations are not read, and the dose would be a bolus. Set RATE to AMT over this."
    for name in _DURATIONS:
        for column in table.columns(name):
            column.refuse((amount > 0) & (rate == 0) & ~column.blank & ~_is_zero(column), why)
    return rate, interval, additional


def _readings(table: Table, event: np.ndarray, is_dose: np.ndarray) -> np.ndarray:
    """DV on the rows that are observations, and NaN on the others."""
    missing = _item(table, "MDV")
    why = "MDV must be 0 or 1. Use 1 to leave a reading out."
    _refuse(table, "MDV", ~np.isin(np.nan_to_num(missing), (0, 1)), why)
    is_read = (event == _OBSERVATION) & (missing != 1)
    column = table.column("DV")
    numbers = column.numbers("Write a number, or leave the reading out by MDV=1.", needed=is_read)

    unmarked = (missing == 0) | np.isnan(missing) & np.isnan(_item(table, "EVID"))
    lost = is_dose & unmarked & (np.nan_to_num(numbers) != 0)
    if table.has_stand_in("AMT"):
        why = (
            "The row has a reading too, so this may be a dose level and not an amount given then. "
            "Give the doses rows of their own, with their amounts in a column AMT."
        )
        _refuse(table, "AMT", lost, why)
    if lost.any():
        warn(
            f"{column.locate(lost)} The row is a dose, so that is not read. If it is a reading, "
            "give it a row of its own, before or after the dose. If not, clear it or set MDV to 1.",
            SINGWarning,
        )
    return _floats(column, np.where(is_read, numbers, np.nan))


def _require_kinds_of_reading(
    table: Table, is_read: np.ndarray, covariates: Sequence[Hashable]
) -> None:
    """Refuse to merge readings that a column tells apart, unless the model is to get it."""
    passed = [table.column(name).name for name in covariates]
    for name in (*_OUTPUTS, *_CENSORING):
        for column in table.columns(name):
            if column.name in passed or not is_read.any():
                continue
            remedy = "Name the column in `covariates` and use it in the model, or drop it."
            if name in _CENSORING:
                censored = is_read & ~column.blank & ~_is_zero(column)
                column.refuse(censored, f"The reading is censored. {remedy}")
            else:
                kinds = column.ranks()
                differs = is_read & ~column.blank & (kinds != kinds[is_read][0])
                column.refuse(differs, f"The readings are of several outputs. {remedy}")


def _compartments(
    table: Table, event: np.ndarray, is_dose: np.ndarray, num_states: int
) -> np.ndarray:
    compartment = np.where(event == _RESET, 0, np.nan_to_num(_item(table, "CMT")))
    why = (
        "A negative CMT empties a compartment and turns it off, which no known jump does. For "
        "amounts that are collected over intervals, see `accumulate` in latent_sde."
    )
    _refuse(table, "CMT", compartment < 0, why)
    _refuse(table, "CMT", compartment % 1 != 0, "Give a whole number, counting from 1.")
    why = f"A dose goes to one of the states 1 to {num_states}. Renumber CMT, or raise num_states."
    _refuse(table, "CMT", is_dose & (compartment > num_states), why)
    for column in table.columns(_ROUTE):
        if (unplaced := is_dose & (compartment == 0) & ~column.blank).any():
            routes = column.ranks()
            why = "Doses by several routes would all go to the first state. Give each a CMT."
            column.refuse(unplaced & (routes != routes[unplaced][0]), why)
    return compartment.astype(np.int64)


def _covariate(column: Column, is_first: np.ndarray) -> np.ndarray:
    """A blank takes the subject's last value or, before any, the first."""
    values = _floats(column, column.numbers())
    if loosely(str(column.name)).upper() in _CENSORING:  # a flag is of its own row alone
        return np.nan_to_num(values)
    rows = np.arange(len(values))
    for own in np.split(rows, np.flatnonzero(is_first)[1:]):
        known = own[~np.isnan(values[own])]
        if not len(known):
            why = "No row of that subject has a value. Fill one in, or drop the subject."
            column.refuse(rows == own[0], why)
        values[own] = values[known[np.maximum(np.searchsorted(known, own, "right") - 1, 0)]]
    return values
