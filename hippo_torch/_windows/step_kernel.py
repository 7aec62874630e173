"""One step of a time-invariant memory, with ``moved = (high + low, x) @ matrix``:

    near:  high', low' = two_sum(high, moved + low)
    else:  high', low' = moved, 0

Layout. Tensors come as the addresses of their contiguous memory: `x` (sequences,), `c` (sequences, order), and two
carries. The matrix comes in *panels*, (columns / LANES, order + 1, LANES), which a group of sequences reads together.
"""

import functools
from typing import Any

import numpy as np

from hippo_torch._common.schemes import Array
from hippo_torch._numba.activations import significant
from hippo_torch._numba.jit import compiled
from hippo_torch._numba.simd import LANES, load, moved, pointer, pointer_at, smaller, store, zeros_like

_GROUP = 4


def panels(matrix: Array) -> Array:
    padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % LANES)))
    return np.ascontiguousarray(padded.reshape(len(matrix), -1, LANES).swapaxes(0, 1))


def run(addresses: tuple[int, ...], sequences: int, matrix: Array, near: bool) -> None:
    """The `addresses` are those of `x`, the carry before, `c` and the carry after."""
    work = np.zeros((_GROUP, matrix.shape[1] + LANES), matrix.dtype)
    _kernel(matrix.itemsize)(*addresses, sequences, matrix, work, near)


@functools.cache
def _kernel(itemsize: int) -> Any:
    return compiled(_step, f"void(i8, i8, i8, i8, i8, f{itemsize}[:,:,::1], f{itemsize}[:,::1], b1)")


def _step(x_at: int, before_at: int, c_at: int, after_at: int, count: int, matrix: Any, work: Any, near: bool) -> None:
    order, stride, zero = matrix.shape[1] - 1, work.shape[1], work.dtype.type(0)
    x, sums = pointer_at(x_at, work), pointer(work, order + 1)
    for first in range(0, count, _GROUP):
        members = smaller(_GROUP, count - first)
        for m in range(members):
            before = moved(pointer_at(before_at, work), (first + m) * 2 * order)
            for i in range(order):
                work[m, i] = before[i] + before[order + i]
            work[m, order] = x[first + m]
        for column in range(0, order, LANES):
            panel = pointer(matrix, column * (order + 1))
            s0 = s1 = s2 = s3 = zeros_like(load(panel, 0))
            for i in range(order + 1):
                row = load(panel, i * LANES)
                s0, s1 = s0 + work[0, i] * row, s1 + work[1, i] * row
                s2, s3 = s2 + work[2, i] * row, s3 + work[3, i] * row
            store(sums, 0, s0)
            store(sums, stride, s1)
            store(sums, 2 * stride, s2)
            store(sums, 3 * stride, s3)
            for m in range(members):
                at, product = (first + m) * 2 * order + column, moved(sums, m * stride)
                before, after = moved(pointer_at(before_at, work), at), moved(pointer_at(after_at, work), at)
                c = moved(pointer_at(c_at, work), (first + m) * order + column)
                for i in range(smaller(LANES, order - column)):
                    high, rest = (before[i], product[i] + before[order + i]) if near else (zero, product[i])
                    total = high + rest
                    taken = total - high
                    c[i] = after[i] = significant(total)  # a fading state would else end up subnormal, and slow
                    after[order + i] = significant((high - (total - taken)) + (rest - taken))
