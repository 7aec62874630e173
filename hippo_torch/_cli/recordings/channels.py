"""From columns to a recording: which are the channels, and whether they make sense."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippo_torch._cli.recordings import incidental, numerals, sentinels, series, times
from hippo_torch._cli.recordings.model import Choices, Column, Recording, RecordingError, Table, find, matching
from hippo_torch._cli.recordings.rows import PROBED


def choose(table: Table, choices: Choices) -> Recording:
    notes = list(table.notes)
    columns = _named(table.columns)
    keys = choices.columns or []

    # The columns that hold the time.
    parts = times.choose(columns, choices.time, keys)
    if choices.sort and not parts:
        raise RecordingError("--sort needs times, but no column was taken for them; name one with --time")
    _check_lengths(parts)
    stamps = times.stamps(parts, table) if parts else None
    time_name = _time_name(parts)
    if len(parts) > 1:
        notes.append(f"The times are {', '.join(part.name for part in parts[:-1])} and {parts[-1].name} together.")

    # The columns that tell the series apart, and the channels. A key of --columns may name a series or a column.
    by = series.labels([column for column in columns if column not in parts], choices.by, stamps)
    _check_lengths([*parts, *by])
    groups = series.split(by) if by else {}
    picked = [key for key in keys if key in groups and not matching(columns, key)]
    groups = {key: groups[key] for key in picked} or groups
    wanted = [column for key in keys if key not in picked for column in find(columns, key, "--columns")]
    channels = wanted or _usable(columns, table, [*parts, *by], list(groups.values()), notes)
    _check_lengths([*parts, *by, *channels])
    gaps = sentinels.declared(choices.missing)
    samples = np.stack([_samples(column, table, gaps) for column in channels]).T
    names = [column.name for column in channels]

    # The rows of each series in the order of their times, and then all series side by side.
    rows = list(groups.values()) or [np.arange(len(samples))]
    if time_name and stamps is not None:
        filled = np.isfinite(samples).sum(axis=1) > 0
        rows, said = times.in_order(time_name, stamps, rows, filled, table, choices.sort)
        notes += said
    elif choices.time is None and not wanted and len(channels) > 1 and times.rises(samples[:, 0]):
        notes.append(f"{names[0]} never falls; if it is the time, give --time {columns.index(channels[0]) + 1}.")
    if groups:
        samples, stamps = series.side_by_side(samples, stamps, rows)
        names = [label if len(names) == 1 else f"{label} {name}" for label in groups for name in names]
        notes.append(f"Each {' and '.join(c.name for c in by)} is a series of its own; if not, give --by none.")
    elif stamps is not None:
        samples = samples[rows[0]]
        stamps = stamps[rows[0]]
    samples = samples[: choices.first]
    if stamps is not None:
        stamps = stamps[: choices.first]

    named_by_user = bool(picked if groups else wanted)
    names, samples = _without_sparse(names, samples, stamps, notes, required=named_by_user)
    if table.rate is None:  # sound has no gaps
        notes += sentinels.notes(names, samples)
    return Recording(names, samples, stamps, time_name, table.rate, notes)


def _time_name(parts: list[Column]) -> str | None:
    """A column of dates gives its name to the whole time. Numbers, such as year and month, give all their names."""
    if not parts:
        return None
    if parts[0].is_temporal:
        return parts[0].name
    return " ".join(part.name for part in parts)


def _named(columns: list[Column]) -> list[Column]:
    """Each gets a name of its own, on one line."""
    named: dict[str, Column] = {}
    for number, column in enumerate(columns, 1):
        name = " ".join(column.name.split()) or f"column {number}"
        while name in named:
            name = f"{name} ({number})"
        named[name] = replace(column, name=name)
    return list(named.values())


def _check_lengths(used: list[Column]) -> None:
    lengths = {len(column.values): column.name for column in used}
    if len(lengths) > 1:
        sizes = ", ".join(f"{name} has {length}" for length, name in lengths.items())
        raise RecordingError(f"the arrays differ in length ({sizes}); pick some with --columns and --time")


def _usable(
    columns: list[Column], table: Table, used: list[Column], groups: list[NDArray[np.intp]], notes: list[str]
) -> list[Column]:
    numeric = []
    for number, (column, original) in enumerate(zip(columns, table.columns, strict=True), 1):
        values = column.values
        if column in used:
            continue
        if not original.name and len(columns) > 1 and len(values) and pd.isna(values).all():  # an empty column
            continue
        if table.labelled and number == 1:  # `layout.notes` has already said that this column holds labels
            continue
        if column.is_numeric:
            numeric.append(column)
        else:
            notes.append(f"Left out {column.name}, which holds {_contents(column, number)}.")
    if not numeric:
        raise RecordingError(" ".join(["found no column of plain numbers to compress.", *notes]))
    if table.lines is None:  # arrays and sound hold only what was meant to be a signal
        return numeric

    has_index = not table.columns[0].name and any(column.name for column in table.columns)
    found = {column: incidental.describe(column, groups, has_index and column is columns[0]) for column in numeric}
    channels = [column for column in numeric if found[column] is None] or numeric[-1:]  # readings come last
    for column in numeric:
        if column not in channels:
            notes.append(f"Left out {column.name}, which {found[column]}; to keep it, list it in --columns.")
    return channels


def _contents(column: Column, number: int) -> str:
    """What a column that is no channel holds, and how it might yet be used."""
    if column.is_temporal:
        return "times"
    distinct = [str(cell) for cell in pd.unique(column.values)[:PROBED]]
    words = [cell for cell in distinct if not (numerals.is_number(cell) or numerals.is_gap(cell))]
    if len(words) == 1 and any(map(numerals.is_number, distinct)):
        return f"text; if {words[0]!r:.60} marks a gap, give {numerals.as_option(words[0])}"
    if series.may_label(column):
        return f"text; if it tells several series apart, give --by {number}"
    return "text"


def _samples(column: Column, table: Table, gaps: list[float]) -> NDArray[np.float64]:
    if not column.is_numeric:
        raise RecordingError(f"{column.name} does not hold numbers; leave it out of --columns")
    with np.errstate(over="ignore"):
        samples = column.checked().astype(np.float64)
    samples[np.isin(samples, gaps)] = np.nan
    if np.isinf(samples).any():
        place = table.place(int(np.isinf(samples).argmax()))
        raise RecordingError(f"{column.name} is infinite at {place}; correct it, or make it a gap with NaN")
    return samples


def _without_sparse(
    names: list[str], samples: NDArray[np.float64], stamps: NDArray[Any] | None, notes: list[str], required: bool
) -> tuple[list[str], NDArray[np.float64]]:
    enough = np.array([_has_two_samples(channel, stamps) for channel in samples.T])
    sparse = ", ".join(name for name, kept in zip(names, enough, strict=True) if not kept)
    if sparse and (required or not enough.any()):
        raise RecordingError(f"a channel needs at least two samples, at different times, but {sparse} has fewer")
    if sparse:
        notes.append(f"Left out {sparse}, with fewer than two samples.")
    return [name for name, kept in zip(names, enough, strict=True) if kept], samples[:, enough]


def _has_two_samples(channel: NDArray[np.float64], stamps: NDArray[Any] | None) -> bool:
    present = np.flatnonzero(~np.isnan(channel))
    return len(present) > 1 and (stamps is None or stamps[present[0]] < stamps[present[-1]])
