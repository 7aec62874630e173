"""The block's normalization and its adjoint, in place, in one pass over memory where torch would take five.

`c` is (positions, channels * order) and contiguous. Each channel's first coefficient is left alone.
"""

from typing import Any

import numpy as np
from torch import Tensor

from hippo_torch._backends.numba import launch
from hippo_torch._backends.numba.jit import compiled, inlined
from hippo_torch._backends.numba.simd import LANES, lane_sum, load, pointer
from hippo_torch._runtime.transfer import array


def normalize(c: Tensor, floor: float, gradient: Tensor | None, scale: Tensor) -> None:
    """See `Backend`."""
    rows, scales = array(c.view(scale.numel(), -1)), array(scale.view(-1))
    gradients = rows[:0] if gradient is None else array(gradient.view(rows.shape))
    real, (channels, order) = f"f{rows.itemsize}", c.shape[-2:]
    kernel = compiled(_run, f"void({real}[:,::1], {real}[:,::1], {real}[::1], {real}[::1], i8, f8, i8, i8)")

    def job(first: int, stop: int) -> None:
        kernel(rows, gradients, scales, np.empty(channels, rows.dtype), order, floor, first, stop)

    launch.share(job, len(rows), 1, rows.size)


def _run(c: Any, gradients: Any, scales: Any, kept: Any, order: int, floor: float, first: int, stop: int) -> None:
    size, real = c.shape[1], c.dtype.type
    scaled = max(1, size - len(kept))
    for position in range(first, stop):
        row = pointer(c, position * size)
        target = pointer(gradients, position * size) if len(gradients) else row
        for channel in range(len(kept)):
            kept[channel], row[channel * order] = target[channel * order], 0
        mean = _dot(target, row, size) / scaled
        if len(gradients):
            scale, along = scales[position], real(mean)
            for i in range(size):
                target[i] = (target[i] - along * row[i]) * scale
        else:
            scales[position] = scale = real(1 / np.sqrt(mean + floor))
            for i in range(size):
                row[i] *= scale
        for channel in range(len(kept)):
            target[channel * order] = kept[channel]


@inlined
def _dot(left: Any, right: Any, size: int) -> float:
    whole, total = size - size % LANES, 0.0
    if whole:
        sums = load(left, 0) * load(right, 0)
        for at in range(LANES, whole, LANES):
            sums = sums + load(left, at) * load(right, at)
        total += lane_sum(sums)
    for at in range(whole, size):
        total += left[at] * right[at]
    return total
