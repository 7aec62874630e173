"""The product of a few rows with a matrix, for kernels.

The matrix comes in *panels* of `LANES` columns, as (columns / LANES, depth, LANES), with zeros past its last column.
Several rows read a panel together, and their sums stay in registers.
"""

from typing import TypeAlias

import torch
from torch import Tensor

from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import ContiguousFloats3, Lanes, Pointer
from hippo_torch._numba.simd import LANES, load, moved, pointer, prefetch, smaller, store, zeros_like

ROWS = 8  # that a product takes at a time, in two fours
_AHEAD = 8  # how many rows of a panel are fetched before their use

_FourRows: TypeAlias = tuple[Pointer, Pointer, Pointer, Pointer]
_FourSums: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]


def in_panels(matrix: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(matrix, (0, -matrix.shape[1] % LANES))
    return padded.unflatten(1, (-1, LANES)).transpose(0, 1).contiguous()


@helper
def product(target: Pointer, left: Pointer, panels: ContiguousFloats3, rows: int, columns: int) -> None:
    """``target = left @ matrix``, for `left` (rows, depth) and `target` (rows, columns), with room for `LANES` more."""
    depth = panels.shape[1]
    # The last panel spills into the next row, so it goes first and is then written over.
    for panel in range(len(panels) - 1, -1, -1):
        weights = pointer(panels, panel * depth * LANES)
        sums = moved(target, panel * LANES)
        for row in range(0, rows, ROWS):
            upper_rows = _four_rows(left, depth, row, rows - 1)
            lower_rows = _four_rows(left, depth, row + 4, rows - 1)
            zero = zeros_like(load(weights, 0))
            upper = lower = zero, zero, zero, zero
            for i in range(depth):
                w = load(weights, i * LANES)
                prefetch(weights, (i + _AHEAD) * LANES)
                prefetch(weights, (i + _AHEAD) * LANES + LANES // 2)
                upper = _four_sums(upper, w, upper_rows, i)
                if rows - row > 4:
                    lower = _four_sums(lower, w, lower_rows, i)
            for n in range(smaller(4, rows - row)):
                store(sums, (row + n) * columns, upper[n])
            for n in range(smaller(4, rows - row - 4)):
                store(sums, (row + 4 + n) * columns, lower[n])


@inlined
def _four_rows(left: Pointer, depth: int, row: int, last: int) -> _FourRows:
    """The rows from `row` on. The `last` one stands in for any beyond it."""
    return (
        moved(left, smaller(row, last) * depth),
        moved(left, smaller(row + 1, last) * depth),
        moved(left, smaller(row + 2, last) * depth),
        moved(left, smaller(row + 3, last) * depth),
    )


@inlined
def _four_sums(sums: _FourSums, w: Lanes, x: _FourRows, i: int) -> _FourSums:
    return sums[0] + w * x[0][i], sums[1] + w * x[1][i], sums[2] + w * x[2][i], sums[3] + w * x[3][i]
