"""What the mixer's kernels share. The loops take pointers, and LLVM vectorizes them."""

from typing import Any

from hippo_torch._common.jit import helper, inlined


@inlined
def at(values: Any, row: int, t: int, default: Any) -> Any:
    """An entry of `real`, `opens` or `gaps`, which have one row, a row for each sequence, or none."""
    return values[row if len(values) > 1 else 0, t] if len(values) else default


@helper
def clear(target: Any, count: int) -> None:
    for i in range(count):
        target[i] = 0


@helper
def copy(target: Any, source: Any, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@helper
def add(target: Any, source: Any, count: int) -> None:
    for i in range(count):
        target[i] += source[i]


@helper
def add_product(target: Any, left: Any, right: Any, count: int) -> None:
    for i in range(count):
        target[i] += left[i] * right[i]
