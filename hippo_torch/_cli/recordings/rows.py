"""From text to rows of cells: find the separator, and split."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from hippo_torch._cli.recordings import dates, numerals
from hippo_torch._cli.recordings.model import RecordingError

_SEPARATORS = "\t;,| "  # a tie goes to the earlier
_ONE_COLUMN = "\x1f"  # a separator that no table holds
_PROBED_LINES = 200
_HASH_VALUE = re.compile(r"#N/A|#[A-Z/0]+[!?]|#{4,}[,;\t]")  # a spreadsheet's cell, though it looks like a comment


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


def is_value(cell: str) -> bool:
    return numerals.is_number(cell) or dates.is_date(cell) or dates.is_clock(cell)


def split(text: str, decimal: str | None) -> tuple[list[Row], str]:
    """Every row that is not blank, and the separator."""
    lines = ["" if line.startswith("```") else line for line in re.split(r"\r\n|\r|\n", text)]
    try:
        if declared := re.fullmatch(r'"?sep=([^"])"?', lines[0]):
            lines[0], separator = "", declared[1]
        else:
            separator = _separator(lines, decimal)
        return list(_rows(lines, separator, check_quotes=True)), separator
    except csv.Error as error:
        raise RecordingError(f"the text is not a table ({error}); look for a quote that is never closed") from error


def _rows(lines: list[str], separator: str, check_quotes: bool = False) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    comments = {number for number, line in enumerate(lines) if line.startswith("#") and not _HASH_VALUE.match(line)}
    lines = [line.lstrip("# ").replace('"', "") if number in comments else line for number, line in enumerate(lines)]

    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 0
    for cells in reader:
        if check_quotes and reader.line_num > start + 1:
            _check_quotes(lines[start : reader.line_num], start + 1, separator)
        if len(cells) > 1 or lines[start].strip():
            yield Row(start + 1, [cell.strip() for cell in cells], start in comments)
        start = reader.line_num


def _check_quotes(lines: list[str], first: int, separator: str) -> None:
    """A cell may run over several lines, but a stray quote must not swallow the rows below it."""
    swallows_rows = any(separator in line and is_value(line.split(separator)[0]) for line in lines[1:])
    if swallows_rows or "".join(lines).count('"') % 2:
        raise RecordingError(f"line {first} opens a quote that it does not close; close or remove it")


def _separator(lines: list[str], decimal: str | None) -> str:
    """The one that leaves most digits in cells that make sense. The last lines are probed, as they hold no title."""
    probe = list(islice((line for line in reversed(lines) if line.strip()), _PROBED_LINES))[::-1]
    scores = {}
    for separator in _SEPARATORS:
        rows = [row for row in _rows(probe, separator) if not row.comment]
        cells = [cell for row in rows if len(row.cells) > 1 for cell in row.cells]
        scores[separator] = _digits_in_values(cells)
    best = max(scores, key=scores.__getitem__)

    whole = [row.cells[0] for row in _rows(probe, _ONE_COLUMN) if not row.comment]
    if not scores[best] or _digits_in_values(whole) > 2 * scores[best]:
        return _ONE_COLUMN
    if best == "," and all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in whole if is_value(line)):
        return _comma_or_none(lines, whole, scores[best], decimal)
    return best


def _comma_or_none(lines: list[str], whole: list[str], score: int, decimal: str | None) -> str:
    """Lines such as 8,89 are two columns, or one with a decimal comma."""
    if _digits_in_values(whole) < score:
        return ","
    if decimal:
        return _ONE_COLUMN if decimal == "," else ","
    names: list[str] = []
    for row in _rows(lines, ","):
        if not any(map(is_value, row.cells)):
            names = row.cells
        elif len(names) == 2:
            break
        elif len(row.cells) == 2:
            raise RecordingError(
                f"line {row.line} has {lines[row.line - 1]!r}, which may be one number or two; "
                "give --decimal , for one, or --decimal . for two"
            )
    return ","


def _digits_in_values(cells: list[str]) -> int:
    return sum(character.isdigit() for cell in cells if is_value(cell) for character in cell)
