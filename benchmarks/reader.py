"""The command's file reader beside `pandas.read_csv`, on clean tables.

pandas is told each file's separator and decimal mark, and leaves the dates as text. The reader works out the first two,
and converts the dates.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Case, Contender, Target
from benchmarks.workload import Builder, Workload
from hippo_torch._cli import recordings

# Each kind of file: its time columns, with their formats, and how pandas writes and reads it.
_KINDS: dict[str, tuple[dict[str, str], dict[str, Any]]] = {
    "numbers": ({}, {}),
    "numbers between spaces": ({}, {"sep": " "}),
    "ISO times": ({"time": "%Y-%m-%d %H:%M:%S"}, {}),
    "date, clock, decimal commas": ({"date": "%d.%m.%Y", "time": "%H:%M:%S"}, {"sep": ";", "decimal": ","}),
}


def cases(work: Workload) -> Iterator[Builder]:
    if work.device.type == "cpu":
        for kind in _KINDS:
            yield partial(_case, kind, 1000 if work.quick else 100_000)


def _case(kind: str, length: int) -> Case:
    formats, dialect = _KINDS[kind]
    samples = np.random.default_rng(0).normal(20, 5, (length, 4)).round(2)
    moments = pd.date_range("2024-01-01", periods=length, freq="min")
    columns = {name: moments.strftime(form) for name, form in formats.items()}
    folder = tempfile.TemporaryDirectory()  # removed when the case is dropped

    def path() -> Path:
        return Path(folder.name, "table.csv")

    pd.DataFrame(columns | dict(zip("abcd", samples.T, strict=True))).to_csv(path(), index=False, **dialect)

    def error(recording: recordings.Recording) -> float:
        wrong_times = bool(formats) and not (moments.to_numpy() == recording.stamps).all()
        return np.inf if wrong_times else float(np.abs(recording.samples - samples).max())

    contenders = {
        "reader": Contender(lambda: recordings.read(path()), error, tolerance=0),
        "pandas": Contender(lambda: pd.read_csv(path(), **dialect), None),
    }
    return Case(f"read {length:,} rows of 4 channels: {kind}", contenders, [Target("reader", "pandas", 5)])
