"""The paths under test, and the right answers from the float64 reference."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch

from hippo_torch import LegS, reference

ROOT = Path(__file__).parent.parent
FOUR_NUMBER = ("forward_euler", "backward_euler", "bilinear", "approx_bilinear")
METHODS = (*FOUR_NUMBER, "zoh", "foh")
DEVICES = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
DEVICES += ["mps"] * torch.backends.mps.is_available()
TOLERANCE = {torch.float64: 1e-10, torch.float32: 1e-5}


class Route(NamedTuple):
    method: str
    backend: str
    device: str

    def __str__(self):
        return "-".join(self)

    @property
    def interpreted(self):
        return self.backend == "triton" and self.device == "cpu"

    @property
    def widest(self):
        return torch.float32 if self.device == "mps" else torch.float64

    def layer(self, order=4, sequences=True, **options):
        return LegS(order, self.method, return_sequences=sequences, backend=self.backend, **options)

    def noise(self, *shape, dtype=None, grad=False):
        if dtype == torch.float64 != self.widest:
            pytest.skip("this device has no float64")
        return torch.randn(shape, dtype=dtype or self.widest).to(self.device).requires_grad_(grad)


PATHS = [Route(method, "dense", device) for method in METHODS for device in DEVICES]
PATHS += [Route(method, "numba", "cpu") for method in FOUR_NUMBER]
TRITON_DEVICES = [device for device in DEVICES if "cuda" in device] or ["cpu"]
TRITON_DEVICES *= importlib.util.find_spec("triton") is not None
PATHS += [Route(method, "triton", device) for method in FOUR_NUMBER for device in TRITON_DEVICES]


def array(values):
    return values.detach().cpu().double().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def assert_close(got, want, tolerance=None):
    """Within `tolerance` of the largest wanted value; by default that of the dtype of `got`."""
    tolerance = TOLERANCE[got.dtype] if tolerance is None else tolerance
    got, want = array(got), array(want)
    assert got.shape == want.shape
    error, scale = np.abs(got - want).max(initial=0), np.abs(want).max(initial=0)
    assert error <= tolerance * scale, f"off by {error:.2e}, where the largest value is {scale:.2e}"


def expected(x, order, method, sequences=True, times=None, mask=None):
    """The output for `x` (batch, length, *channels), with each row run alone and without its holes."""
    x = array(x)
    if times is None and mask is None:
        states = reference.recurrence(x.swapaxes(0, 1), order, method).swapaxes(0, 1)
    else:
        states = np.stack(
            [_alone(row, order, method, *rest) for row, *rest in zip(x, *_rows(x, times, mask), strict=True)]
        )
    return states if sequences else states[:, -1]


def expected_gradient(x, cotangent, method, times=None, mask=None):
    """The gradient of ``(output * cotangent).sum()``. The map is linear, so unit impulses give its Jacobian."""
    weights, identity = array(cotangent), np.eye(x.shape[1])
    gradients = []
    for weight, *rest in zip(weights, *_rows(x, times, mask), strict=True):
        jacobian = _alone(identity, weights.shape[-1], method, *rest)
        jacobian, weight = (jacobian, weight) if weights.ndim > x.ndim else (jacobian[-1:], weight[None])
        gradients.append(np.einsum("kji,k...i->j...", jacobian, weight))
    return np.stack(gradients)


def check_both_ways(output, x, method, times=None, mask=None):
    """`output`, and the gradient that it sends to `x`, against the reference."""
    assert_close(output, expected(x, output.shape[-1], method, output.ndim > x.ndim, times, mask))
    cotangent = torch.randn_like(output)
    assert_close(torch.autograd.grad(output, x, cotangent)[0], expected_gradient(x, cotangent, method, times, mask))


def uneven(*shape):
    return (torch.rand(shape, dtype=torch.float64) + 0.5).cumsum(-1)


def python(*arguments, without=(), cwd=ROOT, **variables):
    """What a new interpreter prints. It must end well, and not hang."""
    environment = {name: value for name, value in os.environ.items() if name not in without}
    environment |= {"PYTHONPATH": str(ROOT), **variables}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, cwd=cwd, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _rows(x, times, mask):
    stamps = np.broadcast_to(np.asarray(times), x.shape[:2]) if times is not None else [None] * len(x)
    return stamps, np.ones(x.shape[:2], bool) if mask is None else mask.cpu().numpy()


def _alone(row, order, method, times, real):
    states = reference.recurrence(row[real], order, method, None if times is None else times[real])
    return np.concatenate([np.zeros((1, *states.shape[1:])), states])[np.cumsum(real)]
