"""Numbers as people write them: with either decimal mark, with thousands apart, and with gaps."""

import re
import shlex
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippo_torch._cli.recordings.model import RecordingError

GAP = "nan"
_GAP = re.compile(r"|[-\u2013\u2014?.]+|[-+]?nan|nat|n/?a|<na>|null|none|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_GROUPERS = " '\u2019\u00a0\u2009\u202f"
_OTHER = {".": ",", ",": "."}
_TO_ASCII = str.maketrans("\u2212\uff0d\uff0e", "--.")


def _pattern(mark: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_GROUPERS}]\d{{3}})+"
    point = "[.\uff0e]" if mark == "." else mark
    finite = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+\u2212\uff0d]?(?:{finite}|inf|infinity)", re.IGNORECASE)


_NUMBER = {mark: _pattern(mark) for mark in _OTHER}


def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def as_option(gap: str) -> str:
    """What to type so that `gap` counts as one."""
    return f"--missing {shlex.quote(gap[:60])}"


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
    return None


def parse(cells: Iterable[str], lines: Iterable[int], mark: str | None) -> NDArray[Any]:
    """Whole numbers stay int64, where nanosecond stamps are exact. Without a `mark`, no cell may need one."""
    pattern = _NUMBER[mark or "."]
    to_python = _TO_ASCII | str.maketrans(mark or ".", ".", _OTHER[mark or "."] + _GROUPERS)
    literals = []  # the cells as Python would write them
    for cell, line in zip(cells, lines, strict=True):
        if is_gap(cell):
            literals.append(GAP)
        elif not is_number(cell):
            raise RecordingError(
                f"line {line} has {cell!r:.60}, which is not a number; if it marks a gap, give {as_option(cell)}; "
                "otherwise correct it, or give --columns"
            )
        elif not pattern.fullmatch(cell):
            raise RecordingError(
                f"line {line} has {cell!r}, but the decimal mark is {mark!r}; correct it or give --decimal"
            )
        elif mark is None and ("." in cell or "," in cell):
            raise RecordingError(
                f"line {line} has {cell!r}, which may have decimals or thousands; give --decimal . or --decimal ,"
            )
        else:
            literals.append(cell.translate(to_python))
    try:
        return np.array([int(cell) for cell in literals], np.int64)
    except (ValueError, OverflowError):
        return np.array([float(cell) for cell in literals])
