"""The block's normalization and its adjoint, in place, in one pass over memory where torch would take five.

`c` is (positions, channels * order) and contiguous. Each channel's first coefficient is left alone.
"""

import functools
from collections.abc import Callable

import numpy as np
from torch import Tensor

from hippo_torch._numba.jit import inlined, kernel
from hippo_torch._numba.kinds import Array, ContiguousFloats1, ContiguousFloats2, Pointer
from hippo_torch._numba.simd import LANES, lane_sum, load, pointer, prefetch, store
from hippo_torch._runtime import threads
from hippo_torch._runtime.transfer import array

_AHEAD = 1024  # how many numbers are fetched before their use


def normalize(c: Tensor, floor: float, scale: Tensor) -> None:
    """Normalize `c`, and fill `scale`."""
    _share(_normalize, floor, c, scale)


def normalize_adjoint(gradient: Tensor, result: Tensor, scale: Tensor) -> None:
    """Take the `gradient` of the `result` back through `normalize`."""
    _share(_adjoint, array(gradient.view(scale.numel(), -1)), result, scale)


def _share(loop: Callable[..., None], first_argument: float | Array, c: Tensor, scale: Tensor) -> None:
    """Run one of the two kernels on all positions. They differ only in their `first_argument`."""
    rows = array(c.view(scale.numel(), -1))
    scales = array(scale.view(-1))
    scaled = np.ones(rows.shape[1], rows.dtype)  # 1 for the `count` coefficients that are scaled, and 0 for the others
    scaled[:: c.shape[-1]] = 0
    count = max(1, len(scaled) - c.shape[-2])
    job = functools.partial(kernel(loop, rows.dtype), first_argument, rows, scales, scaled, count)
    threads.share(job, len(rows), 1, rows.size)


def _normalize(
    floor: float,
    c: ContiguousFloats2,
    scales: ContiguousFloats1,
    scaled: ContiguousFloats1,
    count: int,
    first: int,
    stop: int,
) -> None:
    size = c.shape[1]
    mask = pointer(scaled, 0)
    for position in range(first, stop):
        row = pointer(c, position * size)
        mean_square = _dot(row, row, mask, size) / count
        scales[position] = 1 / np.sqrt(mean_square + floor)
        _combine(row, scales[position], row, c.dtype.type(0), mask, size)


def _adjoint(
    gradients: ContiguousFloats2,
    c: ContiguousFloats2,
    scales: ContiguousFloats1,
    scaled: ContiguousFloats1,
    count: int,
    first: int,
    stop: int,
) -> None:
    size = c.shape[1]
    mask = pointer(scaled, 0)
    for position in range(first, stop):
        row = pointer(c, position * size)
        gradient = pointer(gradients, position * size)
        scale = scales[position]
        mean_product = c.dtype.type(_dot(gradient, row, mask, size) / count)
        _combine(gradient, scale, row, mean_product * scale, mask, size)


@inlined
def _combine(target: Pointer, scale: float, row: Pointer, along: float, mask: Pointer, size: int) -> None:
    """``target = scale target - along row``, where the `mask` is 1."""
    whole = size - size % LANES
    for at in range(0, whole, LANES):
        m = load(mask, at)
        factor = m * scale + (1.0 - m)
        store(target, at, load(target, at) * factor - m * along * load(row, at))
        for source in row, target:
            prefetch(source, at + _AHEAD)
            prefetch(source, at + _AHEAD + LANES // 2)
    for at in range(whole, size):
        if mask[at]:
            target[at] = target[at] * scale - along * row[at]


@inlined
def _dot(left: Pointer, right: Pointer, mask: Pointer, size: int) -> float:
    whole = size - size % LANES
    total = 0.0
    if whole:
        sums = load(mask, 0) * load(left, 0) * load(right, 0)
        for at in range(LANES, whole, LANES):
            sums = sums + load(mask, at) * load(left, at) * load(right, at)
        total += lane_sum(sums)
    for at in range(whole, size):
        total += mask[at] * left[at] * right[at]
    return total
