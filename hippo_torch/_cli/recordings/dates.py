"""Dates, times of day, and the names that time columns go by."""

import re
from collections.abc import Callable, Iterator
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
_CLOCK_NAME = re.compile(r"|(time|clock|(uhr)?zeit|h?ora|heure|klo|aika|tid)\b.*", re.IGNORECASE)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = "|".join(
    [
        r"\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}",
        rf"\d\d?[- /]{_MONTH}[- /]\d{{2,4}}",
        rf"{_MONTH}[- ](?:\d\d?,? )?\d{{4}}",
        r"\d{4}-\d\d",
    ]
)
_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
_TIME = (
    rf"(?P<first>\d{{1,5}})(?P<colon>[:.])(?P<second>\d\d)(?:(?P=colon)(?P<third>\d\d))?{_FRACTION}\s?(?P<half>[ap]m)?"
)
_ZONE = r"(?P<zone>Z|UTC|GMT|(?P<sign>[-+])(?P<ahead>\d\d)(?::?(?P<minutes_ahead>\d\d))?)"
_CLOCK = re.compile(rf"(?=\d+:|\d\d?\.\d\d\.\d\d\b){_TIME}", re.IGNORECASE)  # 18.30 alone is a number
_DATE = re.compile(rf"(?P<day>{_DAY})(?:(?:T|,? +){_TIME} ?{_ZONE}?)?", re.IGNORECASE)
_DOTTED_DAY = re.compile(r"(?!00)\d+\.(0[1-9]|1[0-2])\.\d\d|(2[5-9]|[3-9]\d|\d{3,})\..*")
_TO_SHAPE = str.maketrans("0123456789", "1111111111")

# Formats of a day, once its separators are spaces: those that can be read in one way only, and those of each order.
_EVIDENT_FORMATS = ["%Y %m %d", "%Y %m", "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y"]
_ORDERED_FORMATS = {"dmy": ["%d %m %Y", "%d %m %y"], "mdy": ["%m %d %Y", "%m %d %y"], "ymd": ["%y %m %d"]}


def names_time(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(name))


def may_name_time(name: str) -> bool:
    """Whether `name` is one such as "t", which other quantities use too."""
    return bool(_SHORT_TIME_NAME.fullmatch(name))


def names_clock(name: str) -> bool:
    """A column without a name may hold times of day too."""
    return bool(_CLOCK_NAME.fullmatch(name))


def names_day(name: str) -> bool:
    return bool(re.match("dat[eau]|day|fecha", name, re.IGNORECASE))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def is_clock_only(cell: str) -> bool:
    """Whether it is a time of day that cannot be a date, as 18.00.00 cannot."""
    return is_clock(cell) and not _DOTTED_DAY.fullmatch(cell)


def shapes(cells: list[str]) -> list[str]:
    """The cells with every digit made 1. A column has few shapes, so a pattern need not be tried on every cell."""
    return "\0".join(cells).translate(_TO_SHAPE).split("\0") if cells else []


def parse_clocks(cells: NDArray[Any], lines: NDArray[np.intp]) -> NDArray[np.timedelta64]:
    """Times of day or durations, such as 06:05:43.2, 06.05.43 and 6:05 PM."""
    clocks = np.full(len(cells), "NaT", "m8[ns]")
    for rows, match, characters in _alike(cells, lines, _CLOCK, "a time of day"):
        clocks[rows] = _time_of_day(match, characters, lines[rows])
    return _coarsest(clocks)


def parse_dates(cells: NDArray[Any], lines: NDArray[np.intp], order: str | None) -> NDArray[np.datetime64]:
    """Those with a zone are brought to UTC; the others stay as written, whatever this computer's zone."""
    clocks = np.zeros(len(cells), "m8[ns]")
    written = np.full(len(cells), -1)
    spellings: dict[str, int] = {}  # each way that a day is written, and its number in `written`
    zoned = {}
    for rows, match, characters in _alike(cells, lines, _DATE, "a date"):
        day = characters[:, : match.end("day")]
        texts = np.ascontiguousarray(day).view(f"S{day.shape[1]}")[:, 0]
        starts = np.flatnonzero(np.r_[True, texts[1:] != texts[:-1]])
        numbers = [spellings.setdefault(text.decode(), len(spellings)) for text in texts[starts].tolist()]
        written[rows] = np.repeat(numbers, np.diff(starts, append=len(rows)))
        if match["first"]:
            clocks[rows] = _time_of_day(match, characters, lines[rows]) - _offset(match, characters)
            zoned[bool(match["zone"])] = lines[rows[0]]
    if len(zoned) > 1:
        raise RecordingError(f"line {zoned[True]} has a time zone, but line {zoned[False]} has none; give all or none")

    days = _days(list(spellings), order, lambda number: lines[(written == number).argmax()])
    return _add(np.append(days, np.datetime64("NaT", "D"))[written], _coarsest(clocks))


def join(parts: list[NDArray[Any]]) -> NDArray[np.datetime64]:
    """Dates, or years, months and days; then times of day, or hours, minutes and seconds. NaT where they make none."""
    kinds = "".join("n" if part.dtype.kind in "biuf" else part.dtype.kind for part in parts)
    if not re.fullmatch("(M|nnn)(m|n{0,3})|nn", kinds):
        raise RecordingError("--time must list a date, or a year, month and day, and then the time of day or its parts")
    if kinds[0] == "M":
        stamps = parts[0]
        time_of_day = parts[1:]
    else:
        stamps = _calendar_days(*parts[:3])
        time_of_day = parts[3:]
    for part, (seconds, limit) in zip(time_of_day, [(3600, 25), (60, 60), (1, 61)], strict=False):
        if part.dtype.kind != "m":
            part = np.where((part >= 0) & (part < limit), np.round(1e6 * seconds * part), np.nan).astype("m8[us]")
        stamps = _add(stamps, part)
    return stamps


def unpack(numbers: NDArray[Any]) -> NDArray[Any]:
    """The dates that `numbers` spell, if all are like 202401, 20240131 or 20240131183000; otherwise the numbers."""
    known = np.isfinite(numbers)
    whole = numbers[known]
    if not len(whole):
        return numbers
    for pairs in 1, 2, 4, 5:  # of digits, after the year
        one_year = 100**pairs
        in_range = 1800 * one_year <= whole.min() and whole.max() < 2100 * one_year
        if in_range and not (whole % 1).any():
            digits = np.where(known, numbers, 0).astype(np.int64)
            after_year = [digits // 100**place % 100 for place in reversed(range(pairs))]
            stamps = join([digits // one_year, *after_year])
            return numbers if np.isnat(stamps[known]).any() else stamps
    return numbers


def _coarsest(clocks: NDArray[Any]) -> NDArray[Any]:
    """In microseconds if that loses nothing, since nanoseconds cover only the years 1678 to 2261."""
    coarse = clocks.astype("m8[us]")
    return coarse if np.array_equal(coarse, clocks, equal_nan=True) else clocks


def _add(days: NDArray[Any], clocks: NDArray[Any]) -> NDArray[np.datetime64]:
    if clocks.dtype == "m8[ns]" and ((days < np.datetime64("1678")) | (days >= np.datetime64("2262"))).any():
        raise RecordingError("times in nanoseconds must lie between 1678 and 2261; round them to microseconds")
    return days + clocks


def _calendar_days(year: NDArray[Any], month: NDArray[Any], day: NDArray[Any] | int = 1) -> NDArray[np.datetime64]:
    valid = np.isin(year, range(10_000)) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
    year, month, day = (np.where(valid, part, 1).astype(np.int64) for part in (year, month, day))
    if year.max() < 100:
        year += np.where(year < 69, 2000, 1900)  # as strptime reads two digits
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    return np.where(valid & (days.astype("M8[M]") == months), days, np.datetime64("NaT", "D"))


def _alike(
    cells: NDArray[Any], lines: NDArray[np.intp], pattern: re.Pattern[str], kind: str
) -> Iterator[tuple[NDArray[np.intp], re.Match[str], NDArray[np.uint8]]]:
    """For each shape but a gap's: its rows, where `pattern` finds its fields, and its characters, (rows, width)."""
    codes, distinct = pd.factorize(np.array(shapes(cells.tolist()), object))
    for code, shape in enumerate(distinct):
        rows = np.flatnonzero(codes == code)
        if (match := pattern.fullmatch(shape)) and all(letter.isascii() or letter.isspace() for letter in shape):
            text = "".join(cells[rows].tolist()).encode("ascii", "replace")
            yield rows, match, np.frombuffer(text, np.uint8).reshape(len(rows), -1)
        elif not is_gap(shape):
            line = lines[rows[0]]
            cell = cells[rows[0]]
            raise RecordingError(f"line {line} has {cell!r:.60}, which is not {kind}; correct or remove it")


def _field(match: re.Match[str], characters: NDArray[np.uint8], name: str) -> NDArray[np.int64]:
    """The number that a group of digits spells, up to the ninth; 0 where the shape has no such group."""
    number = np.zeros(len(characters), np.int64)
    for place in range(*match.span(name))[:9]:
        number = 10 * number + (characters[:, place] - ord("0"))
    return number


def _time_of_day(match: re.Match[str], characters: NDArray[np.uint8], lines: NDArray[np.intp]) -> NDArray[Any]:
    hours, minutes, seconds = (_field(match, characters, name) for name in ("first", "second", "third"))
    if match["fraction"] and not match["third"]:  # only seconds have a fraction, so 05:43.2 lacks the hours
        seconds = minutes
        minutes = hours
        hours = np.zeros_like(hours)
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
    if (wrong := (seconds > 60) | ((minutes > 59) & (hours > 0))).any():
        row = wrong.argmax()
        clock = characters[row, match.start("first") :].tobytes().decode()
        raise RecordingError(f"line {lines[row]} has {clock!r}, which is not a time of day; correct or remove it")
    nanoseconds = _field(match, characters, "fraction") * 10 ** max(0, 9 - len(match["fraction"] or ""))
    return ((3600 * hours + 60 * minutes + seconds) * 10**9 + nanoseconds).astype("m8[ns]")


def _offset(match: re.Match[str], characters: NDArray[np.uint8]) -> NDArray[Any]:
    """How far the zone is ahead of UTC."""
    minutes = 60 * _field(match, characters, "ahead") + _field(match, characters, "minutes_ahead")
    return (-minutes if match["sign"] == "-" else minutes).astype("m8[m]")


def _days(written: list[str], order: str | None, line_of: Callable[[int], int]) -> NDArray[np.datetime64]:
    """The days that `written` spells. One format must fit them all."""
    if order is None and "." in written[0]:
        order = "dmy"  # nobody puts the month first between dots
    orders = [order] if order else list(_ORDERED_FORMATS)
    formats = _EVIDENT_FORMATS + [form for name in orders for form in _ORDERED_FORMATS[name]]
    spaced = re.sub(r"[-/., ]+", " ", "\n".join(written)).split("\n")
    # A format that fails is slow, so each must first fit one of three days.
    probe = [spaced[0], spaced[len(spaced) // 2], spaced[-1]]
    likely = [form for form in formats if pd.to_datetime(probe, format=form, errors="coerce").notna().any()]
    readings = [pd.to_datetime(spaced, format=form, errors="coerce") for form in likely or formats[:1]]
    best = min(readings, key=lambda reading: reading.isna().sum())
    if best.hasnans:
        day = int(best.isna().argmax())
        raise RecordingError(
            f"line {line_of(day)} has {written[day]!r}, which is no date in the column's format; correct it"
        )
    for other in readings:
        if not other.hasnans and (other != best).any():
            day = int((other != best).argmax())
            raise RecordingError(
                f"line {line_of(day)} has {written[day]!r}, which may be {best[day]:%d %B %Y} or "
                f"{other[day]:%d %B %Y}; give --date-order dmy, mdy or ymd"
            )
    return best.to_numpy().astype("M8[D]")
