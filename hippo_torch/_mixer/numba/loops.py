"""What the mixer's kernels share. The loops take pointers, and LLVM vectorizes them."""

from typing import TypeVar

from hippo_torch._mixer.numba.vectors import sigmoid
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import Array, Lanes, Pointer
from hippo_torch._numba.memory import clear as clear
from hippo_torch._numba.memory import copy as copy
from hippo_torch._numba.simd import BLOCK

Entry = TypeVar("Entry")

WIDE = 2 * BLOCK  # the lanes of `load_pair`; with more in a sweep, AVX2 runs out of registers
# Loops over the coefficients are short, and much faster unrolled. So kernels inline a copy of them for this order.
USUAL_ORDER = 8


@inlined
def at(values: Array, row: int, t: int, default: Entry) -> Entry:
    """``values[row, t]``, of an array that has a row for each sequence, one row for all, or none for the `default`."""
    if len(values) == 0:
        return default
    return values[row if len(values) > 1 else 0, t]


@inlined
def silu_and_slope(x: Lanes) -> tuple[Lanes, Lanes]:
    share = sigmoid(x)
    return x * share, share + x * share * (1 - share)


@helper
def add(target: Pointer, source: Pointer, count: int) -> None:
    for i in range(count):
        target[i] += source[i]
