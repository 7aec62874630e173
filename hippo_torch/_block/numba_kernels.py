"""The block's normalization and its adjoint, in place, in one pass over memory where torch would take five.

`c` is (positions, channels * order) and contiguous. Each channel's first coefficient is left alone.
"""

import functools
from typing import Any

import numpy as np
from torch import Tensor

from hippo_torch._numba.jit import compiled, inlined
from hippo_torch._numba.simd import LANES, lane_sum, load, pointer, prefetch, store
from hippo_torch._runtime import threads
from hippo_torch._runtime.transfer import array

_AHEAD = 1024  # numbers


def normalize(c: Tensor, floor: float, scale: Tensor) -> None:
    """Normalize `c`, and fill `scale`."""
    _share(_normalize, "f8", floor, c, scale)


def normalize_adjoint(gradient: Tensor, result: Tensor, scale: Tensor) -> None:
    """Take the `gradient` of the `result` back through `normalize`."""
    _share(_adjoint, "{0}[:,::1]", array(gradient.view(scale.numel(), -1)), result, scale)


def _share(loop: Any, own_type: str, own: Any, c: Tensor, scale: Tensor) -> None:
    """Run a kernel, whose first argument is its `own`, on all positions."""
    signature = f"void({own_type}, " + "{0}[:,::1], {0}[::1], {0}[::1], i8, i8, i8)"
    kernel = compiled(loop, signature.format(f"f{c.itemsize}"))
    rows, scales = array(c.view(scale.numel(), -1)), array(scale.view(-1))
    scaled = np.ones(rows.shape[1], rows.dtype)  # 1 for the `count` coefficients that are, and 0 for the others
    scaled[:: c.shape[-1]] = 0
    count = max(1, len(scaled) - c.shape[-2])
    threads.share(functools.partial(kernel, own, rows, scales, scaled, count), len(rows), 1, rows.size)


def _normalize(floor: float, c: Any, scales: Any, scaled: Any, count: int, first: int, stop: int) -> None:
    size, mask = c.shape[1], pointer(scaled, 0)
    for position in range(first, stop):
        row = pointer(c, position * size)
        scales[position] = 1 / np.sqrt(_dot(row, row, mask, size) / count + floor)
        _combine(row, scales[position], row, c.dtype.type(0), mask, size)


def _adjoint(gradients: Any, c: Any, scales: Any, scaled: Any, count: int, first: int, stop: int) -> None:
    size, mask = c.shape[1], pointer(scaled, 0)
    for position in range(first, stop):
        row, gradient, scale = pointer(c, position * size), pointer(gradients, position * size), scales[position]
        _combine(gradient, scale, row, c.dtype.type(_dot(gradient, row, mask, size) / count) * scale, mask, size)


@inlined
def _combine(target: Any, scale: Any, row: Any, along: Any, mask: Any, size: int) -> None:
    """``target = scale target - along row``, where the `mask` is 1."""
    whole = size - size % LANES
    for at in range(0, whole, LANES):
        m = load(mask, at)
        store(target, at, load(target, at) * (m * scale + (1.0 - m)) - m * along * load(row, at))
        for source in row, target:
            prefetch(source, at + _AHEAD)
            prefetch(source, at + _AHEAD + LANES // 2)
    for at in range(whole, size):
        if mask[at]:
            target[at] = target[at] * scale - along * row[at]


@inlined
def _dot(left: Any, right: Any, mask: Any, size: int) -> float:
    whole, total = size - size % LANES, 0.0
    if whole:
        sums = load(mask, 0) * load(left, 0) * load(right, 0)
        for at in range(LANES, whole, LANES):
            sums = sums + load(mask, at) * load(left, at) * load(right, at)
        total += lane_sum(sums)
    for at in range(whole, size):
        total += mask[at] * left[at] * right[at]
    return total
