"""Timestamps as people have them: numbers, or the dates and durations of NumPy, pandas and `datetime`.

Dates and durations become nanoseconds, whatever their unit: int64 where that holds them exactly, else float64.
"""

import datetime
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._time.clock import EVEN, Timing
from hippo_torch._time.loops import NOT_A_TIME

# The kinds of times. Saved states hold these words.
NUMBERS = "numbers"
DATES = "dates"
DURATIONS = "durations"

_SECOND = 10**9
_DAY = 86_400 * _SECOND
_YEAR = _DAY * 146_097 // 400  # for durations, the calendar's mean
_NANOSECONDS = {"Y": _YEAR, "M": _YEAR // 12, "W": 7 * _DAY, "D": _DAY, "h": 3600 * _SECOND, "m": 60 * _SECOND}
_DECADES = {"s": 9, "ms": 6, "us": 3, "ns": 0, "generic": 0, "ps": -3, "fs": -6, "as": -9}


def read(name: str, value: object) -> Timing:
    """`times` as the user gave them, in their own shape."""
    if value is None:
        return EVEN
    if isinstance(value, Timing):
        return value
    if not isinstance(value, (Tensor, float, int)):
        temporal = _temporal(value)
        if temporal is not None:
            kind = DATES if temporal.dtype.kind == "M" else DURATIONS
            return Timing(torch.from_numpy(_nanoseconds(temporal)), kind=kind)
    values = checks.as_tensor(name, value)
    if values.is_complex() or values.dtype == torch.bool:
        raise TypeError(f"{name} must be integers, real numbers or dates, but got {values.dtype}")
    return Timing(values, kind=NUMBERS)


def read_one(value: object, batch: tuple[int, ...]) -> Timing | None:
    """The `time` of one sample, as `times` for a length of 1."""
    if value is None:
        return None
    given = read("time", value)
    if given.times is not None and given.times.ndim and given.times.shape != batch:
        raise ValueError(f"time must be a scalar or have shape {batch}, but got {tuple(given.times.shape)}")
    return given.with_tensors([None if tensor is None else tensor.unsqueeze(-1) for tensor in given.tensors()])


def slope_unit(kind: str) -> float:
    """The time that `initial_slope` is a rise over, as a difference of stamps: a second for dates and durations."""
    return _SECOND if kind in (DATES, DURATIONS) else 1


def _temporal(value: object) -> NDArray[Any] | None:
    """`value` as datetime64 or timedelta64, in UTC if it has a zone; None if it is neither."""
    if torch.compiler.is_dynamo_compiling() and _numeric(value):
        return None  # Dynamo cannot trace what follows, and would break its graph for nothing
    if hasattr(value, "to_numpy") and hasattr(value, "dtype") and hasattr(value.dtype, "tz"):
        return value.to_numpy(dtype=value.dtype.base)  # without the dtype, pandas would make an object of each stamp
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = np.array([_scalar(item) for item in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "mM" else None


def _numeric(value: object) -> bool:
    if isinstance(value, (list, tuple)):
        return all(_numeric(item) for item in value[:1])
    return isinstance(value, (int, float, range, np.ndarray))  # Dynamo holds no array of dates


def _scalar(item: object) -> np.datetime64 | np.timedelta64:
    if hasattr(item, "to_numpy"):  # pandas, whose nanoseconds `datetime` would drop
        item = item.to_numpy()
    if isinstance(item, datetime.datetime) and item.utcoffset() is not None:
        item = item.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    if not isinstance(item, (np.datetime64, np.timedelta64)):
        raise TypeError
    return item


def _nanoseconds(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in ("Y", "M"):
        array = array.astype("M8[D]")
    unit, multiple = np.datetime_data(array.dtype)
    scale = multiple * (Fraction(10) ** _DECADES[unit] if unit in _DECADES else Fraction(_NANOSECONDS[unit]))
    missing = np.isnat(array)
    ticks = np.where(missing, 0, array.astype(np.int64))
    if int(np.abs(ticks).max(initial=1)) * scale.numerator < 2**63 and not (ticks % scale.denominator).any():
        return np.where(missing, NOT_A_TIME, ticks // scale.denominator * scale.numerator)
    return np.where(missing, np.nan, ticks * float(scale))
