"""Dates, times of day, and the names that time columns go by."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippo_torch._cli.recordings.model import RecordingError
from hippo_torch._cli.recordings.numerals import is_gap

_TIME_NAME = re.compile(
    r"((unix|epoch|elapsed|utc|local)[ _]?)?(time([ _]?stamps?)?|times|date([ _]?time)?|epoch|elapsed|zeit|datum|fecha)"
    r"([ _](s|secs?|seconds|[mun]s|min|h|utc)| ?[(\[/].*)?",
    re.IGNORECASE,
)
_SHORT_TIME_NAME = re.compile(r"(t|ts|secs?|seconds|ms|millis|years?|days?)([ _][mun]?s| ?[(\[/].*)?|Year|Day|Seconds")

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = "|".join(
    [
        r"\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}",
        rf"\d\d?[- /]{_MONTH}[- /]\d{{2,4}}",
        rf"{_MONTH}[- ](?:\d\d?,? )?\d{{4}}",
        r"\d{4}-\d\d",
    ]
)
_CLOCK = re.compile(r"(?P<fields>\d{1,5}:\d\d(?::\d\d)?(?:[.,]\d+)?) ?(?P<half>[ap]m)?", re.IGNORECASE)
_DATE = re.compile(
    rf"(?P<day>{_DAY})(?:(?:T|,? +)(?P<clock>{_CLOCK.pattern}) ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)

# Formats of a day, once its separators are spaces.
_PLAIN_FORMATS = ["%Y %m %d", "%Y %m", "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y"]
_ORDERED_FORMATS = {"dmy": ["%d %m %Y", "%d %m %y"], "mdy": ["%m %d %Y", "%m %d %y"], "ymd": ["%y %m %d"]}
_PACKED_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def names_time(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(name))


def may_name_time(name: str) -> bool:
    """Whether `name` is one such as "t", which other quantities use too."""
    return bool(_SHORT_TIME_NAME.fullmatch(name))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def parse_clocks(cells: Sequence[str], lines: Sequence[int]) -> NDArray[np.timedelta64]:
    """Times of day or durations, such as 06:05:43.2 and 6:05 PM."""
    seconds = [np.nan if is_gap(cell) else _seconds(cell, line) for cell, line in zip(cells, lines, strict=True)]
    return pd.to_timedelta(seconds, unit="s").to_numpy()


def parse_dates(cells: Sequence[str], lines: Sequence[int], order: str | None) -> NDArray[np.datetime64]:
    """Those with a zone are brought to UTC; the others stay as written, whatever this computer's zone."""
    found = {}
    for cell, line in zip(cells, lines, strict=True):
        if match := _DATE.fullmatch(cell):
            found[line] = match
        elif not is_gap(cell):
            raise RecordingError(f"line {line} has {cell!r:.60}, which is not a date; correct or remove it")

    zoned = {bool(match["zone"]): line for line, match in found.items() if match["clock"]}
    if len(zoned) > 1:
        raise RecordingError(f"line {zoned[True]} has a time zone, but line {zoned[False]} has none; give all or none")

    days = _days(pd.Series({line: match["day"] for line, match in found.items()}), order)
    seconds = [_seconds(match["clock"] or "0:00", line) - _offset(match["zone"]) for line, match in found.items()]
    try:
        return (days + pd.to_timedelta(seconds, unit="s")).reindex(lines).to_numpy()
    except (pd.errors.OutOfBoundsDatetime, OverflowError) as error:
        raise RecordingError(f"the dates run from {days.min()} to {days.max()}, which is out of range") from error


def unpack(numbers: NDArray[Any]) -> NDArray[Any]:
    """The dates that `numbers` spell, if all are like 20240131; otherwise the numbers."""
    if numbers.dtype.kind == "f" and (numbers % 1).any():
        return numbers
    digits = [f"{number:.0f}" for number in numbers]
    size = len(digits[0])
    if size not in _PACKED_FORMATS or not all(len(text) == size and "18" <= text[:2] <= "20" for text in digits):
        return numbers
    stamps = pd.to_datetime(digits, format=_PACKED_FORMATS[size], errors="coerce")
    return numbers if stamps.hasnans else stamps.to_numpy()


def _days(written: pd.Series, order: str | None) -> pd.Series:
    """One format must fit the whole column. `written` is indexed by line."""
    example = written.iloc[0]
    if order is None and "." in example:
        order = "dmy"  # nobody puts the month first between dots
    orders = [order] if order else list(_ORDERED_FORMATS)
    formats = _PLAIN_FORMATS + [form for name in orders for form in _ORDERED_FORMATS[name]]

    spaced = written.str.replace(r"[-/., ]+", " ", regex=True)
    codes, distinct = pd.factorize(spaced)
    readings = [pd.to_datetime(distinct, format=form, errors="coerce") for form in formats]
    best = min(readings, key=lambda reading: reading.isna().sum())
    if best.hasnans:
        line = written.index[best[codes].isna()][0]
        raise RecordingError(f"line {line} has {written[line]!r}, which is no date in the column's format; correct it")
    for other in readings:
        if not other.hasnans and (other != best).any():
            row = (other != best)[codes].argmax()
            raise RecordingError(
                f"line {written.index[row]} has {written.iloc[row]!r}, which may be {best[codes[row]]:%d %B %Y} or "
                f"{other[codes[row]]:%d %B %Y}; give --date-order dmy, mdy or ymd"
            )
    return pd.Series(best[codes], written.index)


def _seconds(clock: str, line: int) -> float:
    if match := _CLOCK.fullmatch(clock):
        fields = [float(field) for field in match["fields"].replace(",", ".").split(":")]
        if len(fields) == 2:  # only seconds have a fraction: 05:43.2 lacks the hours, and 05:43 the seconds
            fields = [*fields, 0.0] if match["fields"].replace(":", "").isdigit() else [0.0, *fields]
        hours, minutes, seconds = fields
        if match["half"]:
            hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
        if seconds < 61 and (minutes < 60 or not hours):
            return 3600 * hours + 60 * minutes + seconds
    raise RecordingError(f"line {line} has {clock!r:.60}, which is not a time of day; correct or remove it")


def _offset(zone: str | None) -> int:
    """Seconds ahead of UTC."""
    if zone is None or zone.isalpha():
        return 0
    digits = zone[1:].replace(":", "")
    return (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0)) * (-1 if zone[0] == "-" else 1)
