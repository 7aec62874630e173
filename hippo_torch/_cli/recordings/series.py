"""Long tables, in which each row names the series that it belongs to: time, parameter, value."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippo_torch._cli.recordings import times
from hippo_torch._cli.recordings.model import Column, RecordingError, find

_LABEL_NAME = re.compile(
    r"(param(eter)?|variable|sensor|channel|metric|measure(ment)?|quantity|element|signal|series|station|site|device"
    r"|symbol|ticker|item|field|key|tag|name|id)(?P<code>[ _]?(id|code|name|no\.?|nr\.?|num|number))?",
    re.IGNORECASE,
)
_MOST_CELLS = 200_000_000


def labels(columns: list[Column], keys: list[str] | None, stamps: NDArray[Any] | None) -> list[Column]:
    """The columns that tell the series apart: by their names, or because they explain why the times repeat."""
    if keys == ["none"]:
        return []
    if keys is not None:
        return [column for key in keys for column in find(columns, key, "--by")]
    if named := [column for column in columns if is_named_as_label(column) and may_label(column)]:
        return named
    if stamps is None:
        return []
    allowed = times.MOST_REPEATS * len(stamps)
    for column in columns:
        if not column.is_numeric and len(column.values) == len(stamps) and may_label(column):
            pairs = pd.DataFrame({"time": stamps, "label": column.values})
            if pairs["time"].duplicated().sum() > allowed >= pairs.duplicated().sum():
                return [column]
    return []


def may_label(column: Column) -> bool:
    """Whether it holds several labels, each twice or more on average."""
    return column.values.dtype.kind in "OSUiu" and 2 <= len(pd.unique(column.values)) <= len(column.values) / 2


def is_named_as_label(column: Column) -> bool:
    """A column of numbers called "sensor" holds readings, and one called "sensor_id" does not."""
    match = _LABEL_NAME.fullmatch(column.name)
    return bool(match and (not column.is_numeric or match["code"]))


def split(by: list[Column]) -> dict[str, NDArray[np.intp]]:
    """The rows of each series, in the order of their first appearance."""
    names = [""]
    codes = np.zeros(len(by[0].values), np.intp)
    for column in by:
        own, distinct = pd.factorize(column.checked(), use_na_sentinel=False)
        words = [f"{column.name} {label}" if column.is_numeric else str(label) for label in distinct]
        codes, pairs = pd.factorize(codes * len(words) + own)
        names = [f"{names[pair // len(words)]} {words[pair % len(words)]}" for pair in pairs]
    # Labels that look the same are the same.
    tidy = [" ".join(unicodedata.normalize("NFC", name).split()) or "no label" for name in names]
    merged, distinct = pd.factorize(np.array(tidy, object))
    rows = np.split(np.argsort(merged[codes], kind="stable"), np.bincount(merged[codes]).cumsum()[:-1])
    return dict(zip(distinct, rows, strict=False))


def side_by_side(
    samples: NDArray[np.float64], stamps: NDArray[Any] | None, series: list[NDArray[np.intp]]
) -> tuple[NDArray[np.float64], NDArray[Any] | None]:
    """Each series gets channels of its own, with a gap wherever only others have a sample. No sample is dropped."""
    rows = np.concatenate(series)
    clock = np.zeros(len(samples)) if stamps is None else stamps
    # A series may have several samples at one time. Its n-th shares a row with the n-th of every other series.
    turns = np.concatenate([np.arange(len(own)) - np.searchsorted(clock[own], clock[own]) for own in series])
    moments = np.unique(clock[rows], return_inverse=True)[1]
    _, firsts, places = np.unique(moments * len(rows) + turns, return_index=True, return_inverse=True)

    shape = len(firsts), len(series), samples.shape[1]
    if np.prod(shape) > _MOST_CELLS:
        raise RecordingError(f"the table holds {len(series):,} series, which is too many; pick some with --columns")
    wide = np.full(shape, np.nan)
    wide[places, np.repeat(range(len(series)), [len(own) for own in series])] = samples[rows]
    if stamps is not None:
        stamps = stamps[rows[firsts]]
    return wide.reshape(shape[0], shape[1] * shape[2]), stamps
