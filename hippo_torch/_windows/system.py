"""The step ``c += change @ c + drive * f`` of a time-invariant memory, and its powers. NumPy, float64."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from hippo_torch._common.schemes import Array
from hippo_torch._windows.measures import MEASURES, Measure

# How much of A is taken at the end of the step. None is the exact hold.
METHODS = {"bilinear": 0.5, "zoh": None, "backward_euler": 1.0, "forward_euler": 0.0}

_NEAR = 1 / 8  # in units of time
_NEGLIGIBLE = 1e-150  # products of smaller numbers would be subnormal, and slow
_MOST_GROWTH = 10.0
_ITERATIONS = 30


class System(NamedTuple):
    """``c' = (A + shift I) c + B f`` for a measure, discretized by `method` with `step` between samples."""

    measure: str
    order: int
    step: float
    method: str
    shift: float = 0.0

    def continuous(self) -> Measure:
        measure = MEASURES[self.measure](self.order)
        return measure._replace(A=measure.A + self.shift * np.eye(self.order)) if self.shift else measure

    def near(self, level: int) -> bool:
        """Whether the matrix of ``2^level`` steps is held less the identity.

        Over a short time, that keeps the digits of a small change. Over a long one, the whole matrix is better: a
        large state plus its change would not cancel exactly where the memory should have forgotten it.
        """
        return self.step * 2**level < _NEAR


def discretize(system: System) -> tuple[Array, Array]:
    """`change`, which is the step's matrix less the identity, and `drive`."""
    measure = system.continuous()
    order = system.order
    implicit = METHODS[system.method]
    scaled = system.step * np.column_stack([measure.A, measure.B])
    if implicit is None:
        exponential = torch.linalg.matrix_exp(torch.from_numpy(np.vstack([scaled, np.zeros(order + 1)])))
        both = exponential.numpy()[:order] - np.eye(order, order + 1)
    elif implicit == 0:
        both = scaled
    else:
        both = np.linalg.solve(np.eye(order) - implicit * scaled[:, :order], scaled)
    return both[:, :order], both[:, order]


def powers(system: System, change: Array) -> Iterator[Array]:
    """The matrices of 1, 2, 4, ... steps, each less the identity if it is `near`."""
    level = 0
    matrix = change
    while system.near(level):
        yield matrix
        level += 1
        matrix = 2 * matrix + matrix @ matrix
    matrix = matrix + np.eye(system.order)
    while True:
        yield matrix
        matrix = matrix @ matrix
        matrix[np.abs(matrix) < _NEGLIGIBLE] = 0


@functools.lru_cache(64)
def stable(system: System) -> bool:
    """Whether no number of steps magnifies a state much, for a measure that itself magnifies none.

    Eigenvalues would not tell: those of `lagt` stay inside the unit circle while its states overflow.
    """
    before = np.eye(system.order)
    for level, matrix in enumerate(powers(system, discretize(system)[0])):
        if system.near(level):
            matrix = matrix + np.eye(system.order)
        elif np.abs(matrix - before).max() < 1e-9 and level:
            break
        if not _magnification(matrix) <= _MOST_GROWTH or system.step * 2**level > 2**32:
            return False
        before = matrix
    return True


def _magnification(matrix: Array) -> float:
    """Its largest singular value, from below, by power iteration. A decomposition takes a minute at order 4096."""
    vector = np.random.default_rng(0).normal(size=len(matrix))
    found = 0.0
    for _ in range(_ITERATIONS):
        image = matrix @ (vector / np.linalg.norm(vector))
        found = float(np.linalg.norm(image))
        vector = image @ matrix
        if not 1e-3 < found <= _MOST_GROWTH:
            break
    return found


def bands(system: System) -> Array | None:
    """The step in O(order), as rows ``below, on, above, drive, sense, lower, upper``; None if it has none.

    With ``g = f - sense . c``, the change ``d`` of ``c`` comes from one sweep up and one down:

        y[i] = below[i] c[i-1] + on[i] c[i] + above[i] c[i+1] + drive[i] g - lower[i] y[i-1]
        d[i] = y[i] - upper[i] d[i+1]
    """
    implicit = METHODS[system.method]
    step = system.step
    A, B, banding, feedback = system.continuous()
    if implicit is None or banding is None:
        return None
    if feedback is not None and step * system.order > 1:
        return None  # frequencies past Nyquist's are barely damped, and would gather the sweeps' rounding
    if feedback is not None:
        A = A + np.outer(B, feedback)
    right = step * banding @ A
    stray = np.abs(np.triu(right, 2) + np.tril(right, -2)).max()
    assert stray <= 1e-6 * np.abs(right).max(), f"the banding of {system.measure} leaves more than three diagonals"
    left = banding - implicit * right
    drive = step * banding @ B
    sense = np.zeros(system.order)
    if feedback is not None:  # Sherman and Morrison's formula, for the part of it that is implicit
        seen = implicit * np.linalg.solve(left.T, feedback)
        drive = drive / (1 + seen @ drive)
        sense = feedback + seen @ right
    lower, pivots, upper = _diagonals(left)
    for i in range(1, system.order):
        pivots[i] -= lower[i] * upper[i - 1] / pivots[i - 1]
    return np.vstack([_diagonals(right) / pivots, drive / pivots, sense, lower / pivots, upper / pivots])


def _diagonals(matrix: Array) -> Array:
    """What each row has below, on and above the diagonal."""
    return np.stack([np.append(0, matrix.diagonal(-1)), matrix.diagonal(), np.append(matrix.diagonal(1), 0)])
