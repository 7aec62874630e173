"""Mamba as a baseline: the block of `mambapy`, with its scan compiled for the CPU, where its own is many times slower.

    h[t] = exp(delta[t] A) h[t - 1] + B[t] u[t]        y[t] = C[t] . h[t]

`u` and `delta` are (batch, length, channels), `B` and `C` (batch, length, states), and `A` (states, channels).
"""

import math
from typing import Any

import numba
import numpy as np
import torch
from mambapy.mamba import MambaBlock, MambaConfig
from torch import Tensor

_SERIES = tuple(np.float32(math.log(2) ** n / math.factorial(n)) for n in range(6, -1, -1))


class Mamba(MambaBlock):
    def __init__(self, width: int) -> None:
        super().__init__(MambaConfig(width, 1))

    def selective_scan(self, x: Tensor, delta: Tensor, A: Tensor, B: Tensor, C: Tensor, D: Tensor) -> Tensor:
        if not x.is_cpu or x.dtype != torch.float32:
            return super().selective_scan(x, delta, A, B, C, D)
        return _Scan.apply(delta * x, delta, A.T, B, C) + D * x


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        ctx.arrays = u, delta, A, B, C = [tensor.detach().contiguous().numpy() for tensor in tensors]
        y, latest = np.zeros_like(u), np.zeros((2, *A.shape), np.float32)
        for row in range(len(u)):
            _forward(u[row], delta[row], A, B[row], C[row], latest, y[row])
        return torch.from_numpy(y)

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor, ...]:
        (u, delta, A, B, C), given = ctx.arrays, grad_y.contiguous().numpy()
        found = to_u, to_delta, to_A, to_B, to_C = [np.zeros_like(array) for array in ctx.arrays]
        h = np.empty((u.shape[1] + 1, *A.shape), np.float32)
        for row in range(len(u)):
            inputs = u[row], delta[row], A, B[row], C[row], h
            _forward(*inputs, np.zeros_like(u[row]))
            _adjoint(*inputs, given[row], to_u[row], to_delta[row], to_A, to_B[row], to_C[row])
        return tuple(map(torch.from_numpy, found))


@numba.njit(fastmath=True, inline="always")
def _exp(z: Any) -> Any:
    """For ``z <= 0``, in arithmetic that the compiler can vectorize."""
    power = max(z, np.float32(-80)) * np.float32(1 / math.log(2))
    whole, total = np.rint(power), np.float32(0)
    for term in _SERIES:
        total = total * (power - whole) + term
    return total * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@numba.njit(fastmath=True)
def _forward(u: Any, delta: Any, A: Any, B: Any, C: Any, h: Any, y: Any) -> None:
    """Add to `y`. `h` is a ring of the latest states, which for the adjoint is long enough to keep them all."""
    h[0] = 0
    for t in range(len(u)):
        for n in range(len(A)):
            before, after, b, c = h[t % len(h), n], h[(t + 1) % len(h), n], B[t, n], C[t, n]
            for i in range(len(after)):
                after[i] = _exp(delta[t, i] * A[n, i]) * before[i] + b * u[t, i]
            for i in range(len(after)):
                y[t, i] += c * after[i]


@numba.njit(fastmath=True)
def _adjoint(u: Any, delta: Any, A: Any, B: Any, C: Any, h: Any, to_y: Any, *found: Any) -> None:
    (to_u, to_delta, to_A, to_B, to_C), to_h = found, np.zeros_like(A)
    for t in range(len(u) - 1, -1, -1):
        for n in range(len(A)):
            owed, b, c, by_b, by_c = to_h[n], B[t, n], C[t, n], np.float32(0), np.float32(0)
            for i in range(len(owed)):
                owed[i] += c * to_y[t, i]
                by_b += owed[i] * u[t, i]
                by_c += to_y[t, i] * h[t + 1, n, i]
            to_B[t, n], to_C[t, n] = by_b, by_c
            for i in range(len(owed)):
                to_u[t, i] += b * owed[i]
                owed[i] *= _exp(delta[t, i] * A[n, i])
            for i in range(len(owed)):
                to_delta[t, i] += owed[i] * h[t, n, i] * A[n, i]
                to_A[n, i] += owed[i] * h[t, n, i] * delta[t, i]
