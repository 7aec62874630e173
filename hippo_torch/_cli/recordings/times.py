"""Which columns hold the time, and the order of the rows."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippo_torch._cli.recordings import dates
from hippo_torch._cli.recordings.model import Column, RecordingError, Table, find, matching

MOST_REPEATS = 0.25  # the share of timestamps that may equal the one before
_OTHERWISE = "or give --time none to space the samples evenly"
_PART_NAMES = (
    "year|yr|yy|yyyy|jahr",
    "month|mon?|mm|mn|monat",
    "day|dy|dd|tag",
    "hours?|hr|hh|stunde",
    "minutes?|min|mn|mm|mi",
    "seconds?|secs?|ss",
)


def choose(columns: list[Column], key: str | None, taken: list[str]) -> list[Column]:
    """No column, one, or those that make up the time together. The channels named in `taken` are no candidates."""
    if key == "none" or (key is None and len(columns) < 2):
        return []
    channels = {column.name for name in taken for column in matching(columns, name)}
    free = [column for column in columns if column.name not in channels]
    spread = _date_and_clock(columns) or _calendar(free)
    if key is not None:
        keys = [key] if matching(columns, key) else key.split(",")
        named = [_single(columns, part) for part in keys]
        if len(named) == 1 and named[0] in spread:
            return spread
        return named

    whole = [column for column in free if column.is_temporal] + [c for c in free if dates.names_time(c.name)]
    if spread and (not whole or whole[0] in spread):
        return spread
    doubtful = [column for column in free if dates.may_name_time(column.name) and rises(column.values)]
    nameless = [column for column in free if column is columns[0] and _is_unix_time(column)]
    return [*whole, *doubtful, *nameless][:1]


def rises(values: NDArray[Any]) -> bool:
    if values.dtype.kind not in "iuf":
        return False
    values = values[~np.isnan(values)]
    return len(values) > 1 and bool((values[1:] >= values[:-1]).all() and values[-1] > values[0])


def _single(columns: list[Column], key: str) -> Column:
    found = find(columns, key, "--time")
    if len(found) > 1:
        raise RecordingError(f"--time {key} names {len(found)} columns; give the number of one")
    return found[0]


def _is_unix_time(column: Column) -> bool:
    """Whether it is nameless, and rises between 2001 and 2065 in seconds or a thousandth, millionth or billionth."""
    values = column.values
    if column.name != "column 1" or not rises(values):
        return False
    return any(1e9 * unit <= float(values[0]) and float(values[-1]) < 3e9 * unit for unit in (1, 1e3, 1e6, 1e9))


def _date_and_clock(columns: list[Column]) -> list[Column]:
    """A column of days, with the times of day beside it; or with the hours after it, if the days repeat."""
    for index, (left, right) in enumerate(pairwise(columns)):
        for day, clock in (left, right), (right, left):
            if clock.values.dtype.kind == "m" and _holds_days(day):
                return [day, clock]
        hours = _parts(columns[index + 1 :], _PART_NAMES[3:]) if left.is_temporal else []
        if hours and _holds_days(left) and (left.values[1:] == left.values[:-1]).any():
            return [left, *hours]
    return []


def _holds_days(column: Column) -> bool:
    values = column.values
    return values.dtype.kind == "M" and bool(((values == values.astype("M8[D]")) | np.isnat(values)).all())


def _calendar(columns: list[Column]) -> list[Column]:
    """Neighbouring columns of years, months, and perhaps days and the time of day."""
    for start in range(len(columns) - 2):
        rest = columns[start : start + 7]
        # The date's three parts may come in any order.
        date = [column for pattern in _PART_NAMES[:3] for column in rest[:3] if _is_part(column, pattern, rest)]
        if len(date) == len(_parts(date, _PART_NAMES)) == 3:
            clock = [column for column in rest[3:4] if column.values.dtype.kind == "m"]
            return date + (clock or _parts(rest[3:], _PART_NAMES[3:]))
    neighbours = [*pairwise(columns), *pairwise(columns[::-1])]
    months = (_parts(list(pair), _PART_NAMES) for pair in neighbours)
    return next((parts for parts in months if len(parts) == 2), [])


def _parts(columns: list[Column], patterns: tuple[str, ...]) -> list[Column]:
    """The first columns, for as long as they have these names in turn."""
    parts = []
    for column, pattern in zip(columns, patterns, strict=False):
        if not _is_part(column, pattern, columns):
            break
        parts.append(column)
    return parts


def _is_part(column: Column, pattern: str, columns: list[Column]) -> bool:
    name = column.name.lower()
    if not column.is_numeric or not re.fullmatch(pattern, name):
        return False
    if name == "min" and any(other.name.lower() == "max" for other in columns):
        return False
    if name in ("mm", "min"):  # or are they millimetres, and a minimum?
        return bool(np.isin(column.values, range(1, 13) if "month" in pattern else range(60)).all())
    return True


def stamps(parts: list[Column], table: Table) -> NDArray[Any]:
    """Each row's time: a number or a datetime, and NaN or NaT where it is missing."""
    for part in parts:
        if not (part.is_numeric or part.is_temporal):
            example = next((str(value) for value in part.values if value), "")
            raise RecordingError(
                f"{part.name} holds text such as {example!r:.60}; write times like 2024-01-31 18:30:00, {_OTHERWISE}"
            )
    values = [part.checked() for part in parts]
    if len(parts) > 1:
        joined = dates.join(values)
        wrong = np.isnat(joined) & np.all([np.isfinite(part) for part in values], axis=0)
        if wrong.any():
            names = ", ".join(part.name for part in parts)
            place = table.place(int(wrong.argmax()))
            raise RecordingError(f"{names} make no date and time at {place}; correct it, {_OTHERWISE}")
        return joined
    column = values[0]
    if column.dtype.kind == "m":
        origin = column[np.isfinite(column)][:1].sum()  # the first known time, or zero if there is none
        return (column - origin) / np.timedelta64(1, "s")
    if parts[0].is_numeric:
        return dates.unpack(column)
    return column


def in_order(
    name: str, stamps: NDArray[Any], series: list[NDArray[np.intp]], filled: NDArray[np.bool_], table: Table, sort: bool
) -> tuple[list[NDArray[np.intp]], list[str]]:
    """The rows of each series, oldest first, and what to say about them. Rows that are not `filled` need no time."""
    known = np.isfinite(stamps)
    ordered = []
    notes = []
    repeats = setbacks = 0
    for rows in series:
        if len(lost := rows[filled[rows] & ~known[rows]]):
            place = table.place(lost[0])
            raise RecordingError(f"{name} is missing at {place}; fill it in, remove the row, {_OTHERWISE}")
        rows = rows[known[rows]]
        earlier = stamps[rows[:-1]]
        later = stamps[rows[1:]]
        falls = later < earlier
        climbs = later > earlier
        if falls.sum() > climbs.sum():
            notes = ["The rows run from newest to oldest, and were turned round."]
            rows = rows[::-1]
            falls = climbs[::-1]
        if falls.any() and not sort:
            step = falls.argmax()
            raise RecordingError(
                f"{name} is out of order between {table.place(rows[step])} and {table.place(rows[step + 1])}; "
                "give --sort to sort the rows, add the date or zone if the clock went back, "
                f"give --by for several series, {_OTHERWISE}"
            )
        if falls.any():
            rows = rows[np.argsort(stamps[rows], kind="stable")]
        ordered.append(rows)
        setbacks += int(falls.sum())
        repeats += int((stamps[rows[1:]] == stamps[rows[:-1]]).sum())

    if setbacks:
        notes.append(
            f"The rows were sorted, as {name} goes back in {setbacks:,} place{'s' * (setbacks > 1)}; "
            "if a clock was set back, the samples from before and after that are now mixed."
        )
    count = sum(map(len, ordered))
    repeating = f"{name} repeats itself in {repeats:,} of {count:,} rows"
    if repeats > MOST_REPEATS * count:
        raise RecordingError(
            f"{repeating}, so it is too coarse or the file holds several series; pick another --time, "
            f"name the column that tells the series apart with --by, {_OTHERWISE}"
        )
    if repeats:
        notes.append(f"{repeating}; no time passes there.")
    return ordered, notes
