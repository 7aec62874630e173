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


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    lines: list[int] | None = None  # of each row, in a text file
    rate: float | None = None  # samples per second, in a sound file

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"sample {row}"


@dataclass(frozen=True)
class Recording:
    names: list[str]
    samples: NDArray[np.float64]  # (length, channels), with NaN for a gap
    stamps: NDArray[Any] | None = None  # non-decreasing numbers or datetimes
    time_name: str | None = None
    rate: float | None = None
    notes: list[str] = field(default_factory=list)  # whatever was skipped, turned round or assumed

    @property
    def times(self) -> NDArray[Any] | None:
        """The stamps as the layer takes them: int64 or float64."""
        if self.stamps is None:
            return None
        return self.stamps.astype(np.float64 if self.stamps.dtype.kind == "f" else np.int64)
