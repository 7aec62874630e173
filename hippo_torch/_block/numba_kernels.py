"""The block's normalization and its adjoint, in place, in one pass over memory where torch would take five.

`c` is (positions, channels * order) and contiguous. Each channel's first coefficient is left alone.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common.jit import compiled, inlined
from hippo_torch._common.simd import LANES, lane_sum, load, pointer, prefetch, store
from hippo_torch._runtime import threads
from hippo_torch._runtime.transfer import array

_AHEAD = 1024  # numbers


def load_for(dtype: torch.dtype) -> Any:
    real = f"f{dtype.itemsize}"
    return compiled(_run, f"void({real}[:,::1], {real}[:,::1], {real}[::1], {real}[::1], i8, f8, i8, i8)")


def normalize(c: Tensor, floor: float, gradient: Tensor | None, scale: Tensor) -> None:
    """Normalize `c` and fill `scale`; or, given a `gradient`, take that back through it."""
    rows, scales = array(c.view(scale.numel(), -1)), array(scale.view(-1))
    gradients = rows[:0] if gradient is None else array(gradient.view(rows.shape))
    scaled, kernel = np.ones(rows.shape[1], rows.dtype), load_for(c.dtype)
    scaled[:: c.shape[-1]] = 0
    count = max(1, len(scaled) - c.shape[-2])

    def job(first: int, stop: int) -> None:
        kernel(rows, gradients, scales, scaled, count, floor, first, stop)

    threads.share(job, len(rows), 1, rows.size)


def _run(c: Any, gradients: Any, scales: Any, scaled: Any, count: int, floor: float, first: int, stop: int) -> None:
    """`scaled` is 1 for the `count` coefficients that are, and 0 for the others."""
    size, real, mask = c.shape[1], c.dtype.type, pointer(scaled, 0)
    whole, one = size - size % LANES, real(1)
    for position in range(first, stop):
        row = pointer(c, position * size)
        target = pointer(gradients, position * size) if len(gradients) else row
        mean = _dot(target, row, mask, size) / count
        if not len(gradients):
            scales[position] = 1 / np.sqrt(mean + floor)
        scale = scales[position]
        along = real(mean) * scale if len(gradients) else real(0)
        for at in range(0, whole, LANES):
            m = load(mask, at)
            store(target, at, load(target, at) * (m * scale + (one - m)) - m * along * load(row, at))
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
