"""The division of each position by its root mean square, and the adjoint, for the rows ``first <= row < stop``."""

import math
from typing import Any

import numpy as np

from hippo_torch._common.jit import helper
from hippo_torch._common.simd import BLOCK, lane_sum, load_block, pointer
from hippo_torch._mixer.call import NORM_FLOOR


def forward(y: Any, scales: Any, first: int, stop: int) -> None:
    """Scales `y` (batch, length, inner) in place."""
    inner = y.shape[2]
    for row in range(first, stop):
        for t in range(y.shape[1]):
            position = pointer(y[row, t], 0)
            scales[row, t] = 1 / math.sqrt(_sum_of_squares(position, inner) / inner + NORM_FLOOR)
            scale = scales[row, t]
            for i in range(inner):
                position[i] *= scale


def adjoint(y: Any, scales: Any, grad_y: Any, grad_unscaled: Any, first: int, stop: int) -> None:
    inner = y.shape[2]
    for row in range(first, stop):
        for t in range(y.shape[1]):
            position, given = pointer(y[row, t], 0), pointer(grad_y[row, t], 0)
            target, scale = pointer(grad_unscaled[row, t], 0), scales[row, t]
            along = type(scale)(_dot(position, given, inner) / inner)
            for i in range(inner):
                target[i] = scale * (given[i] - along * position[i])


@helper
def _sum_of_squares(values: Any, count: int) -> float:
    total = _dot(values, values, count)
    if total == math.inf:  # float32 holds the values but not their squares, so add those up again in float64
        total = 0.0
        for i in range(count):
            total += np.float64(values[i]) * values[i]
    return total


@helper
def _dot(left: Any, right: Any, count: int) -> float:
    total, whole = 0.0, count - count % BLOCK
    if whole:
        sums = load_block(left, 0) * load_block(right, 0)
        for i in range(BLOCK, whole, BLOCK):
            sums = sums + load_block(left, i) * load_block(right, i)
        total += lane_sum(sums)
    for i in range(whole, count):
        total += left[i] * right[i]
    return total
