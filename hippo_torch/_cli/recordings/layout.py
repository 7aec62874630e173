"""Tell the rows of data from the titles, names, units and totals around them."""

import re
from typing import NamedTuple

from hippo_torch._cli.recordings import dates, numerals, row_labels
from hippo_torch._cli.recordings.model import RecordingError
from hippo_torch._cli.recordings.rows import PROBED, Row, is_value, mostly

_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|average|avg|mean|median|min|max|count):?", re.I)
_UNIT = re.compile(
    r"\S*[/%°]\S*|[(\[].*|deg\w*|[kcmnµ]?(m|s|g|V|A|W|Hz|Pa)|hPa|mbar|pp[mb]|sec|yr|hr|UTC|seconds|met(er|re)s"
)
_SIGN_OF_PROSE = re.compile(
    r"[.!?:]$|: |\b(the|of|and|for|from|by|with|is|are|was|were|this|these|we|us|please|see|not)\b", re.IGNORECASE
)
_SENTENCE_CASE = re.compile(r"[A-Z][a-z]+,?( [a-z]+,?)+")


class Layout(NamedTuple):
    header: Row | None
    body: list[Row]
    skipped: list[Row]  # what is neither, apart from comments
    labelled: bool  # each row begins with a label, for which the header has no cell


def locate(everything: list[Row], separator: str) -> Layout:
    body = [row for row in everything if not row.comment]
    while body and _is_footer(body[-1]):
        body.pop()
    if not body:
        raise RecordingError("the file has no rows of numbers; write them bare, without units or brackets")

    latest = body[-min(PROBED, (len(body) + 1) // 2) :]
    width = min(len(row.cells) for row in latest)
    valued = [index for index in range(width) if mostly(is_value, [row.cells[index] for row in latest])]

    def is_data(row: Row) -> bool:
        if len(row.cells) < width or not any(row.cells) or _numbers_the_columns(row):
            return False
        return all(is_value(row.cells[index]) or numerals.is_gap(row.cells[index]) for index in valued)

    start = next((row.line for row in body if is_data(row)), body[-1].line)
    above = [row for row in everything if row.line < start and any(row.cells)]
    widest = max(len(row.cells) for row in body if row.line >= start)
    header = _header(above, widest, max(valued, default=0) + 1, separator)
    labelled_header = _header_without_label(header, above, [row for row in body if row.line >= start], separator)
    header = labelled_header or header

    # A row with a faulty cell is still data, so that the fault is reported.
    for row in reversed(above):
        if row is header or row.comment or not _holds_values(row):
            break
        if header or is_value(row.cells[0]) or len(row.cells) >= width:
            start = row.line
    body = [row for row in body if row.line >= start]
    outside = [row for row in everything if not start <= row.line <= body[-1].line]
    skipped = [row for row in outside if row is not header and any(row.cells) and not row.comment]
    if header is None and separator != " ":
        _refuse_short_header([row for row in skipped if row.line < start], body[0])
    return Layout(header, body, skipped, labelled_header is not None)


def notes(layout: Layout) -> list[str]:
    """What was skipped or assumed."""
    header, body, skipped, labelled = layout
    said = []
    if skipped:
        shown = ", ".join(f"{row.line} ({' '.join(row.cells).strip()[:30]!r})" for row in skipped[:3])
        if len(skipped) > 3:
            shown += f" and {len(skipped) - 3} more"
        said.append(f"Skipped as not data: line {shown}.")
    if header and labelled:
        said.append(f"Line {header.line} is one name short, so the first cell of each row was read as its label.")
    if header and header.comment:
        said.append(f"The names come from the comment on line {header.line}.")
    if not header and len(body[0].cells) > 1 and body[0].cells == _counting(len(body[0].cells)):
        said.append(f"Line {body[0].line} was read as data; remove it if it numbers the columns.")
    return said


def _header(above: list[Row], width: int, least: int, separator: str) -> Row | None:
    """The row of names. It has more words that are not units of measure than a title or any other row above."""

    def names_time(row: Row) -> bool:
        return any(map(dates.names_time, row.cells))

    def is_prose(row: Row) -> bool:
        text = (" " if separator == " " else ", ").join(row.cells)
        if separator == " ":
            return bool(_SIGN_OF_PROSE.search(text) or (_SENTENCE_CASE.fullmatch(text) and not names_time(row)))
        return separator not in "\t;|" and bool(_SIGN_OF_PROSE.search(text)) and not names_time(row)

    def merit(row: Row) -> tuple[bool, bool, int, bool, int]:
        words = sum(cell[:1].isalpha() and not _UNIT.fullmatch(cell) for cell in row.cells)
        return not row.comment, not row.cells[-1].endswith(".") or not is_prose(row), words, names_time(row), row.line

    # A comment is a last resort. It must be no sentence, and either name the time or stand right above the data.
    nearest = [row for row in above if row.comment and any(map(str.isalpha, "".join(row.cells)))][-2:]
    possible = [row for row in above if not row.comment or (not is_prose(row) and (names_time(row) or row in nearest))]
    fitting = [row for row in possible if len(row.cells) >= least and not any(row.cells[width:])]
    if wordy := [row for row in fitting if not any(map(is_value, row.cells))]:
        return max(wordy, key=merit)
    if not fitting:
        return None
    last = fitting[-1]  # such as "time,400,500"
    if any(map(str.isdigit, last.cells[0])) or (last.comment and not names_time(last)):
        return None
    return last


def _header_without_label(usual: Row | None, above: list[Row], body: list[Row], separator: str) -> Row | None:
    """The header, if it names all columns but a first one of labels. It then takes the place of the `usual` one."""
    short = row_labels.one_short(above, body)
    header = _header(short, len(body[0].cells), 1, separator)
    if header is None or (usual and _names(usual) > _names(header)):
        return None
    if not row_labels.are_present(header, body, separator, otherwise_unread=usual is None):
        return None
    return header


def _names(row: Row) -> int:
    return sum(map(bool, row.cells))


def _refuse_short_header(above: list[Row], first: Row) -> None:
    """Fewer names than values is the sign of numbers that were split at their own commas."""
    for row in above:
        names = _names(row)
        if 1 < names < len(first.cells) and not any(map(is_value, row.cells)):
            raise RecordingError(
                f"line {row.line} names {names} columns, but line {first.line} has {len(first.cells)} cells; "
                "name them all, even a first column of labels, and quote any number that holds a comma"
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
