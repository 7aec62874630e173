"""The paths under test, and the right answers from the float64 reference."""

import importlib.util
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch

from hippo_torch import LegS, reference
from hippo_torch._runtime import cache

ROOT = Path(__file__).parent.parent
FOUR_NUMBER = ("forward_euler", "backward_euler", "bilinear", "approx_bilinear")
METHODS = (*FOUR_NUMBER, "zoh", "foh")
DEVICES = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
DEVICES += ["mps"] * torch.backends.mps.is_available()
STAND_IN = "HIPPO_TEST_STAND_IN" in os.environ  # run on `stand_in` alone: see devices/test_devices.py
if STAND_IN:
    DEVICES = [importlib.import_module("tests.devices.stand_in").NAME]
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
    def quick(self):
        """Whether the shared tests take this route by default. The others are marked slow."""
        if self.device != "cpu" and not STAND_IN:
            return True
        return self.method in {"numba": ("bilinear", "foh"), "dense": ("bilinear",)}.get(self.backend, ())

    @property
    def widest(self):
        return torch.float32 if self.device == "mps" or STAND_IN else torch.float64

    def layer(self, order=4, sequences=True, **options):
        return LegS(order, self.method, return_sequences=sequences, backend=self.backend, **options)

    def noise(self, *shape, dtype=None, grad=False):
        if dtype == torch.float64 != self.widest:
            pytest.skip("this device has no float64")
        return torch.randn(shape, dtype=dtype or self.widest).to(self.device).requires_grad_(grad)


PATHS = [Route(method, "dense", device) for method in METHODS for device in DEVICES]
PATHS += [Route(method, "numba", "cpu") for method in METHODS if not STAND_IN]
PATHS += [Route(method, "auto", device) for method in ("bilinear", "foh") for device in DEVICES if device != "cpu"]
TRITON_DEVICES = [device for device in DEVICES if "cuda" in device] or ["cpu"]
TRITON_DEVICES *= importlib.util.find_spec("triton") is not None and not STAND_IN
PATHS += [Route(method, "triton", device) for method in METHODS for device in TRITON_DEVICES]


def marked(values, quick):
    """Parameters for a test, slow unless they are `quick`."""
    return [value if quick(value) else pytest.param(value, marks=pytest.mark.slow) for value in values]


def array(values):
    return values.detach().cpu().double().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def assert_close(got, want, tolerance=None):
    """Within `tolerance` of the largest wanted value; by default that of the dtype of `got`."""
    tolerance = TOLERANCE[got.dtype] if tolerance is None else tolerance
    got, want = array(got), array(want)
    assert got.shape == want.shape
    error, scale = np.abs(got - want).max(initial=0), np.abs(want).max(initial=0)
    assert error <= tolerance * scale, f"off by {error:.2e}, where the largest value is {scale:.2e}"


def expected(x, order, method, sequences=True, times=None, mask=None, reset=None):
    """The output for `x` (batch, length, *channels), with each stream run alone and without its holes."""
    x = array(x)
    if times is None and mask is None and reset is None:
        states = reference.recurrence(x.swapaxes(0, 1), order, method).swapaxes(0, 1)
    else:
        rows = zip(x, *_rows(x, times, mask, reset), strict=True)
        states = np.stack([_alone(row, order, method, *rest) for row, *rest in rows])
    return states if sequences else states[:, -1]


def expected_gradient(x, cotangent, method, times=None, mask=None, reset=None):
    """The gradient of ``(output * cotangent).sum()``. The map is linear, so unit impulses give its Jacobian."""
    weights, identity = array(cotangent), np.eye(x.shape[1])
    gradients = []
    for weight, *rest in zip(weights, *_rows(x, times, mask, reset), strict=True):
        jacobian = _alone(identity, weights.shape[-1], method, *rest)
        jacobian, weight = (jacobian, weight) if weights.ndim > x.ndim else (jacobian[-1:], weight[None])
        gradients.append(np.einsum("kji,k...i->j...", jacobian, weight))
    return np.stack(gradients)


def check_both_ways(output, x, method, times=None, mask=None, reset=None):
    """`output`, and the gradient that it sends to `x`, against the reference."""
    assert_close(output, expected(x, output.shape[-1], method, output.ndim > x.ndim, times, mask, reset))
    cotangent = torch.randn_like(output)
    assert_close(
        torch.autograd.grad(output, x, cotangent)[0], expected_gradient(x, cotangent, method, times, mask, reset)
    )


def uneven(*shape):
    return (torch.rand(shape, dtype=torch.float64) + 0.5).cumsum(-1)


def held_tables():
    return {**cache._lasting.entries, **cache._passing.entries}


def python(*arguments, without=(), cwd=ROOT, **variables):
    """What a new interpreter prints. It must end well, and not hang."""
    environment = {name: value for name, value in os.environ.items() if name not in without}
    environment |= {"PYTHONPATH": str(ROOT), **variables}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, cwd=cwd, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def torchrun(*arguments):
    """What two processes print, on the loopback interface."""
    if sys.platform == "win32":
        pytest.skip("the loopback interface has no fixed name here")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = "-m", "torch.distributed.run", "--nproc-per-node", 2, "--master-addr", "127.0.0.1", "--master-port", port
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return python(
        *launch, *arguments, cwd=ROOT / "examples", PYTHONPATH=f"{ROOT}{os.pathsep}.", GLOO_SOCKET_IFNAME=loopback
    )


def _rows(x, times, mask, reset):
    """For each row: its stamps, which samples are real, and the stream that each belongs to."""
    if times is not None:
        times = np.broadcast_to(times.detach().cpu() if isinstance(times, torch.Tensor) else times, x.shape[:2])
    real = np.ones(x.shape[:2], bool) if mask is None else mask.cpu().numpy()
    streams = np.zeros(x.shape[:2], int) if reset is None else reset.cpu().numpy().cumsum(1)
    return [None] * len(x) if times is None else times, real, streams


def _alone(row, order, method, times, real, streams):
    states = [np.zeros((1, *row.shape[1:], order))]
    for stream in np.unique(streams):
        own = real & (streams == stream)
        states.append(reference.recurrence(row[own], order, method, None if times is None else times[own]))
    return np.concatenate(states)[np.cumsum(real)]
