"""The Legendre basis ``b[n] = sqrt(2 n + 1) P_n`` at points `y`, in float64, as loops for Numba to compile.

    b[n + 1] = rise[n] y b[n] - fall[n] b[n - 1]

`older` and `old` are room for the two latest rows, at the points that are taken at once.
"""

import functools

import numpy as np

from hippo_torch._numba.kinds import Array, ContiguousDoubles1, ContiguousFloats2

_POINTS_AT_ONCE = 256


def workspace(order: int) -> tuple[Array, ...]:
    """`rise`, `fall`, `older` and `old`."""
    return *_recurrence(order), np.empty(_POINTS_AT_ONCE), np.empty(_POINTS_AT_ONCE)


@functools.lru_cache(16)
def _recurrence(order: int) -> tuple[Array, Array]:
    n = np.arange(1.0, order + 1)
    rise = np.sqrt(4 * n * n - 1) / n
    return rise, np.append(0.0, rise[1:] / rise[:-1])


def fill_basis(
    y: ContiguousDoubles1,
    rise: ContiguousDoubles1,
    fall: ContiguousDoubles1,
    older: ContiguousDoubles1,
    old: ContiguousDoubles1,
    basis: ContiguousFloats2,
) -> None:
    """``basis[n, k] = b[n](y[k])``."""
    for start in range(0, len(y), _POINTS_AT_ONCE):
        points = y[start : start + _POINTS_AT_ONCE]
        older[:] = 0.0
        old[:] = 1.0
        for n in range(len(rise)):
            row = basis[n, start:]
            ahead = rise[n]
            behind = fall[n]
            for k in range(len(points)):
                row[k] = old[k]
                older[k] = ahead * points[k] * old[k] - behind * older[k]
            older, old = old, older


def add_series(
    y: ContiguousDoubles1,
    rise: ContiguousDoubles1,
    fall: ContiguousDoubles1,
    older: ContiguousDoubles1,
    old: ContiguousDoubles1,
    c: ContiguousDoubles1,
    values: ContiguousDoubles1,
) -> None:
    """``values[k] += sum of c[n] b[n](y[k])``."""
    for start in range(0, len(y), _POINTS_AT_ONCE):
        points = y[start : start + _POINTS_AT_ONCE]
        sums = values[start:]
        older[:] = 0.0
        old[:] = 1.0
        for n in range(len(rise)):
            weight = c[n]
            ahead = rise[n]
            behind = fall[n]
            for k in range(len(points)):
                sums[k] += weight * old[k]
                older[k] = ahead * points[k] * old[k] - behind * older[k]
            older, old = old, older
