"""Tables as R writes them: each row begins with a label, and the header has no cell for it.

A header is also one cell short if a number was split at its comma, or if the last column has no name. To take that
for labels would put each name on the wrong column, so the file must give a sign of them.
"""

import re
from itertools import pairwise

from hippo_torch._cli.recordings import dates, incidental, numerals
from hippo_torch._cli.recordings.rows import Row, is_value, mostly

_PROBED = 50  # the first rows, which are the same whether a file is read in bulk or by row
_MENTIONS_TIME = re.compile("(?<![a-z])(time|date|stamp|zeit|datum)", re.IGNORECASE)

_Columns = list[tuple[str, ...]]


def one_short(above: list[Row], body: list[Row]) -> list[Row]:
    """The rows that have one cell fewer than the data, with or without the data's empty cells at the end."""
    widths = len(_columns(body)), len(body[0].cells)
    return [row for row in above if not row.comment and _width(row) + 1 in widths]


def are_present(header: Row, body: list[Row], separator: str, otherwise_unread: bool) -> bool:
    """Whether the rows begin with labels, given a `header` that is one cell short.

    `otherwise_unread` says that the table has no header unless they do. A weak sign is then enough.
    """
    columns = _columns(body)
    labels = columns[0]
    first = body[0]
    if not all(labels) or len(set(labels)) < len(labels):
        return False
    if _time_lines_up(header, columns, separator):
        return True
    if len(header.cells) >= len(first.cells):  # the empty name stands at the other end
        return False
    if _width(header) >= len(columns):  # the rows may just end in a separator
        return False
    first_names_time = _mentions_time(header.cells[0])
    if first_names_time and _holds_times(labels):
        return False
    if header.quoted and 0 < first.quoted < _width(first):  # R quotes names and labels, and no numbers
        return True
    if not otherwise_unread or separator == " " or _width(header) < 2:  # it may be a title
        return False
    if first_names_time or incidental.names_counter(header.cells[0]) or _may_be_split(columns, separator):
        return False
    return _count_up(labels) or not any(map(is_value, labels))


def _width(row: Row) -> int:
    """The number of cells, without any empty ones at the row's end."""
    return max((number for number, cell in enumerate(row.cells, 1) if cell), default=0)


def _columns(body: list[Row]) -> _Columns:
    """The columns that all of the first rows have."""
    rows = [row for row in body[:_PROBED] if any(row.cells)]
    return list(zip(*(row.cells for row in rows), strict=False))[: max(map(_width, rows), default=0)]


def _time_lines_up(header: Row, columns: _Columns, separator: str) -> bool:
    """Whether the name of the time stands one cell to the left of the times."""
    timed = [index for index, column in enumerate(columns) if _holds_times(column)]
    named = {index for index, name in enumerate(header.cells) if _mentions_time(name)}
    if not timed or named.issuperset(timed):
        return False
    return timed[0] - 1 in named and not _may_be_split(columns[: timed[0]], separator)


def _mentions_time(name: str) -> bool:
    tests = _MENTIONS_TIME.search, dates.names_time, dates.may_name_time, dates.names_clock
    return bool(name) and any(test(name) for test in tests)


def _holds_times(cells: tuple[str, ...]) -> bool:
    return mostly(lambda cell: is_value(cell) and not numerals.is_number(cell), cells)


def _may_be_split(columns: _Columns, separator: str) -> bool:
    """Whether two neighbouring columns may be one, of numbers such as 1,5 or 1,200.25."""
    if separator != ",":
        return False
    joined = ([",".join(cells) for cells in zip(*pair, strict=True)] for pair in pairwise(columns))
    return any(mostly(numerals.is_number, column) for column in joined)


def _count_up(labels: tuple[str, ...]) -> bool:
    if not all(re.fullmatch(r"\d{1,18}", label) for label in labels):
        return False
    return all(int(later) == int(earlier) + 1 for earlier, later in pairwise(labels))
