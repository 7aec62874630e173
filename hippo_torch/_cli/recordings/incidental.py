"""Columns of numbers that measure nothing: those that number the rows, and those that never change."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippo_torch._cli.recordings import series
from hippo_torch._cli.recordings.model import Column

_COUNTER_NAME = re.compile(
    r"#|no|nr|id|idx|index|seq|obs|unnamed: 0|(row|rec|record|line)([ _.]?(no|nr|id|num|number|names?))?", re.IGNORECASE
)
_TELLING = 10  # with fewer rows, a reading may count up or stand still by chance, so its name must agree


def names_counter(name: str) -> bool:
    return bool(_COUNTER_NAME.fullmatch(name.removesuffix(".")))


def describe(column: Column, groups: list[NDArray[np.intp]], is_index: bool) -> str | None:
    """What `column` does instead of measuring, in the whole table or in each of its `groups` of rows; or None.

    A first column that the header leaves without a name `is_index`.
    """
    if column.fault:
        return None
    whole = _present(column.values)
    if len(whole) < 2:
        return None
    if (is_index or names_counter(column.name)) and _are_distinct_and_whole(whole):
        return "numbers the rows"
    if series.is_named_as_label(column) and _is_constant(whole):
        return "never changes"
    for parts in [whole], [_present(column.values[rows]) for rows in groups]:
        if max(map(len, parts), default=0) < _TELLING:
            continue
        if all(map(_is_constant, parts)):
            return "never changes"
        if all(map(_are_consecutive, parts)):
            return "numbers the rows"
    return None


def _present(values: NDArray[Any]) -> NDArray[Any]:
    return values[~np.isnan(values)]


def _is_constant(values: NDArray[Any]) -> bool:
    return bool((values == values[:1]).all())


def _are_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind != "b" and bool((np.isfinite(values) & (values == values.round())).all())


def _are_distinct_and_whole(values: NDArray[Any]) -> bool:
    return _are_whole(values) and len(np.unique(values)) == len(values)


def _are_consecutive(values: NDArray[Any]) -> bool:
    """In any order, since the rows may have been sorted by something else."""
    return _are_whole(values) and bool((np.diff(np.sort(values)) == 1).all())
