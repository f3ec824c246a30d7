"""Laying a table of doses and readings out as the times, jumps and forcing of a path."""

import numbers
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from .._warnings import SINGWarning, warn
from ._limits import require_memory
from ._records import Records, read_records
from ._tables import Frame, Table
from ._trials import stack_trials

# TIME + k II + AMT / RATE takes a few roundings. Times this many last digits apart are one time.
_ROUNDINGS = 16
_INSTANT = 1e-10  # of a subject's span: no state changes in it, yet a grid tells it from nothing
_WORKING_COPIES = 3  # each subject's arrays, the padded ones, and the temporaries


class _StackedEvents(NamedTuple):
    """Padded subjects. ``stack_events`` describes the fields."""

    times: np.ndarray
    lengths: np.ndarray
    values: np.ndarray
    jumps: np.ndarray
    forcing: np.ndarray
    covariates: dict[Hashable, np.ndarray]
    labels: np.ndarray
    compartments: np.ndarray


class _Subject(NamedTuple):
    """The listed and the added rows of one subject."""

    times: np.ndarray
    values: np.ndarray
    jumps: np.ndarray
    forcing: np.ndarray
    compartments: np.ndarray
    covariates: np.ndarray
    peaks: np.ndarray  # the times of readings that may show an additional bolus of the same time


def stack_events(
    frame: Frame, num_states: int, covariates: str | Iterable[Hashable] = ()
) -> _StackedEvents:
    """Turn a NONMEM-style table of doses and readings into padded arrays for ``latent_sde``.

    Each row of the table gives one row of the arrays, in its order, so a reading listed before a
    dose at the same time is a trough. One listed after a bolus is timed an instant later, and so
    sees it. Rows are added for the ends of infusions and for the doses of ADDL. As in NONMEM,
    those doses precede the rows listed at their time; a ``SINGWarning`` tells of readings that
    this may turn from troughs into peaks.

    Args:
        frame: a pandas or polars data frame with the columns ID, TIME, DV and AMT, and optionally
            EVID, MDV, CMT, RATE, II and ADDL, in any letter case. ``.`` is blank. Without AMT or
            DV, a column DOSE or CONC stands in.
        num_states: D. A dose goes to state ``CMT - 1``, and by default to the first.
        covariates: the names of further numeric columns to return.

    Returns:
        A named tuple, with the subjects in the table's order, of

        - ``times`` ``(B, T)``, padded with NaN, and ``lengths`` ``(B,)``;
        - ``values`` ``(B, T)``: the readings, and NaN elsewhere;
        - ``jumps`` and ``forcing`` ``(B, T, D)``: the boluses and the rates of infusion;
        - ``covariates``: a dict of ``(B, T)``, with the last value carried over blanks, added rows
          and padding;
        - ``labels`` ``(B,)``: the IDs;
        - ``compartments`` ``(B, T)``: the CMT of each reading, counting from 1, and 0 elsewhere.

    Raises:
        ValueError: for what the arrays cannot express, such as SS, a reset after a subject's first
            row, or a RATE of -1 or -2.
    """
    if not isinstance(num_states, numbers.Integral) or num_states < 1:
        raise ValueError(f"num_states is {num_states!r}. Pass the number of states, 1 or more.")
    table = Table.of(frame, "stack_events")
    names = table.names(covariates)
    records, labels = read_records(table, num_states, names)
    longest = max(np.sum((1 + own.additional) * (1 + (own.rate > 0))) for own in records)
    require_memory(
        8.0 * _WORKING_COPIES * len(records) * longest * (3 + 2 * num_states + len(names)),
        f"A table of {len(records)} subjects with up to {longest:.3g} rows",
        "Check ADDL, and leave out the doses after each subject's last reading.",
    )

    subjects = [_lay_out(*own, num_states) for own in zip(records, labels, strict=True)]
    _warn_of_peaks(subjects, labels)
    times, lengths = stack_trials([own.times for own in subjects])
    last = np.minimum(np.arange(times.shape[1]), lengths[:, None] - 1)
    carried = np.stack([own.covariates[at] for own, at in zip(subjects, last, strict=True)])
    return _StackedEvents(
        times=times,
        lengths=lengths,
        values=stack_trials([own.values for own in subjects])[0],
        jumps=_padded_with_zeros([own.jumps for own in subjects]),
        forcing=_padded_with_zeros([own.forcing for own in subjects]),
        covariates={name: carried[..., i].copy() for i, name in enumerate(names)},
        labels=labels,
        compartments=_padded_with_zeros([own.compartments for own in subjects]).astype(int),
    )


def _warn_of_peaks(subjects: list[_Subject], labels: np.ndarray) -> None:
    peaks = [(label, t) for own, label in zip(subjects, labels, strict=True) for t in own.peaks]
    if peaks:
        (label, time), others = peaks[0], len(peaks) - 1
        more = f", and there are {others} more like it" if others else ""
        warn(
            f"Subject {label} has a reading at TIME {time:g}, when ADDL gives a bolus{more}. As in "
            "NONMEM the dose comes first, so the reading is not a trough. If it is one, make its "
            "TIME a little earlier, or list that dose in a row after it. If the dose goes to "
            "another compartment than the one read, give both their CMT.",
            SINGWarning,
        )


def _padded_with_zeros(arrays: list[np.ndarray]) -> np.ndarray:
    return np.nan_to_num(stack_trials(arrays)[0], copy=False)


def _lay_out(records: Records, label: object, num_states: int) -> _Subject:
    # The events are the additional doses, and then the listed rows; each has a listed `source`.
    listed, counts = np.arange(len(records.time)), records.additional.astype(np.int64)
    repeated = np.repeat(listed, counts)
    number = 1 + np.arange(len(repeated)) - np.repeat(np.cumsum(counts) - counts, counts)
    later = _snapped(records.time[repeated] + number * records.interval[repeated], records.time)
    if (at_once := later <= records.time[repeated]).any():
        raise ValueError(
            f"Subject {label} has a dose at TIME {later[at_once][0]:g} whose II is lost in "
            "rounding. Give II in the unit of TIME, or add the amounts up in one dose."
        )
    starts = np.concatenate([later, records.time])
    source = np.concatenate([repeated, listed])
    amount, rate = records.amount[source], records.rate[source]
    state = np.maximum(records.compartment[source] - 1, 0)

    infused = np.flatnonzero((amount > 0) & (rate > 0))
    ends = _snapped(starts[infused] + amount[infused] / rate[infused], starts)
    if (instant := ends <= starts[infused]).any():
        raise ValueError(
            f"Subject {label} has an infusion at TIME {starts[infused][instant][0]:g} whose "
            "duration, AMT / RATE, is lost in rounding. Set RATE to 0 for a bolus."
        )
    times = np.concatenate([starts, np.setdiff1d(ends, starts)])
    order = np.argsort(times, kind="stable")
    times, row = times[order], np.argsort(order)

    jumps, forcing = np.zeros((2, len(times), num_states))
    boluses = np.flatnonzero((amount > 0) & (rate == 0))
    jumps[row[boluses], state[boluses]] = amount[boluses]
    for event, stop in zip(infused, np.searchsorted(times, ends), strict=True):
        forcing[row[event] : stop, state[event]] += rate[event]

    is_listed = (len(later) <= order) & (order < len(starts))
    latest = np.cumsum(is_listed) - 1
    values = np.where(is_listed, records.value[latest], np.nan)
    compartments = np.where(np.isnan(values), 0, records.compartment[latest])
    added = boluses[boluses < len(later)]
    peaks = _readings_at(records, later[added], state[added], num_states)
    times = _past_boluses(times, jumps.sum(1) > 0)
    return _Subject(times, values, jumps, forcing, compartments, records.covariates[latest], peaks)


def _past_boluses(times: np.ndarray, is_bolus: np.ndarray) -> np.ndarray:
    """A path has one state at a time, so a row that follows a bolus there is an instant later."""
    instant = max(_INSTANT * (np.ptp(times) or 1.0), _ROUNDINGS * np.spacing(np.abs(times).max()))
    follows = np.append(False, is_bolus[:-1] & ~is_bolus[1:] & (np.diff(times) == 0))
    count = np.cumsum(follows)
    return np.maximum.accumulate(times + instant * (count - count[np.searchsorted(times, times)]))


def _readings_at(
    records: Records, times: np.ndarray, states: np.ndarray, num_states: int
) -> np.ndarray:
    """The times of the readings that fall on these doses, but for those of another state."""
    names_a_state = (records.compartment >= 1) & (records.compartment <= num_states)
    found = np.zeros(len(records.time), bool)
    for state in np.unique(states):
        may_read = ~names_a_state | (records.compartment == state + 1)
        found |= may_read & np.isin(records.time, times[states == state])
    return records.time[found & ~np.isnan(records.value)]


def _snapped(computed: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Move each computed time onto a known one, or another computed one, within rounding of it."""
    if not len(computed):
        return computed
    times = np.unique(np.concatenate([computed, known]))
    tolerance = _ROUNDINGS * np.spacing(np.abs(times).max())
    is_new = np.diff(times, prepend=-np.inf) > tolerance
    group, chosen = np.cumsum(is_new) - 1, times[is_new]
    known = np.unique(known)
    groups, last = np.unique(group[np.searchsorted(times, known[::-1])], return_index=True)
    chosen[groups] = known[::-1][last]
    return chosen[group[np.searchsorted(times, computed)]]
