"""The matrices ``A`` and ``B``, the Legendre basis, and functions of ``A``. NumPy, float64."""

from typing import Literal

import numpy as np

from hippo_torch._common.schemes import Array

# All that is not zero of v = (A + I)^-1 B, the state of the line from 0 to 1.
LINE_STATE = (0.5, 0.5 / 3**0.5)


def roots(order: int) -> Array:
    """``B``, with ``B_i = sqrt(2 i - 1)``."""
    return np.sqrt(np.arange(1, 2 * order, 2, dtype=np.float64))


def matrix(order: int) -> Array:
    """``A``: ``B_i B_j`` below the diagonal and ``i`` on it."""
    return np.tril(np.outer(roots(order), roots(order)), -1) + np.diag(np.arange(1.0, order + 1))


def polynomials(count: int, y: Array) -> Array:
    """``P_0(y) ... P_(count-1)(y)`` on a new first axis."""
    return np.moveaxis(np.asarray(np.polynomial.legendre.legvander(y, count - 1), np.float64), -1, 0)


def slopes(values: Array, y: Array) -> Array:
    """Divided differences of `values`, the `polynomials` at `y`, between neighbours on the last axis.

    A recurrence of their own avoids the subtraction, so close or equal points lose nothing.
    """
    result = np.zeros_like(values[..., 1:])
    result[1] = 1.0
    for n in range(1, len(values) - 1):
        result[n + 1] = ((2 * n + 1) * (y[..., 1:] * result[n] + values[n, ..., :-1]) - n * result[n - 1]) / (n + 1)
    return result


def integrate(values: Array) -> Array:
    """Given a linear functional's `values` on ``P_0, P_1, ...``, its values on their integrals from -1."""
    result = np.empty_like(values[1:])
    result[0] = values[1] + values[0]
    np.subtract(values[2:], values[:-2], out=result[1:])
    result[1:] /= np.arange(3.0, 2 * len(result), 2).reshape(-1, *[1] * (values.ndim - 1))
    return result


def function_of_matrix(first_column: Array) -> Array:
    """The whole of ``F = f(A)`` from ``F e_1``: (order, count) to (order, order, count), as ``F.T``.

    Every step matrix, dilation and product of them is such a function. ``F`` commutes with ``A``,
    and ``(A + j) e_(j+1) / B_(j+1) = (A - j) e_j / B_j``, so each column is a contraction of the one
    before it. That takes O(order^2), and stays accurate where diagonalizing ``A`` does not.
    """
    order, count = first_column.shape
    scale = roots(order)
    # Entry (j, i) of F.T / (B B^T), 0-based, follows from its neighbours on the two anti-diagonals
    # before its own. The longer of an anti-diagonal's two axes goes innermost.
    layout: Literal["C", "F"] = "C" if 4 * count >= order else "F"
    result = np.zeros((order * order, count), order=layout)
    top = first_column / scale[:, None]
    result[:order] = top
    older, old, new = (np.zeros((order + 1, count), order=layout) for _ in range(3))
    twice = np.arange(0.0, 2 * order, 2)[:, None]
    for total in range(2 * order - 1):  # total = i + j
        low = max(1, total - order + 1)
        high = total // 2 + 1
        if total < order:
            new[0] = top[total]
        if low < high:
            apart = total - twice[low:high]
            entries = new[low:high]
            np.multiply(old[low - 1 : high - 1], (apart + 1) / (total + 1), out=entries)
            entries += older[low - 1 : high - 1] * ((total - 1) / (total + 1))
            entries -= old[low:high] * ((apart - 1) / (total + 1))
            result[low * (order - 1) + total : high * (order - 1) + total : order - 1] = entries
        spare = older
        older = old
        old = new
        new = spare
    result *= np.outer(scale, scale).reshape(-1, 1)
    return result.reshape(order, order, count)
