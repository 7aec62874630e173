"""The Legendre basis at given points, as a plain loop for Numba to compile."""

from typing import Any

import numpy as np

_POINTS_AT_ONCE = 256


def fill(y: Any, c: Any, result: Any) -> None:
    """``result[n, k] = sqrt(2 n + 1) P_n(y[k])``, worked out in float64.

    Given coefficients `c`, add their series to the one row of `result` instead.
    """
    order = len(c) or len(result)
    inverse = np.empty(order + 1)  # of the recurrence's coefficients
    for n in range(1, order + 1):
        inverse[n] = np.sqrt(4.0 * n * n - 1) / n
    older, old = np.empty(_POINTS_AT_ONCE), np.empty(_POINTS_AT_ONCE)
    for start in range(0, len(y), _POINTS_AT_ONCE):
        points = y[start : start + _POINTS_AT_ONCE]
        older[:], old[:] = 0.0, 1.0
        for n in range(order):
            ahead, behind = inverse[n + 1], inverse[n + 1] / inverse[n] if n else 0.0
            if len(c):
                row, weight = result[0, start:], c[n]
                for k in range(len(points)):
                    row[k] += weight * old[k]
                    older[k] = ahead * points[k] * old[k] - behind * older[k]
            else:
                row = result[n, start:]
                for k in range(len(points)):
                    row[k] = old[k]
                    older[k] = ahead * points[k] * old[k] - behind * older[k]
            older, old = old, older
