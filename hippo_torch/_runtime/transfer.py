"""Moving numbers between a device, the host and NumPy."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from hippo_torch._runtime.torch_private import is_traced


def array(tensor: Tensor) -> NDArray[Any]:
    """The memory of a CPU tensor. `Tensor.numpy` would leave the caller's tensor unresizable for good."""
    return np.from_dlpack(_Lent(tensor.resolve_neg()))


def to_host(*tensors: Tensor | None) -> list[Any]:
    """`tensors` on the CPU, differentiably, for one synchronization in all."""
    remote = {place: tensor for place, tensor in enumerate(tensors) if tensor is not None and not tensor.is_cpu}
    if not remote:
        return list(tensors)
    if len(remote) > 1 and not is_traced() and len({tensor.device for tensor in remote.values()}) == 1:
        copies = _OneCopy.apply(*remote.values())
    else:
        copies = [tensor.cpu() for tensor in remote.values()]
    fetched = dict(zip(remote, copies, strict=True))
    return [fetched.get(place, tensor) for place, tensor in enumerate(tensors)]


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` on `device`. CUDA stages a copy from pageable memory at once, so that need not wait for the stream."""
    if device.type != "cuda" or not tensor.is_cpu or is_traced():
        return tensor.to(device)
    return tensor.to(device, non_blocking=not (tensor.is_pinned() or capturing()))


def capturing() -> bool:
    """Whether a CUDA graph is recording the current stream, in place of running it."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


class _Lent:
    """A tensor for DLPack, without the checks that make `Tensor.__dlpack__` cost as much as a small call."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __dlpack__(self, **_: Any) -> Any:
        return to_dlpack(self.tensor)


class _OneCopy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.device = tensors[0].device
        ctx.set_materialize_grads(False)
        raw = [_flat(tensor).view(torch.uint8) for tensor in tensors]
        parts = torch.cat(raw).cpu().split([len(part) for part in raw])
        copies = tuple(torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu") for tensor in tensors)
        for copy, part in zip(copies, parts, strict=True):
            _flat(copy).view(torch.uint8).copy_(part)
        pairs = zip(copies, ctx.needs_input_grad, strict=True)
        ctx.mark_non_differentiable(*(copy for copy, needed in pairs if not needed))
        return copies

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        return tuple(None if gradient is None else to_device(gradient, ctx.device) for gradient in gradients)


def _flat(tensor: Tensor) -> Tensor:
    # A lone element counts as contiguous with any stride, which a view as bytes refuses.
    return tensor.resolve_neg().contiguous().as_strided((tensor.numel(),), (1,))
