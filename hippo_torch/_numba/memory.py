"""Clearing and copying numbers behind pointers. LLVM vectorizes the loops."""

from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import Pointer


@helper
def clear(target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = 0


@inlined
def copy(target: Pointer, source: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]
