"""The checks on a clock that depend on its numbers, and what they tell the user. Only the host can make them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._runtime import transfer
from hippo_torch._runtime.notices import warn
from hippo_torch._time import loops

_FOR_OTHER_VALUES = {
    "mask": "for packed documents pass reset, true where each starts; for an additive mask pass mask == 0",
    "reset": "from document ids, pass ids != ids.roll(1, time_axis)",
}
_FOR_COARSE_TIMES = "make them in float64 or int64, or count them from the first"
_FOR_HALF_TIMES = (
    "mixed precision casts floating-point inputs, so make them int64, or give FSDP's policy cast_forward_inputs=False"
)


def warn_of_half_precision(times: Tensor) -> None:
    """For times whose values cannot be read."""
    if times.dtype in (torch.float16, torch.bfloat16) and not torch.compiler.is_compiling():
        warn(f"times in {times.dtype} hold only two or three digits; {_FOR_HALF_TIMES}")


def flags(name: str, tensor: Tensor | None) -> NDArray[np.bool_] | None:
    """A host tensor (rows, length) of zeros and ones, as booleans."""
    if tensor is None:
        return None
    values = transfer.array(tensor.float() if tensor.dtype == torch.bfloat16 else tensor)
    if values.dtype == bool:
        return values
    other = (values != 0) & (values != 1)
    if other.any():
        row, step = np.argwhere(other)[0]
        raise ValueError(
            f"{name} must hold only 0 and 1, but has {values[row, step]} in row {row}, at sample {step}; "
            + _FOR_OTHER_VALUES[name]
        )
    return values == 1


def within(lengths: NDArray[np.int64], length: int) -> NDArray[np.bool_]:
    """The mask that `lengths` stand for."""
    outside = (lengths < 0) | (lengths > length)
    if outside.any():
        row = outside.argmax()
        raise ValueError(
            f"lengths must lie between 0 and the length of x, {length}, but lengths[{row}] = {lengths[row]}"
        )
    return np.arange(length) < lengths[:, None]


def check_mixable(stamps: Sequence[Tensor]) -> None:
    """Refuse integer stamps that would be rounded on meeting floating-point ones."""
    integers = [tensor for tensor in stamps if not tensor.is_floating_point()]
    if len(integers) < len(stamps) and any((tensor.double().long() != tensor).any() for tensor in integers):
        raise ValueError(
            "this stream mixes floating-point times with integers too large for float64 to hold exactly; "
            "give all its times one dtype"
        )


def report(
    found: NDArray[np.int64],
    times: NDArray[Any],
    span: NDArray[Any],
    dtype: torch.dtype,
    where: str,
    rows_for_each: int,
    dated: bool,
) -> None:
    """Raise or warn for what `loops.advance` has found. Each row of the user's times is `rows_for_each` here."""
    places = {finding: (row, step) for finding, (row, step) in enumerate(found.tolist()) if row >= 0}
    names = {
        finding: "times" + where.format(row=row // rows_for_each, step=step) for finding, (row, step) in places.items()
    }
    unit = " ns" if dated else ""
    if loops.NOT_FINITE in places:
        value = "NaT" if dated else times[places[loops.NOT_FINITE]]
        raise ValueError(
            f"times must be finite, but {names[loops.NOT_FINITE]} = {value}; mask out samples that have no time"
        )
    if loops.DECREASING in places:
        row, step = places[loops.DECREASING]
        raise ValueError(
            f"times must not decrease, but {names[loops.DECREASING]} = {times[row, step]}{unit} follows "
            f"{span[row, 1]}{unit}; sort each sequence by time"
        )
    # The warnings quote no values, so that Python shows each once.
    if loops.COARSE in places:
        warn(
            f"times in {dtype} are too coarse for their spacing up to {names[loops.COARSE]}, so samples share stamps "
            f"and are lost; {_FOR_HALF_TIMES if dtype.itemsize == 2 else _FOR_COARSE_TIMES}"
        )
    if loops.LONG_STEP in places:
        warn(
            f"a long step ends at {names[loops.LONG_STEP]}, after which this method may be far from the exact "
            "projection; use method='foh', which is exact at any spacing"
        )
