"""What the readers hand to each other: a file becomes a `Table`, and a table becomes a `Recording`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


class RecordingError(ValueError):
    """The file cannot be read, or can be read in more than one way."""


@dataclass(frozen=True)
class Choices:
    """What the user said about the file. None leaves a matter to the reader."""

    time: str | None = None  # a column's name or number, or "none"
    columns: list[str] | None = None
    decimal: str | None = None  # "." or ","
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    encoding: str | None = None
    time_axis: int | None = None
    first: int | None = None  # keep only this many samples
    missing: list[str] | None = None  # numbers or words that mark a gap
    by: list[str] | None = None  # the columns that tell the series of a long table apart, or ["none"]
    sort: bool = False  # put the rows in the order of their times


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, datetimes or durations, with NaN or NaT for a gap; or else text.

    A `fault` stops the reading only if the column is used, so `--columns` can step around it.
    """

    name: str
    values: NDArray[Any]
    fault: str | None = None

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"

    @property
    def is_temporal(self) -> bool:
        return self.values.dtype.kind in "Mm"

    def checked(self) -> NDArray[Any]:
        if self.fault:
            raise RecordingError(f"{self.name}: {self.fault}")
        return self.values


def matching(columns: list[Column], key: str) -> list[Column]:
    """By name, in any case if need be; by the name of a whole 2-D array; or by number, from 1."""
    return (
        [column for column in columns if column.name == key]
        or [column for column in columns if column.name.casefold() == key.casefold()]
        or [column for column in columns if column.name.rpartition("[")[0] == key]
        or [column for number, column in enumerate(columns, 1) if str(number) == key]
    )


def find(columns: list[Column], key: str, option: str) -> list[Column]:
    if found := matching(columns, key):
        return found
    known = ", ".join(repr(column.name) for column in columns[:20])
    raise RecordingError(f"{option} {key} is no column's name, nor a number from 1 to {len(columns)}; found {known}")


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    lines: NDArray[np.intp] | None = None  # of each row, in a text file
    rate: float | None = None  # samples per second, in a sound file
    labelled: bool = False  # the first column holds the rows' labels

    def place(self, row: int) -> str:
        return f"sample {row}" if self.lines is None else f"line {self.lines[row]}"


@dataclass(frozen=True)
class Recording:
    names: list[str]
    samples: NDArray[np.float64]  # (length, channels), with NaN for a gap
    stamps: NDArray[Any] | None = None  # non-decreasing numbers or datetimes
    time_name: str | None = None
    rate: float | None = None
    notes: list[str] = field(default_factory=list)  # whatever was skipped, turned round or assumed

    @property
    def counts(self) -> NDArray[np.intp]:
        """How many samples each channel has, apart from its gaps."""
        return (~np.isnan(self.samples)).sum(axis=0)

    @property
    def times(self) -> NDArray[Any] | None:
        """The stamps as the layer takes them: int64 or float64."""
        if self.stamps is None:
            return None
        return self.stamps.astype(np.float64 if self.stamps.dtype.kind == "f" else np.int64)
