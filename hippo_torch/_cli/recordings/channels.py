"""From columns to a recording: which one is the time, which are the channels, and whether they make sense."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippo_torch._cli.recordings import dates
from hippo_torch._cli.recordings.model import Choices, Column, Recording, RecordingError, Table

_MOST_REPEATS = 0.25  # the share of stamps that may equal the one before


def choose(table: Table, choices: Choices) -> Recording:
    notes = list(table.notes)
    columns = _named(table.columns)
    wanted = [column for key in choices.columns or [] for column in _find(columns, key, "--columns")]
    time = _time_column(columns, wanted, choices.time)
    channels = wanted or _usable(columns, table, time, notes)

    used = channels if time is None else [time, *channels]
    lengths = {len(column.values): column.name for column in used}
    if len(lengths) > 1:
        sizes = ", ".join(f"{name} has {length}" for length, name in lengths.items())
        raise RecordingError(f"the arrays differ in length ({sizes}); pick some with --columns and --time")
    samples = np.stack([_samples(column, table) for column in channels], axis=1)

    stamps = None
    if time is not None:
        rows, stamps = _in_time_order(time, samples, table, notes)
        samples, stamps = samples[rows], stamps[: choices.first]
    elif choices.time is None and not wanted and len(channels) > 1 and _rises(samples[:, 0]):
        notes.append(f"{channels[0].name} never falls; if it is the time, give --time {_number(columns, channels[0])}.")
    samples = samples[: choices.first]

    enough = np.array([_has_two_samples(channel, stamps) for channel in samples.T])
    sparse = ", ".join(column.name for column, kept in zip(channels, enough, strict=True) if not kept)
    if sparse and (wanted or not enough.any()):
        raise RecordingError(f"a channel needs at least two samples, at different times, but {sparse} has fewer")
    if sparse:
        notes.append(f"Left out {sparse}, with fewer than two samples.")
    names = [column.name for column, kept in zip(channels, enough, strict=True) if kept]
    return Recording(names, samples[:, enough], stamps, time.name if time else None, table.rate, notes)


def _named(columns: list[Column]) -> list[Column]:
    """Each gets a name of its own, on one line."""
    named: dict[str, Column] = {}
    for number, column in enumerate(columns, 1):
        name = " ".join(column.name.split()) or f"column {number}"
        while name in named:
            name = f"{name} ({number})"
        named[name] = replace(column, name=name)
    return list(named.values())


def _number(columns: list[Column], column: Column) -> int:
    return [other.name for other in columns].index(column.name) + 1


def _find(columns: list[Column], key: str, option: str) -> list[Column]:
    """By name, in any case if need be; by the name of a whole 2-D array; or by number, from 1."""
    searches = (
        [column for column in columns if column.name == key],
        [column for column in columns if column.name.casefold() == key.casefold()],
        [column for column in columns if column.name.rpartition("[")[0] == key],
        [column for number, column in enumerate(columns, 1) if str(number) == key],
    )
    if found := next(filter(None, searches), None):
        return found
    known = ", ".join(repr(column.name) for column in columns[:20])
    raise RecordingError(f"{option} {key} is no column's name, nor a number from 1 to {len(columns)}; found {known}")


def _time_column(columns: list[Column], wanted: list[Column], key: str | None) -> Column | None:
    if key == "none":
        return None
    if key is not None:
        found = _find(columns, key, "--time")
        if len(found) > 1:
            raise RecordingError(f"--time {key} names {len(found)} columns; give the number of one")
        return found[0]
    if len(columns) < 2:
        return None
    free = [column for column in columns if not any(column is channel for channel in wanted)]
    candidates = [
        *(column for column in free if column.is_temporal),
        *(column for column in free if dates.names_time(column.name)),
        *(column for column in free if dates.may_name_time(column.name) and _rises(column.values)),
        *(column for column in free if column is columns[0] and _is_unix_time(column)),
    ]
    return candidates[0] if candidates else None


def _rises(values: NDArray[Any]) -> bool:
    if values.dtype.kind not in "iuf" or len(values) < 2:
        return False
    return bool((values[1:] >= values[:-1]).all() and values[-1] > values[0])


def _is_unix_time(column: Column) -> bool:
    """Whether it is nameless, and rises between 2001 and 2065 in seconds or a thousandth, millionth or billionth."""
    values = column.values
    if column.name != "column 1" or not _rises(values):
        return False
    return any(1e9 * unit <= float(values[0]) and float(values[-1]) < 3e9 * unit for unit in (1, 1e3, 1e6, 1e9))


def _usable(columns: list[Column], table: Table, time: Column | None, notes: list[str]) -> list[Column]:
    has_header = any(column.name for column in table.columns)
    channels = []
    for column, original in zip(columns, table.columns, strict=True):
        values = column.values
        if column is time or (not original.name and len(columns) > 1 and len(values) and pd.isna(values).all()):
            continue
        if time is not None and column.is_temporal and np.array_equal(values, time.values, equal_nan=True):
            notes.append(f"The times are {time.name} and {column.name} together.")
        elif not column.is_numeric:
            notes.append(f"Left out {column.name}, which holds {'times' if column.is_temporal else 'text'}.")
        elif has_header and not original.name and (np.diff(values) == 1).all():
            notes.append(f"Left out {column.name}, which numbers the rows.")
        else:
            channels.append(column)
    if not channels:
        raise RecordingError(" ".join(["found no column of plain numbers to compress.", *notes]))
    return channels


def _samples(column: Column, table: Table) -> NDArray[np.float64]:
    if not column.is_numeric:
        raise RecordingError(f"{column.name} does not hold numbers; leave it out of --columns")
    with np.errstate(over="ignore"):
        samples = column.checked().astype(np.float64)
    if np.isinf(samples).any():
        place = table.place(int(np.isinf(samples).argmax()))
        raise RecordingError(f"{column.name} is infinite at {place}; correct it, or make it a gap with NaN")
    return samples


def _has_two_samples(channel: NDArray[np.float64], stamps: NDArray[Any] | None) -> bool:
    present = np.flatnonzero(~np.isnan(channel))
    return len(present) > 1 and (stamps is None or stamps[present[0]] < stamps[present[-1]])


def _in_time_order(
    time: Column, samples: NDArray[np.float64], table: Table, notes: list[str]
) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """The rows to keep, oldest first, and their stamps."""
    otherwise = "or give --time none to space the samples evenly"
    stamps = time.checked()
    if not (time.is_numeric or time.is_temporal):
        example = next((str(value) for value in stamps if value), "")
        raise RecordingError(
            f"{time.name} holds text such as {example!r:.60}; write times like 2024-01-31 18:30:00, {otherwise}"
        )

    known = np.isfinite(stamps)
    lost = ~known & ~np.isnan(samples).all(axis=1)
    if lost.any():
        place = table.place(int(lost.argmax()))
        raise RecordingError(f"{time.name} is missing at {place}; fill it in, remove the row, {otherwise}")
    rows = np.flatnonzero(known)
    stamps = stamps[rows]
    if len(rows) < 2:
        return rows, stamps
    if stamps.dtype.kind == "m":
        stamps = (stamps - stamps[0]) / np.timedelta64(1, "s")
    elif time.is_numeric:
        stamps = dates.unpack(stamps)

    falls, rises = stamps[1:] < stamps[:-1], stamps[1:] > stamps[:-1]
    if falls.sum() > rises.sum():
        notes.append("The rows run from newest to oldest, and were turned round.")
        rows, stamps, falls = rows[::-1], stamps[::-1], rises[::-1]
    if falls.any():
        step = falls.argmax()
        raise RecordingError(
            f"{time.name} is out of order between {table.place(rows[step])} and {table.place(rows[step + 1])}; "
            f"sort the rows, add the date or zone if the clock went back, {otherwise}"
        )

    repeats = int((stamps[1:] == stamps[:-1]).sum())
    if repeats > _MOST_REPEATS * len(stamps):
        raise RecordingError(
            f"{time.name} repeats itself in {repeats:,} of {len(stamps):,} rows, so it is too coarse or the file "
            f"holds several series; pick another --time, {otherwise}"
        )
    if repeats:
        notes.append(f"{time.name} repeats itself in {repeats:,} of {len(stamps):,} rows; no time passes there.")
    return rows, stamps
