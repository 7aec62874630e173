"""The definition behind the kernels' interface: for `backend="dense"`, and wherever no kernel runs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hippo_torch._mixer import plain
from hippo_torch._mixer.call import Call, Carry, Gradients


def forward(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, Carry]:
    y, scales, after = plain.mix(call, horizons)
    return _own(y), _own(scales), Carry(*map(_own, after))


def adjoint(
    call: Call, horizons: Sequence[float], y: Tensor, scales: Tensor, grad_y: Tensor, grad_after: Carry
) -> Gradients:
    def mix(*tensors: Tensor) -> tuple[Tensor, Carry]:
        y, _, after = plain.mix(call._replace(**dict(zip(Gradients._fields, tensors, strict=True))), horizons)
        return y, after

    gaps = call.history.new_ones(()) if call.gaps is None else call.gaps
    widened = call._replace(
        signals=call.signals.to(scales.dtype), controls=call.controls.to(scales.dtype), gaps=gaps.expand_as(scales)
    )
    pull_back = torch.func.vjp(mix, *(getattr(widened, name) for name in Gradients._fields))[1]
    return Gradients(*map(_own, pull_back((grad_y.to(scales.dtype), grad_after))))


def _own(tensor: Tensor) -> Tensor:
    """An operator's results are contiguous, and share no memory with its arguments."""
    return tensor.clone(memory_format=torch.contiguous_format)
