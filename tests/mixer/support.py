"""The right answers for the mixer, from NumPy and the float64 reference, a stream and a head at a time."""

import importlib.util

import numpy as np
import pytest
import torch

from hippo_torch import LegSMixer, reference
from tests.support import array

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"  # for Triton, which is interpreted on the CPU
needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton")
TRITON_MARKS = [needs_triton, pytest.mark.slow] if DEVICE == "cpu" else [needs_triton]
CPU_BACKENDS = ["dense", "numba", pytest.param("numba", marks=pytest.mark.in_chunks, id="numba-chunks")]
BACKENDS = [*CPU_BACKENDS, pytest.param("triton", marks=TRITON_MARKS)]


def small(backend="auto", d_model=6, order=3, dtype=torch.float64, **options):
    """A mixer whose paces often reach zero, and whose horizons are soon reached."""
    options = {"keys": 2, "heads": 3, "conv": 3} | options
    options.setdefault("horizons", [float("inf"), 2.5, 7, 1, 40, 3, 9, 5][: options["heads"]])
    layer = LegSMixer(d_model, order, backend=backend, dtype=dtype, **options)
    layer.control.weight.data *= 3
    layer.skip.data.normal_()
    return layer.to(DEVICE if backend == "triton" else "cpu")


def noise(layer, batch, length):
    return torch.randn(batch, length, layer.d_model, dtype=layer.skip.dtype).to(layer.skip.device)


def expected(layer, x, times=None, mask=None, reset=None):
    x = array(x)
    real = np.ones(x.shape[:2], bool) if mask is None else mask.cpu().numpy()
    streams = np.zeros(x.shape[:2], int) if reset is None else reset.cpu().numpy().cumsum(1)
    stamps = real.cumsum(1) * layer.time_unit if times is None else array(times)
    stamps, y = np.broadcast_to(stamps, x.shape[:2]), np.zeros_like(x)
    for row in range(len(x)):
        for stream in np.unique(streams[row][real[row]]):
            own = real[row] & (streams[row] == stream)
            y[row, own] = _alone(layer, x[row, own], np.r_[1, np.diff(stamps[row, own]) / layer.time_unit])
    return y


def _alone(layer, x, gaps):
    weights = {name: array(tensor) for name, tensor in layer.state_dict().items()}
    value, gate = np.split(x @ weights["input.weight"].T, 2, 1)
    mixed, kernel = np.c_[value, x @ weights["control.weight"].T], weights["conv.weight"][:, 0, ::-1]
    mixed = np.stack([np.convolve(*pair)[: len(x)] for pair in zip(mixed.T, kernel, strict=True)], 1)
    edges = np.cumsum([value.shape[1], layer.keys * layer.order, layer.keys])
    value, query, key, pace = np.split(mixed + weights["conv.bias"], edges, 1)
    value, key = _silu(value), key / np.sqrt(np.square(key).sum(1, keepdims=True) + 0.01)
    v = np.clip(1 + pace, 0, 255)

    read = np.empty_like(value)
    for head, horizon in enumerate(layer.horizons):
        durations = gaps * v[:, head] * (1 + v[:, head]) / 2
        growth = durations / np.minimum(1 + np.r_[0, durations.cumsum()[:-1]], horizon)
        written = value[:, head :: layer.heads, None] * key[:, None]
        samples = np.concatenate([np.zeros((2, *written.shape[1:])), written])  # silence from time 0 to time 1
        c = reference.recurrence(samples, layer.order, "approx_bilinear", np.r_[0, 1, np.cumprod(1 + growth)])[2:]
        read[:, head :: layer.heads] = np.einsum("tijn,tjn->ti", c, query.reshape(len(x), layer.keys, layer.order))
    y = (read + weights["skip"] * value) * _silu(gate)
    return y / np.sqrt(np.square(y).mean(1, keepdims=True) + 1e-6) @ weights["output.weight"].T


def _silu(x):
    return x * (1 + np.tanh(x / 2)) / 2
