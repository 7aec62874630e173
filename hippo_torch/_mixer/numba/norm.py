"""The division of each position by its root mean square, and the adjoint, for the rows ``first <= row < stop``."""

import math

import numpy as np

from hippo_torch._mixer.call import NORM_FLOOR
from hippo_torch._numba.jit import helper
from hippo_torch._numba.kinds import (
    Pointer,
    Reals2,
    Reals3,
)
from hippo_torch._numba.simd import BLOCK, lane_sum, load_block, pointer


def forward(y: Reals3, scales: Reals2, first: int, stop: int) -> None:
    """Scales `y` (batch, length, inner) in place."""
    for row in range(first, stop):
        for t in range(y.shape[1]):
            scales[row, t] = normalize(pointer(y[row, t], 0), y.shape[2])


def adjoint(y: Reals3, scales: Reals2, grad_y: Reals3, grad_unscaled: Reals3, first: int, stop: int) -> None:
    inner = y.shape[2]
    for row in range(first, stop):
        for t in range(y.shape[1]):
            position, given = pointer(y[row, t], 0), pointer(grad_y[row, t], 0)
            target, scale = pointer(grad_unscaled[row, t], 0), scales[row, t]
            along = type(scale)(_dot(position, given, inner) / inner)
            for i in range(inner):
                target[i] = scale * (given[i] - along * position[i])


@helper
def normalize(position: Pointer, inner: int) -> float:
    """Scales one position in place, and returns the scale."""
    scale = type(position[0])(1 / math.sqrt(_sum_of_squares(position, inner) / inner + NORM_FLOOR))
    for i in range(inner):
        position[i] *= scale
    return scale


@helper
def _sum_of_squares(values: Pointer, count: int) -> float:
    total = _dot(values, values, count)
    if total == math.inf:  # float32 holds the values but not their squares, so add those up again in float64
        total = 0.0
        for i in range(count):
            total += np.float64(values[i]) * values[i]
    return total


@helper
def _dot(left: Pointer, right: Pointer, count: int) -> float:
    total, whole = 0.0, count - count % BLOCK
    if whole:
        sums = load_block(left, 0) * load_block(right, 0)
        for i in range(BLOCK, whole, BLOCK):
            sums = sums + load_block(left, i) * load_block(right, i)
        total += lane_sum(sums)
    for i in range(whole, count):
        total += left[i] * right[i]
    return total
