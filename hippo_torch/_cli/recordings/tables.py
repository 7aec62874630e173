"""From a text file to columns of numbers, dates, times of day or text."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hippo_torch._cli.recordings import bulk, dates, encoding, layout, numerals, rows
from hippo_torch._cli.recordings.layout import Layout
from hippo_torch._cli.recordings.model import Choices, Column, RecordingError, Table
from hippo_torch._cli.recordings.rows import PROBED, Row, Text, is_value, mostly

_HEAD = 500  # lines that are searched for the start of a long table


class _Split(NamedTuple):
    layout: Layout
    cells: list[NDArray[Any]]  # column by column
    lines: NDArray[np.intp]  # of each row
    mark: str | None  # the decimal mark


def read(content: bytes, choices: Choices) -> Table:
    notes: list[str] = []
    text = rows.prepare(encoding.decode(content, choices.encoding, notes), choices)
    found, cells, lines, mark = _split_in_bulk(text, choices) or _split_by_row(text)
    notes += layout.notes(found)
    if len(cells) == 1 and lines[-1] - lines[0] >= len(lines):
        notes.append("Blank lines were skipped; write NaN for a missing sample.")

    names = (found.header.cells if found.header else []) + [""] * len(cells)
    if found.labelled:
        names.insert(0, "")
    columns: list[Column] = []
    for name, column in zip(names, cells, strict=False):
        follows_date = bool(columns) and columns[-1].values.dtype.kind == "M"
        columns.append(_column(name, column, lines, mark, choices, follows_date))
    return Table(columns, notes, lines, labelled=found.labelled)


def _split_by_row(text: Text) -> _Split:
    found = layout.locate(rows.split(text), text.separator)
    cells = _cells(found.body)
    lines = np.array([row.line for row in found.body])
    return _Split(found, cells, lines, _usual_mark(cells, text.separator))


def _split_in_bulk(text: Text, choices: Choices) -> _Split | None:
    """A long file's two ends show its layout. None, unless all the rows between them are like theirs."""
    tail = len(text.lines) - PROBED
    if tail <= _HEAD:
        return None
    try:
        found = layout.locate(rows.split(text, 0, _HEAD) + rows.split(text, tail), text.separator)
        cells = _cells(found.body)
    except RecordingError:
        return None
    first = found.body[0]
    last = found.body[-1]
    if first.line > _HEAD - PROBED or last.line <= tail or len(first.cells) != len(cells):
        return None
    mark = choices.decimal or _usual_mark(cells, text.separator)
    columns = bulk.read(text, first.line, last.line, [_holds_numbers(column) for column in cells], mark)
    if columns is None:
        return None
    return _Split(found, *columns, mark)


def _cells(body: list[Row]) -> list[NDArray[Any]]:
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
    return list(np.array([(row.cells + [""] * width)[:width] for row in body], object).T)


def _holds_numbers(cells: NDArray[Any]) -> bool:
    return mostly(numerals.is_number, cells) or all(map(numerals.is_gap, cells))


def _holds_clocks(name: str, cells: NDArray[Any], follows_date: bool, choices: Choices) -> bool:
    """10.05.03 may be a date or a time of day. The column's name and neighbour decide, or else its other cells."""
    if not mostly(dates.is_clock, cells):
        return False
    if not mostly(dates.is_date, cells) or (follows_date and dates.names_clock(name)):
        return True
    said_to_be_days = dates.names_day(name) or (choices.date_order and not follows_date)
    return not said_to_be_days and mostly(dates.is_clock_only, cells)


def _usual_mark(cells: list[NDArray[Any]], separator: str) -> str | None:
    """The decimal mark for a column, such as one of 1.234 and 5.678, that does not show its own."""
    numeric = [column for column in cells if _holds_numbers(column)]
    if marks := {numerals.evident_mark(column[:PROBED]) for column in numeric} - {None}:
        return marks.pop() if len(marks) == 1 else None
    has_commas = any("," in cell for column in numeric for cell in column)
    return None if has_commas or separator == ";" else "."


def _column(
    name: str, cells: NDArray[Any], lines: NDArray[np.intp], mark: str | None, choices: Choices, follows_date: bool
) -> Column:
    if cells.dtype != object:
        return Column(name, cells)
    kind = "f8"
    try:
        if _holds_numbers(cells):
            return Column(name, numerals.parse(cells, lines, choices.decimal or numerals.evident_mark(cells) or mark))
        if _holds_clocks(name, cells, follows_date, choices):
            kind = "m8[s]"
            return Column(name, dates.parse_clocks(cells, lines))
        if mostly(dates.is_date, cells):
            kind = "M8[s]"
            return Column(name, dates.parse_dates(cells, lines, choices.date_order))
    except RecordingError as error:
        return Column(name, np.zeros(len(cells), kind), fault=str(error))
    return Column(name, cells)
