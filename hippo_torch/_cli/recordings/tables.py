"""From a text file to columns: tell the data from what surrounds it, and give each column its type."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from hippo_torch._cli.recordings import dates, encoding, numerals, rows
from hippo_torch._cli.recordings.model import Choices, Column, RecordingError, Table
from hippo_torch._cli.recordings.rows import Row, is_value

_PROBED_CELLS = 200
_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|average|avg|mean|median|min|max|count):?", re.I)


def read(content: bytes, choices: Choices) -> Table:
    notes: list[str] = []
    everything, separator = rows.split(encoding.decode(content, choices.encoding, notes), choices.decimal)
    header, body = _locate(everything)
    cells = _cells(body)
    lines = [row.line for row in body]
    if header is None and separator != " ":
        _refuse_short_header(everything, body[0])

    used = {*lines, header.line if header else 0}
    if skipped := [row for row in everything if row.line not in used and any(row.cells) and not row.comment]:
        shown = ", ".join(f"{row.line} ({' '.join(row.cells).strip()[:30]!r})" for row in skipped[:3])
        notes.append(f"Skipped as not data: line {shown}{f' and {len(skipped) - 3} more' * (len(skipped) > 3)}.")
    if len(cells) == 1 and lines[-1] - lines[0] >= len(lines):
        notes.append("Blank lines were closed up; write NaN for a missing sample.")
    if header is None and len(cells) > 1 and body[0].cells == _counting(len(cells)):
        notes.append(f"Line {lines[0]} was read as data; remove it if it numbers the columns.")

    names = (header.cells if header else []) + [""] * len(cells)
    mark = _usual_mark(cells, separator)
    columns = [_column(name, column, lines, mark, choices) for name, column in zip(names, cells, strict=False)]
    return Table(_join_date_and_clock(columns), notes, lines)


def _locate(everything: list[Row]) -> tuple[Row | None, list[Row]]:
    """The row of names, if there is one, and the rows of data."""
    body = [row for row in everything if not row.comment]
    while body and _is_footer(body[-1]):
        body.pop()
    if not body:
        raise RecordingError("the file has no rows of numbers; write them bare, without units or brackets")

    latest = body[-min(_PROBED_CELLS, (len(body) + 1) // 2) :]
    width = min(len(row.cells) for row in latest)
    valued = [index for index in range(width) if _mostly(is_value, [row.cells[index] for row in latest])]

    def is_data(row: Row) -> bool:
        if len(row.cells) < width or not any(row.cells) or _numbers_the_columns(row):
            return False
        return all(is_value(row.cells[index]) or numerals.is_gap(row.cells[index]) for index in valued)

    start = next((row.line for row in body if is_data(row)), body[-1].line)
    above = [row for row in everything if row.line < start and any(row.cells)]
    widest = max(len(row.cells) for row in body if row.line >= start)
    header = _header(above, widest, max(valued, default=0) + 1)

    # A row with a faulty cell is still data, so that the fault is reported.
    for row in reversed(above):
        if row is header or row.comment or not _holds_values(row):
            break
        if header or is_value(row.cells[0]) or len(row.cells) >= width:
            start = row.line
    return header, [row for row in body if row.line >= start]


def _header(above: list[Row], width: int, least: int) -> Row | None:
    """Of a title, group names, names and units, the names are the fullest row. A comment is the last resort."""

    def merit(row: Row) -> tuple[bool, int, bool, int]:
        words = sum(cell[:1].isalpha() for cell in row.cells)
        return not row.comment, words, any(map(dates.names_time, row.cells)), row.line

    fitting = [row for row in above if len(row.cells) >= least and not any(row.cells[width:])]
    if wordy := [row for row in fitting if not any(map(is_value, row.cells))]:
        return max(wordy, key=merit)
    if fitting and not any(map(str.isdigit, fitting[-1].cells[0])):
        return fitting[-1]  # such as "time,400,500"
    return None


def _refuse_short_header(everything: list[Row], first: Row) -> None:
    """Fewer names than values is the sign of numbers that were split at their own commas."""
    for row in everything[: everything.index(first)]:
        names = sum(map(bool, row.cells))
        if not row.comment and 1 < names < len(first.cells) and not any(map(is_value, row.cells)):
            raise RecordingError(
                f"line {row.line} names {names} columns, but line {first.line} has {len(first.cells)} cells; "
                "name them all, and quote any number that holds a comma"
            )


def _holds_values(row: Row) -> bool:
    """A lone word with digits, such as "4x", counts: it is more likely a mistyped number than a remark."""
    return any(map(is_value, row.cells)) or bool(re.fullmatch(r"[-+]?\d\S*", " ".join(row.cells)))


def _is_footer(row: Row) -> bool:
    if _holds_values(row):
        return bool(_SUMMARY.fullmatch(next(cell for cell in row.cells if cell)))
    return not (any(row.cells) and all(map(numerals.is_gap, row.cells)))


def _numbers_the_columns(row: Row) -> bool:
    """Whether this is the header ",0,1,2" that pandas gives to an array."""
    return len(row.cells) > 1 and row.cells == ["", *_counting(len(row.cells) - 1)]


def _counting(count: int) -> list[str]:
    return [str(number) for number in range(count)]


def _cells(body: list[Row]) -> list[list[str]]:
    """Column by column. A short row may lack remarks, but no values: there is no telling which it lacks."""
    filled = [row for row in body if any(row.cells)]
    shortest = min(filled, key=lambda row: len(row.cells))
    for row in filled:
        if any(map(is_value, row.cells[len(shortest.cells) :])):
            raise RecordingError(
                f"line {shortest.line} has {len(shortest.cells)} of the {len(row.cells)} cells of line {row.line}; "
                "correct or remove the odd one"
            )
    width = max(len(row.cells) for row in filled)
    return [[row.cells[index] if index < len(row.cells) else "" for row in body] for index in range(width)]


def _mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not numerals.is_gap(cell)]
    probe = present[:: 1 + len(present) // _PROBED_CELLS]
    return bool(probe) and 2 * sum(map(test, probe)) >= len(probe)


def _usual_mark(cells: list[list[str]], separator: str) -> str | None:
    """The decimal mark for a column, such as one of 1.234 and 5.678, that does not show its own."""
    numeric = [column for column in cells if _mostly(numerals.is_number, column)]
    if marks := {numerals.evident_mark(column[:_PROBED_CELLS]) for column in numeric} - {None}:
        return marks.pop() if len(marks) == 1 else None
    has_commas = any("," in cell for column in numeric for cell in column)
    return None if has_commas or separator == ";" else "."


def _column(name: str, cells: list[str], lines: list[int], usual_mark: str | None, choices: Choices) -> Column:
    kind = "f8"
    try:
        if _mostly(numerals.is_number, cells) or all(map(numerals.is_gap, cells)):
            mark = choices.decimal or numerals.evident_mark(cells) or usual_mark
            return Column(name, numerals.parse(cells, lines, mark))
        if _mostly(dates.is_date, cells):
            kind = "M8[s]"
            return Column(name, dates.parse_dates(cells, lines, choices.date_order))
        if _mostly(dates.is_clock, cells):
            kind = "m8[s]"
            return Column(name, dates.parse_clocks(cells, lines))
    except RecordingError as error:
        return Column(name, np.zeros(len(cells), kind), fault=str(error))
    return Column(name, np.array(cells, object))


def _join_date_and_clock(columns: list[Column]) -> list[Column]:
    """A column of days takes its times of day from the column beside it."""
    for left, right in pairwise(range(len(columns))):
        for day_index, clock_index in ((left, right), (right, left)):
            day, clock = columns[day_index], columns[clock_index]
            if (day.values.dtype.kind, clock.values.dtype.kind) != ("M", "m"):
                continue
            known = day.values[~np.isnat(day.values)]
            if (known == known.astype("M8[D]")).all():
                stamps, fault = day.values + clock.values, day.fault or clock.fault
                joined = {day_index: Column(day.name, stamps, fault), clock_index: Column(clock.name, stamps, fault)}
                return [joined.get(index, column) for index, column in enumerate(columns)]
    return columns
