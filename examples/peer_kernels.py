"""The convolution and the scan of the peers, compiled for float32 on the CPU. At small widths they beat stock torch.

`scan` is that of `peer_scan`, a position at a time. In each channel, with ``S`` a vector over the keys:

    found = key · (decay S)        written = beta (value - found), or the value itself without a `beta`
    S     = decay S + key written  y       = query · S

The adjoint keeps no states. It goes back once for all but the gradients that need ``S``, and then runs the scan again.
"""

from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Floats = NDArray[np.float32]

_compiled = numba.njit(fastmath=True, cache=True)
_ZERO = np.float32(0)


def convolve(x: Tensor, weight: Tensor) -> Tensor:
    """The causal convolution of each channel of `x`, (batch, length, channels), with `weight`, (taps, channels)."""
    if x.ndim != 3 or weight.shape[1:] != x.shape[2:]:
        raise ValueError(f"weight of shape {tuple(weight.shape)} does not fit x of shape {tuple(x.shape)}")
    return _Convolution.apply(x, weight)


def scan(query: Tensor, key: Tensor, value: Tensor, log_decay: Tensor, beta: Tensor | None = None) -> Tensor:
    by_head = [log_decay] if beta is None else [log_decay, beta]
    keys_fit = query.shape == key.shape and key.shape[:-1] == value.shape[:2]
    if not keys_fit or any(tensor.shape != value.shape[:-1] for tensor in by_head):
        raise ValueError("the tensors must agree in their batch, length, keys and heads")
    return _Scan.apply(query, key, value, log_decay, beta)


def _array(tensor: Tensor) -> Floats:
    return tensor.detach().contiguous().numpy()


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        ctx.arrays = _array(x), _array(weight)
        return torch.from_numpy(_convolution(*ctx.arrays))

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, _convolution_adjoint(*ctx.arrays, _array(grad_y))))


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, log_decay: Tensor, beta: Tensor | None) -> Tensor:
        ctx.arrays = _array(query), _array(key), _array(log_decay.exp()), None if beta is None else _array(beta)
        y, found, written = map(torch.from_numpy, _sweep(*ctx.arrays, _array(value)))
        ctx.save_for_backward(value, beta, y, found, written)
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
        value, beta, y, found, written = ctx.saved_tensors
        gradients = _sweep_adjoint(*ctx.arrays, _array(written), _array(grad_y))
        grad_query, grad_key, grad_written, grad_found = map(torch.from_numpy, gradients)
        # The running sum of log_decay scales each read by its exponential, and each write by the inverse of that.
        grad_sum = (grad_y * y + grad_found * found - grad_written * written).sum(3)
        grad_log_decay = grad_sum.flip(1).cumsum(1).flip(1)
        if beta is None:
            return grad_query, grad_key, grad_written, grad_log_decay, None
        return grad_query, grad_key, -grad_found, grad_log_decay, (grad_written * (value - found)).sum(3)


@_compiled
def _convolution(x: Floats, weight: Floats) -> Floats:
    batch, length, channels = x.shape
    y = np.zeros_like(x)
    for row in range(batch):
        for t in range(length):
            for lag in range(min(len(weight), t + 1)):
                tap = len(weight) - 1 - lag
                for i in range(channels):
                    y[row, t, i] += weight[tap, i] * x[row, t - lag, i]
    return y


@_compiled
def _convolution_adjoint(x: Floats, weight: Floats, grad_y: Floats) -> tuple[Floats, Floats]:
    batch, length, channels = x.shape
    grad_x = np.zeros_like(x)
    grad_weight = np.zeros_like(weight)
    for row in range(batch):
        for t in range(length):
            for lag in range(min(len(weight), t + 1)):
                tap = len(weight) - 1 - lag
                for i in range(channels):
                    grad_x[row, t - lag, i] += weight[tap, i] * grad_y[row, t, i]
                    grad_weight[tap, i] += x[row, t - lag, i] * grad_y[row, t, i]
    return grad_x, grad_weight


@_compiled
def _sweep(query: Floats, key: Floats, decay: Floats, beta: Floats | None, value: Floats) -> tuple[Floats, ...]:
    """`y`, `found` and `written`."""
    batch, length, heads, channels = value.shape
    keys = key.shape[2]
    y = np.empty_like(value)
    found = np.zeros_like(value)
    written = value.copy()
    for row in range(batch):
        state = np.zeros((heads, channels, keys), np.float32)
        for t in range(length):
            for h in range(heads):
                kept = decay[row, t, h]
                for i in range(channels):
                    write = value[row, t, h, i]
                    if beta is not None:
                        total = _ZERO
                        for n in range(keys):
                            total += key[row, t, n] * state[h, i, n]
                        found[row, t, h, i] = kept * total
                        write = beta[row, t, h] * (write - kept * total)
                        written[row, t, h, i] = write
                    total = _ZERO
                    for n in range(keys):
                        state[h, i, n] = kept * state[h, i, n] + key[row, t, n] * write
                        total += query[row, t, n] * state[h, i, n]
                    y[row, t, h, i] = total
    return y, found, written


@_compiled
def _sweep_adjoint(
    query: Floats, key: Floats, decay: Floats, beta: Floats | None, written: Floats, grad_y: Floats
) -> tuple[Floats, ...]:
    """The gradients of `query`, `key`, `written` and `found`."""
    batch, length, heads, channels = written.shape
    keys = key.shape[2]
    grad_query = np.zeros_like(query)
    grad_key = np.zeros_like(key)
    grad_written = np.empty_like(written)
    grad_found = np.zeros_like(written)
    for row in range(batch):
        grad_state = np.zeros((heads, channels, keys), np.float32)
        for t in range(length - 1, -1, -1):
            for h in range(heads):
                kept = decay[row, min(t + 1, length - 1), h]  # at the last position it meets only zeros
                for i in range(channels):
                    given = grad_y[row, t, h, i]
                    write = written[row, t, h, i]
                    total = _ZERO
                    for n in range(keys):
                        grad = kept * grad_state[h, i, n] + query[row, t, n] * given
                        grad_state[h, i, n] = grad
                        grad_key[row, t, n] += grad * write
                        total += key[row, t, n] * grad
                    grad_written[row, t, h, i] = total
                    if beta is not None:
                        given = -beta[row, t, h] * total
                        grad_found[row, t, h, i] = given
                        for n in range(keys):
                            grad_state[h, i, n] += key[row, t, n] * given

        state = np.zeros((heads, channels, keys), np.float32)
        for t in range(length):
            for h in range(heads):
                kept = decay[row, t, h]
                for i in range(channels):
                    given = grad_y[row, t, h, i]
                    given_to_found = grad_found[row, t, h, i]
                    write = written[row, t, h, i]
                    for n in range(keys):
                        decayed = kept * state[h, i, n]
                        if beta is not None:
                            grad_key[row, t, n] += decayed * given_to_found
                        state[h, i, n] = decayed + key[row, t, n] * write
                        grad_query[row, t, n] += state[h, i, n] * given
    return grad_query, grad_key, grad_written, grad_found
