"""A short call that the Triton kernels must get right on a device, before `auto` trusts them there.

It has the settings and the dtypes of the call that waits for it. Nothing else selects a binary, so it runs the very
ones that this call will run.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.kernels import HOST
from hippo_torch._common.products import kept_bits
from hippo_torch._common.self_check import compare
from hippo_torch._mixer import dense
from hippo_torch._mixer.call import Call, Gradients, MixerCarry

# Errors over the largest entry of each result. They are there to catch a kernel that is wrong, at any order.
_TOLERANCE = 1e-3
_ROUNDED_TOLERANCE = 5e-2  # in half precision, or with TF32


class Variant(NamedTuple):
    """All that Triton compiles the mixer's kernels for."""

    work: Literal["step", "forward", "adjoint"]
    horizons: tuple[float, ...]
    keys: int
    order: int
    inner: int
    taps: int
    signals: torch.dtype
    controls: torch.dtype


def variant_of(function: str, call: Call, horizons: Sequence[float]) -> Variant:
    """What a backend's `function` runs for this call."""
    _, keys, order, inner = call.coefficients.shape
    dtypes = call.signals.dtype, call.controls.dtype
    variant = Variant("forward", tuple(horizons), keys, order, inner, len(call.weight), *dtypes)
    if function == "adjoint":
        return variant._replace(work="adjoint")
    return variant._replace(work="step") if call.signals.shape[1] == 1 else variant


def prove(device: torch.device, variant: Variant) -> None:
    """Raise KernelError unless these kernels agree with torch's operations, in float64 on the CPU."""
    triton = kernels.load("triton", f"{__package__}.triton")
    call = _example(variant, 1 if variant.work == "step" else triton.CHUNK + 4)
    there = Call(*(None if tensor is None else tensor.to(device) for tensor in call))  # type: ignore[arg-type]
    exact = call._replace(**{name: getattr(call, name).double() for name in Gradients._fields})

    got = triton.forward(there, variant.horizons)
    want = dense.forward(exact, variant.horizons)
    if variant.work == "adjoint":
        grad_y = call.signals[..., : variant.inner].flip(1)
        found = triton.adjoint(there, variant.horizons, *got[:2], grad_y.to(device), there.carry)
        wanted = dense.adjoint(exact, variant.horizons, *want[:2], grad_y.double(), exact.carry)
        results = zip([f"gradient for {name}" for name in Gradients._fields], found, wanted, strict=True)
    else:
        results = zip(
            ["output", "scales", *MixerCarry._fields], [*got[:2], *got[2]], [*want[:2], *want[2]], strict=True
        )

    rounds = variant.signals.itemsize == 2 or (variant.signals == torch.float32 and kept_bits(device) < 24)
    for name, result, right in results:
        compare(name, result, right, _ROUNDED_TOLERANCE if rounds else _TOLERANCE)


def _example(variant: Variant, length: int) -> Call:
    """From the middle of a stream, with gaps. A sequence has padding near its start, and a reset near its end."""
    random = torch.Generator().manual_seed(0)
    heads = len(variant.horizons)
    controls = variant.keys * variant.order + variant.keys + heads
    mixed = variant.inner + controls
    working = working_dtype(variant.signals)

    def noise(*shape: int, dtype: torch.dtype = working) -> Tensor:
        return (torch.rand(shape, generator=random, dtype=torch.float32, device=HOST) - 0.25).to(dtype)

    positions = torch.arange(length, device=HOST)[None]
    return Call(
        signals=noise(1, length, 2 * variant.inner, dtype=variant.signals),
        controls=noise(1, length, controls, dtype=variant.controls),
        weight=noise(variant.taps, mixed),
        bias=noise(mixed),
        skip=noise(variant.inner),
        recent=noise(1, variant.taps - 1, mixed),
        coefficients=noise(1, variant.keys, variant.order, variant.inner),
        history=noise(1, heads, dtype=torch.float64) + 1,
        real=positions != 1,
        starts_stream=positions == length - 2,
        gaps=noise(1, length, dtype=torch.float64) + 1,
    )
