"""One step of a time-invariant memory, with ``moved = (high + low, x) @ matrix``:

    near:  high', low' = two_sum(high, moved + low)
    else:  high', low' = moved, 0

Layout. Tensors come as the addresses of their contiguous memory: `x` (sequences,), `c` (sequences, order), and two
carries. The matrix, (order + 1, order), comes in panels: see `_numba/panels.py`.
"""

import numpy as np
import torch

from hippo_torch._numba.activations import significant
from hippo_torch._numba.jit import kernel
from hippo_torch._numba.kinds import Array, ContiguousFloats1, ContiguousFloats3
from hippo_torch._numba.panels import in_panels, product
from hippo_torch._numba.simd import LANES, moved, pointer, pointer_at, smaller

_GROUP = 4  # sequences that share a product


def panels(matrix: Array) -> Array:
    return in_panels(torch.from_numpy(matrix)).numpy()


def run(addresses: tuple[int, ...], sequences: int, matrix: Array, near: bool) -> None:
    """The `addresses` are those of `x`, the carry before, `c` and the carry after."""
    work = np.empty(2 * _GROUP * matrix.shape[1] + LANES, matrix.dtype)  # a group's inputs, and then its products
    kernel(_step, matrix.dtype)(*addresses, sequences, matrix, work, near)


def _step(
    x_at: int,
    before_at: int,
    c_at: int,
    after_at: int,
    sequences: int,
    matrix: ContiguousFloats3,
    work: ContiguousFloats1,
    near: bool,
) -> None:
    order = matrix.shape[1] - 1
    zero = work.dtype.type(0)
    x = pointer_at(x_at, work)
    inputs = pointer(work, 0)
    products = pointer(work, _GROUP * (order + 1))
    for first in range(0, sequences, _GROUP):
        members = smaller(_GROUP, sequences - first)
        for m in range(members):
            before = moved(pointer_at(before_at, work), (first + m) * 2 * order)
            row = moved(inputs, m * (order + 1))
            for i in range(order):
                row[i] = before[i] + before[order + i]
            row[order] = x[first + m]

        product(products, inputs, matrix, members, order)

        for m in range(members):
            before = moved(pointer_at(before_at, work), (first + m) * 2 * order)
            after = moved(pointer_at(after_at, work), (first + m) * 2 * order)
            c = moved(pointer_at(c_at, work), (first + m) * order)
            row = moved(products, m * order)
            for i in range(order):
                if near:
                    high = before[i]
                    rest = row[i] + before[order + i]
                else:
                    high = zero
                    rest = row[i]
                total = high + rest
                taken = total - high
                c[i] = after[i] = significant(total)  # a fading state would else end up subnormal, and slow
                after[order + i] = significant((high - (total - taken)) + (rest - taken))
