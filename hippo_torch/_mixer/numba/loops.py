"""What the mixer's kernels share. The loops take pointers, and LLVM vectorizes them."""

from typing import Any

from hippo_torch._mixer.numba.vectors import sigmoid
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import (
    Lanes,
    Pointer,
)
from hippo_torch._numba.simd import BLOCK

WIDE = 2 * BLOCK  # the lanes of `load_pair`; with more in a sweep, AVX2 runs out of registers


@inlined
def at(values: Any, row: int, t: int, default: Any) -> Any:
    """An entry of `real`, `opens` or `gaps`, which have one row, a row for each sequence, or none."""
    return values[row if len(values) > 1 else 0, t] if len(values) else default


@inlined
def silu_and_slope(x: Lanes) -> tuple[Lanes, Lanes]:
    share = sigmoid(x)
    return x * share, share + x * share * (1 - share)


@helper
def clear(target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = 0


@helper
def copy(target: Pointer, source: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@helper
def add(target: Pointer, source: Pointer, count: int) -> None:
    for i in range(count):
        target[i] += source[i]


@helper
def add_product(target: Pointer, left: Pointer, right: Pointer, count: int) -> None:
    for i in range(count):
        target[i] += left[i] * right[i]
