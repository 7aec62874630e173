"""Right answers for the time-invariant memories: SciPy's discretization, and a float64 loop."""

import math

import numpy as np
from scipy import signal

from hippo_torch import FouT, LagT, LegT
from tests.support import array

KINDS = LegT, FouT, LagT
SCIPY_NAMES = {"bilinear": "bilinear", "zoh": "zoh", "backward_euler": "backward_diff", "forward_euler": "euler"}


def entry(kind, n, k):
    if kind is LegT:
        return -math.sqrt((2 * n + 1) * (2 * k + 1)) * (1 if k <= n else (-1) ** (k - n))
    if kind is LagT:
        return 0.5 * (n == k) - (k <= n)
    turn = 2 * math.pi * (n // 2) * (n - k) if n // 2 == k // 2 else 0
    return turn - gain(kind, n) * gain(kind, k) / 2


def gain(kind, n):
    if kind is FouT:
        return 0 if n % 2 else 2 * math.sqrt(2 if n else 1)
    return math.sqrt(2 * n + 1) if kind is LegT else 1


def step_matrices(layer):
    kind, indices = type(layer), range(layer.order)
    A = np.array([[entry(kind, n, k) for k in indices] for n in indices], float)
    B = np.array([[gain(kind, n)] for n in indices], float)
    step = 1 / (layer.timescale if kind is LagT else layer.window)
    matrix, drive, *_ = signal.cont2discrete((A, B, B.T, np.zeros((1, 1))), step, SCIPY_NAMES[layer.method])
    return matrix, drive[:, 0]


def flags(x, mask, reset):
    real = np.ones(x.shape[:2], bool) if mask is None else mask.cpu().numpy()
    return real, np.zeros_like(real) if reset is None else reset.cpu().numpy()


def expected(layer, x, mask=None, reset=None):
    """The output for `x` (batch, length, *channels)."""
    x, (matrix, drive) = array(x), step_matrices(layer)
    states = np.empty((*x.shape, layer.order))
    for row, (real, resets) in enumerate(zip(*flags(x, mask, reset), strict=True)):
        c, pending = np.zeros((*x.shape[2:], layer.order)), False
        for k in range(x.shape[1]):
            pending |= resets[k]
            if real[k]:
                c, pending = (0 if pending else c @ matrix.T) + x[row, k][..., None] * drive, False
            states[row, k] = c
    return states if layer.return_sequences else states[:, -1]


def expected_gradient(layer, x, cotangent, mask=None, reset=None):
    """The gradient of ``(output * cotangent).sum()``. The map is linear, so unit impulses give its Jacobian."""
    batch, length = x.shape[:2]
    jacobian = expected(layer, np.broadcast_to(np.eye(length), (batch, length, length)), mask, reset)
    pattern = "bkjn,bk...n->bj..." if layer.return_sequences else "bjn,b...n->bj..."
    return np.einsum(pattern, jacobian, array(cotangent))
