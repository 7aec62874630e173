"""Choosing what runs a call. Each backend is a module with a `forward` and an `adjoint`."""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from hippo_torch._common import kernels
from hippo_torch._common.kernels import KernelError
from hippo_torch._legs.backends import has_triton, passes
from hippo_torch._mixer import dense, self_check
from hippo_torch._mixer.call import Call

NAMES = ("auto", "dense", "numba", "triton")


def run(function: str, name: str, call: Call, horizons: Sequence[float], *rest: Any) -> Any:
    """Call `function` of the backend `name`. For "auto", a kernel that fails is given up for "dense"."""
    backend = _automatic(function, call, horizons) if name == "auto" else _named(name, call.signals.device)
    try:
        return getattr(backend if call.signals.numel() else dense, function)(call, horizons, *rest)
    except KernelError as error:
        kernels.give_up(error, call.signals.device, name, family=self_check.prove)
        return getattr(dense, function)(call, horizons, *rest)


def _automatic(function: str, call: Call, horizons: Sequence[float]) -> Any:
    if call.signals.is_cpu:
        return _load("numba") if kernels.numba_works() else dense
    device = call.signals.device
    if has_triton(device) and passes(self_check.prove, device, self_check.variant_of(function, call, horizons)):
        return _load("triton")
    return dense


def _named(name: str, device: torch.device) -> Any:
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"the mixer's backend 'numba' needs the CPU, but x is on {device}; use backend='auto'")
    if name == "triton" and device.type != "cuda" and not (device.type == "cpu" and _load(name).INTERPRETED):
        raise ValueError(f"backend 'triton' needs a CUDA or ROCm device, but x is on {device}; use backend='auto'")
    return dense if name == "dense" else _load(name)


@functools.cache
def _load(name: str) -> Any:
    return kernels.load(name, f"{__package__}.{name}")
