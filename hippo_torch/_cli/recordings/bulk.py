"""The rows of a long, regular table, split and converted by pandas.

Whatever pandas might read in another way than `rows` and `numerals` do, or pass over in silence, is left to them.
"""

import csv
import io
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippo_torch._cli.recordings import numerals, rows

_USUAL_GAPS = ["", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-", "?"]
_NO_MARK = "\x1e"  # as the decimal mark, it lets whole numbers through and no others


def read(
    text: rows.Text, first: int, last: int, numeric: list[bool], mark: str | None
) -> tuple[list[NDArray[Any]], NDArray[np.intp]] | None:
    """The columns of lines `first` to `last`, and each row's line; or None. Those that are not `numeric` stay text."""
    lines = text.lines[first - 1 : last]
    numbers = np.arange(first, last + 1)
    body = "\n".join(lines)
    if "#" in body or not all(lines):
        kept = [index for index, line in enumerate(lines) if line and not (line[0] == "#" and rows.is_comment(line))]
        lines = [lines[index] for index in kept]
        numbers = numbers[kept]
        body = "\n".join(lines)
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            engine="c",
            sep=r"\s+" if text.separator == " " else text.separator,
            decimal=mark or _NO_MARK,
            names=range(len(numeric)),
            dtype={index: object for index, is_numeric in enumerate(numeric) if not is_numeric},
            na_values={index: [*_USUAL_GAPS, *text.gaps] for index, is_numeric in enumerate(numeric) if is_numeric},
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_exact_floats(),
        )
    except ValueError:  # such as a row that is too long
        return None

    columns = [frame[index].to_numpy() for index in frame]
    converted = [column.dtype.kind in "if" for column in columns]
    if converted != numeric or len(frame) != len(lines) or _has_short_row(lines, body, text.separator, columns):
        return None
    return [column if column.dtype != object else _cleaned(column, text.gaps) for column in columns], numbers


def _exact_floats() -> dict[str, str]:
    """Before 3.1, pandas drops digits unless told not to."""
    version = tuple(int(part) for part in pd.__version__.split(".")[:2])
    return {"float_precision": "round_trip"} if version < (3, 1) else {}


def _has_short_row(lines: list[str], body: str, separator: str, columns: list[NDArray[Any]]) -> bool:
    """pandas pads a short row with gaps, so only a row that ends in a gap can be one."""
    last = columns[-1]
    ends_in_gap = last == "" if last.dtype == object else np.isnan(last)
    suspects = np.flatnonzero(ends_in_gap)
    if len(suspects) and separator != " " and '"' not in body:
        return body.count(separator) != len(lines) * (len(columns) - 1)
    try:
        return any(len(cells) != len(columns) for cells in rows.cells([lines[row] for row in suspects], separator))
    except csv.Error:
        return True


def _cleaned(column: NDArray[Any], gaps: frozenset[str]) -> NDArray[Any]:
    cells = list(map(str.strip, column.tolist()))
    if gaps:
        cells = [numerals.GAP if cell in gaps else cell for cell in cells]
    return np.array(cells, object)
