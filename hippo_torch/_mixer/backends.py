"""Choosing what runs a call."""

import functools
from collections.abc import Sequence
from typing import Protocol, cast

import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._legs.backends import has_triton, passes
from hippo_torch._mixer import dense, self_check
from hippo_torch._mixer.call import Call, Gradients, MixerCarry

NAMES = ("auto", "dense", "numba", "triton")


class Backend(Protocol):
    """One of the packages `dense`, `numba` and `triton`."""

    def forward(self, call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, MixerCarry]:
        """The output, the scale that the norm gave each position, and the next carry."""

    def adjoint(
        self, call: Call, horizons: Sequence[float], y: Tensor, scales: Tensor, grad_y: Tensor, grad_after: MixerCarry
    ) -> Gradients:
        """It makes again whatever else of the forward pass it needs."""


def forward(name: str, call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, MixerCarry]:
    """By the backend `name`. For "auto", a kernel that fails is given up for "dense"."""
    with kernels.Fallback(call.signals.device, name, self_check.prove):
        return _chosen("forward", name, call, horizons).forward(call, horizons)
    return dense.forward(call, horizons)


def adjoint(
    name: str, call: Call, horizons: Sequence[float], y: Tensor, scales: Tensor, grad_y: Tensor, grad_after: MixerCarry
) -> Gradients:
    with kernels.Fallback(call.signals.device, name, self_check.prove):
        return _chosen("adjoint", name, call, horizons).adjoint(call, horizons, y, scales, grad_y, grad_after)
    return dense.adjoint(call, horizons, y, scales, grad_y, grad_after)


def _chosen(function: str, name: str, call: Call, horizons: Sequence[float]) -> Backend:
    backend = _automatic(function, call, horizons) if name == "auto" else _named(name, call.signals.device)
    return backend if call.signals.numel() else dense


def _automatic(function: str, call: Call, horizons: Sequence[float]) -> Backend:
    if call.signals.is_cpu:
        return _load("numba") if kernels.numba_works() else dense
    device = call.signals.device
    if has_triton(device) and passes(self_check.prove, device, self_check.variant_of(function, call, horizons)):
        return _load("triton")
    return dense


def _named(name: str, device: torch.device) -> Backend:
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"the mixer's backend 'numba' needs the CPU, but x is on {device}; use backend='auto'")
    if name == "triton" and device.type != "cuda" and not _is_interpreted(device):
        raise ValueError(f"backend 'triton' needs a CUDA or ROCm device, but x is on {device}; use backend='auto'")
    return dense if name == "dense" else _load(name)


def _is_interpreted(device: torch.device) -> bool:
    """Whether Triton runs its kernels in Python, as it does for tests, and so takes tensors on the CPU."""
    return device.type == "cpu" and kernels.load("triton", f"{__package__}.triton").INTERPRETED


@functools.cache
def _load(name: str) -> Backend:
    return cast(Backend, kernels.load(name, f"{__package__}.{name}"))
