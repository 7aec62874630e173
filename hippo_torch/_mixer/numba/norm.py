"""The division of each position by its root mean square, and the adjoint, for ``first <= t < stop``."""

import math

import numpy as np

from hippo_torch._mixer.call import NORM_FLOOR
from hippo_torch._mixer.numba.loops import WIDE
from hippo_torch._numba.jit import helper
from hippo_torch._numba.kinds import Floats1, Floats2, Pointer
from hippo_torch._numba.simd import lane_sum, load_pair, pointer


def forward(y: Floats2, scales: Floats1, first: int, stop: int) -> None:
    """Scales `y` (positions, inner) in place."""
    for t in range(first, stop):
        scales[t] = normalize(pointer(y[t], 0), y.shape[1])


def adjoint(y: Floats2, scales: Floats1, grad_y: Floats2, grad_unscaled: Floats2, first: int, stop: int) -> None:
    inner = y.shape[1]
    for t in range(first, stop):
        position = pointer(y[t], 0)
        given = pointer(grad_y[t], 0)
        target = pointer(grad_unscaled[t], 0)
        scale = scales[t]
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
    total = 0.0
    whole = count - count % WIDE
    if whole:
        sums = load_pair(left, 0) * load_pair(right, 0)
        for i in range(WIDE, whole, WIDE):
            sums = sums + load_pair(left, i) * load_pair(right, i)
        total += lane_sum(sums)
    for i in range(whole, count):
        total += left[i] * right[i]
    return total
