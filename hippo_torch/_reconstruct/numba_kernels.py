"""The Legendre basis ``b[n] = sqrt(2 n + 1) P_n`` at points `y`, in float64, as plain loops for Numba to compile.

    b[n + 1] = rise[n] y b[n] - fall[n] b[n - 1]

`older` and `old` are room for the two latest rows, at the points that are taken at once.
"""

import functools
from typing import Any

import numpy as np

_POINTS_AT_ONCE = 256


def workspace(order: int) -> tuple[Any, ...]:
    """`rise`, `fall`, `older` and `old`."""
    return *_recurrence(order), np.empty(_POINTS_AT_ONCE), np.empty(_POINTS_AT_ONCE)


@functools.lru_cache(16)
def _recurrence(order: int) -> tuple[Any, Any]:
    n = np.arange(1.0, order + 1)
    rise = np.sqrt(4 * n * n - 1) / n
    return rise, np.append(0.0, rise[1:] / rise[:-1])


def fill_basis(y: Any, rise: Any, fall: Any, older: Any, old: Any, basis: Any) -> None:
    """``basis[n, k] = b[n](y[k])``."""
    for start in range(0, len(y), _POINTS_AT_ONCE):
        points = y[start : start + _POINTS_AT_ONCE]
        older[:], old[:] = 0.0, 1.0
        for n in range(len(rise)):
            row, ahead, behind = basis[n, start:], rise[n], fall[n]
            for k in range(len(points)):
                row[k] = old[k]
                older[k] = ahead * points[k] * old[k] - behind * older[k]
            older, old = old, older


def add_series(y: Any, rise: Any, fall: Any, older: Any, old: Any, c: Any, values: Any) -> None:
    """``values[k] += sum of c[n] b[n](y[k])``."""
    for start in range(0, len(y), _POINTS_AT_ONCE):
        points, sums = y[start : start + _POINTS_AT_ONCE], values[start:]
        older[:], old[:] = 0.0, 1.0
        for n in range(len(rise)):
            weight, ahead, behind = c[n], rise[n], fall[n]
            for k in range(len(points)):
                sums[k] += weight * old[k]
                older[k] = ahead * points[k] * old[k] - behind * older[k]
            older, old = old, older
