"""The systems ``c' = A c + B f`` of the time-invariant memories, over one unit of time. NumPy, float64.

A further measure is one more function in `MEASURES`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hippo_torch._common import legendre
from hippo_torch._common.schemes import Array


class Measure(NamedTuple):
    """``A`` and ``B``, and optionally what gives them a step in O(order).

    That is a tridiagonal `banding` for which ``banding @ (A + outer(B, feedback))`` is tridiagonal too.
    """

    A: Array
    B: Array
    banding: Array | None = None
    feedback: Array | None = None


def _legt(order: int) -> Measure:
    roots = legendre.roots(order)
    signs = (-1.0) ** np.arange(order)
    A = np.outer(-signs * roots, signs * roots)
    np.multiply(-roots[:, None], roots, out=A, where=np.tri(order, dtype=bool))
    n = np.arange(order - 1)
    banding = np.zeros((order, order))  # minus the inverse of A
    banding[n, n + 1] = 0.5 / (roots[:-1] * roots[1:])
    banding[n + 1, n] = -banding[n, n + 1]
    banding[0, 0] += 0.5
    banding[-1, -1] += 0.5 / (2 * order - 1)
    return Measure(A, roots, banding)


def _lmu(order: int) -> Measure:
    """`legt` with coefficient ``n`` scaled by ``(-1)^n sqrt(2 n + 1)``."""
    legt = _legt(order)
    scale = (-1.0) ** np.arange(order) * legendre.roots(order)
    ratios = np.outer(scale, 1 / scale)
    assert legt.banding is not None
    return Measure(np.rint(ratios * legt.A), np.rint(scale * legt.B), ratios * legt.banding)


def _fourier(order: int) -> Measure:
    """Coefficients ``2 k`` and ``2 k + 1`` are the cosine and sine of frequency ``k``."""
    turns = np.zeros(order - 1)
    turns[::2] = 2 * np.pi * np.arange(order // 2)
    ends = np.zeros(order)  # the basis at either end of the window
    ends[::2] = np.sqrt(2)
    ends[0] = 1
    return Measure(np.diag(turns, -1) - np.diag(turns, 1) - 2 * np.outer(ends, ends), 2 * ends, np.eye(order), ends)


def _lagt(order: int) -> Measure:
    return Measure(np.eye(order) / 2 - np.tri(order), np.ones(order), _differences(order))


def _legs(order: int) -> Measure:
    """With no division by the time, which makes it a fading memory."""
    roots = legendre.roots(order)
    return Measure(-legendre.matrix(order), roots, _differences(order) / roots)


def _differences(order: int) -> Array:
    return np.eye(order) - np.eye(order, k=-1)


MEASURES: dict[str, Callable[[int], Measure]] = {
    "legs": _legs,
    "legt": _legt,
    "lmu": _lmu,
    "lagt": _lagt,
    "fourier": _fourier,
}
