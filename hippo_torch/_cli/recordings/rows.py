"""From text to rows of cells: find the separator, and split."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import filterfalse, islice
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from hippo_torch._cli.recordings import dates, numerals
from hippo_torch._cli.recordings.model import Choices, RecordingError

_SEPARATORS = "\t;,| "  # a tie goes to the earlier
_ONE_COLUMN = "\x1f"  # a separator that no table holds
PROBED = 200  # rows that stand for a whole table
_PROBED_CELLS = 50
_HASH_VALUE = re.compile(r"#N/A|#[A-Z/0]+[!?]|#{4,}[,;\t]")  # a spreadsheet's cell, though it looks like a comment


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    quoted: int = 0  # how many cells are in quotes, if the first one is


class Text(NamedTuple):
    lines: list[str]
    separator: str
    gaps: frozenset[str]  # the user's own words for a gap


class _Reader(Protocol):
    """What `csv.reader` returns."""

    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> Iterator[list[str]]: ...


def is_value(cell: str) -> bool:
    return numerals.is_number(cell) or dates.is_date(cell) or dates.is_clock(cell)


def is_comment(line: str) -> bool:
    return line.startswith("#") and not _HASH_VALUE.match(line)


def mostly(test: Callable[[str], bool], column: Sequence[str] | NDArray[Any]) -> bool:
    """Whether at least half of the cells that are not gaps pass. Only a few are tried."""
    probe = [cell for cell in column[:: 1 + len(column) // _PROBED_CELLS] if not numerals.is_gap(cell)]
    probe = probe or list(islice(filterfalse(numerals.is_gap, column), _PROBED_CELLS))
    return bool(probe) and 2 * sum(map(test, probe)) >= len(probe)


def prepare(text: str, choices: Choices) -> Text:
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    if "`" in text:
        lines = ["" if line.startswith("```") else line for line in lines]
    if declared := re.fullmatch(r'"?sep=([^"])"?', lines[0]):
        separator = declared[1]
        lines[0] = ""
    else:
        separator = _separator(lines, choices.decimal)
    return Text(lines, separator, frozenset(filterfalse(numerals.is_number, choices.missing or [])))


def split(text: Text, start: int = 0, stop: int | None = None) -> list[Row]:
    """Every row of ``lines[start:stop]`` that is not blank."""
    found = list(_rows(text.lines[start:stop], text.separator, first=start + 1, check_quotes=True))
    for row in found:
        # A name may be spelled like a gap, as the month "MM" is.
        if not text.gaps.isdisjoint(row.cells) and (text.gaps.issuperset(row.cells) or any(map(is_value, row.cells))):
            row.cells[:] = [numerals.GAP if cell in text.gaps else cell for cell in row.cells]
    return found


def cells(lines: list[str], separator: str) -> _Reader:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(lines: list[str], separator: str, first: int = 1, check_quotes: bool = False) -> Iterator[Row]:
    comments = {index for index, line in enumerate(lines) if is_comment(line.lstrip() if separator == " " else line)}
    lines = [_uncommented(line) if index in comments else line for index, line in enumerate(lines)]
    reader = cells(lines, separator)
    start = 0
    try:
        for found in reader:
            if check_quotes and reader.line_num > start + 1:
                _check_quotes(lines[start : reader.line_num], first + start, separator)
            if len(found) > 1 or lines[start].strip():
                quoted = lines[start].count('"') // 2 if lines[start].lstrip().startswith('"') else 0
                yield Row(first + start, [cell.strip() for cell in found], start in comments, quoted)
            start = reader.line_num
    except csv.Error as error:
        raise RecordingError(f"the text is not a table ({error}); look for a quote that is never closed") from error


def _uncommented(comment: str) -> str:
    return comment.lstrip().lstrip("# ").replace('"', "").replace("\u00a0", " ")


def _check_quotes(lines: list[str], first: int, separator: str) -> None:
    """A cell may run over several lines, but a stray quote must not swallow the rows below it."""
    swallows_rows = any(separator in line and is_value(line.split(separator)[0]) for line in lines[1:])
    if swallows_rows or "".join(lines).count('"') % 2:
        raise RecordingError(f"line {first} opens a quote that it does not close; close or remove it")


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator that leaves most digits in numbers and dates. The last lines are probed, as they hold no title.

    Dialect sniffers split "1/31/2024 6:30 PM,1.5" at its spaces, or "1,5   2,5" at its commas, or trip over a title.
    """
    probe = list(islice((line for line in reversed(lines) if line.strip()), PROBED))[::-1]
    scores = {}
    for separator in _SEPARATORS:
        if not any(separator in line for line in probe):
            scores[separator] = 0
            continue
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
    counts = Counter(dates.shapes(cells))
    return sum(count * shape.count("1") for shape, count in counts.items() if is_value(shape))
