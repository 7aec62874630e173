"""Choosing what runs a call. Each backend is a module with a `forward` and an `adjoint`."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.kernels import HOST, KernelError
from hippo_torch._legs.backends import has_triton, passes
from hippo_torch._mixer import dense
from hippo_torch._mixer.call import Call, Carry

NAMES = ("auto", "dense", "numba", "triton")

_TOLERANCE = 1e-3  # of the self-check, which is there to catch a kernel that is wrong, at any order in float32


def run(function: str, name: str, call: Call, horizons: Sequence[float], *rest: Any) -> Any:
    """Call `function` of the backend `name`. For "auto", a kernel that fails is given up for the definition."""
    backend = _automatic(call, horizons) if name == "auto" else _named(name, call.signals.device)
    try:
        return getattr(backend if call.signals.numel() else dense, function)(call, horizons, *rest)
    except KernelError as error:
        kernels.give_up(error, call.signals.device, name, family=_self_check)
        return getattr(dense, function)(call, horizons, *rest)


def _automatic(call: Call, horizons: Sequence[float]) -> Any:
    if call.signals.is_cpu:
        return _load("numba") if kernels.numba_works() else dense
    device, (_, keys, order, _) = call.signals.device, call.coefficients.shape
    variant = keys, order, len(call.weight), tuple(horizons), call.coefficients.dtype
    return _load("triton") if has_triton(device) and passes(_self_check, device, *variant) else dense


def _named(name: str, device: torch.device) -> Any:
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"the mixer's backend 'numba' needs the CPU, but x is on {device}; use backend='auto'")
    if name == "triton" and device.type != "cuda" and not (device.type == "cpu" and _load(name).INTERPRETED):
        raise ValueError(f"backend 'triton' needs a CUDA or ROCm device, but x is on {device}; use backend='auto'")
    return dense if name == "dense" else _load(name)


@functools.cache
def _load(name: str) -> Any:
    return kernels.load(name, f"{__package__}.{name}")


def _self_check(
    device: torch.device, keys: int, order: int, taps: int, horizons: Sequence[float], dtype: torch.dtype
) -> None:
    """Raise KernelError unless a short call in Triton, forward and backward, agrees with the definition on the CPU."""
    random, heads = torch.Generator().manual_seed(0), len(horizons)
    inner, controls = 4 * heads, keys * order + keys + heads

    def noise(*shape: int) -> Tensor:
        return torch.rand(shape, generator=random, dtype=dtype, device=HOST) - 0.25

    def results(backend: Any, device: torch.device) -> list[Tensor]:
        moved = Call(*(tensor.to(device) for tensor in call))  # type: ignore[union-attr]
        y, scales, after = backend.forward(moved, horizons)
        return [y, *after, *backend.adjoint(moved, horizons, y, scales, cotangent.to(device), moved.carry)]

    places, cotangent = torch.arange(5, device=HOST)[None], noise(1, 5, inner)
    weights = noise(taps, inner + controls), noise(inner + controls), noise(inner)
    carry = Carry(noise(1, taps - 1, inner + controls), noise(1, keys, order, inner), noise(1, heads).double() + 1)
    timing = places != 1, places == 3, noise(1, 5).double() + 1
    call = Call(noise(1, 5, 2 * inner), noise(1, 5, controls), *weights, *carry, *timing)
    for got, want in zip(results(_load("triton"), device), results(dense, HOST), strict=True):
        if not (got.cpu() - want).norm() <= _TOLERANCE * want.norm():
            raise KernelError("triton", "the mixer's self-check differs from its definition")
