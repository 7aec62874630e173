"""Moving numbers between a device, the host and NumPy."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.dlpack import to_dlpack

from hippo_torch._runtime.torch_private import is_traced

if TYPE_CHECKING:
    from typing_extensions import CapsuleType

QUEUES_COPIES = {"cuda"}  # the kinds of device that can safely be sent a tensor without waiting


def array(tensor: Tensor) -> NDArray[Any]:
    """The memory of a CPU tensor. `Tensor.numpy` would leave the caller's tensor unresizable for good."""
    return np.from_dlpack(_Lent(tensor.resolve_neg()))


def to_host(*tensors: Tensor | None) -> list[Any]:
    """`tensors` on the CPU, differentiably, for one synchronization in all."""
    remote = {place: tensor for place, tensor in enumerate(tensors) if tensor is not None and not tensor.is_cpu}
    if not remote:
        return list(tensors)
    refuse_capture("a call that runs on the host")
    if len(remote) > 1 and not is_traced() and len({tensor.device for tensor in remote.values()}) == 1:
        copies = _OneCopy.apply(*remote.values())
    else:
        copies = [tensor.cpu() for tensor in remote.values()]
    fetched = dict(zip(remote, copies, strict=True))
    return [fetched.get(place, tensor) for place, tensor in enumerate(tensors)]


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` on `device`. From the host, that does not wait for the device where it need not."""
    if device.type not in QUEUES_COPIES or not tensor.is_cpu or is_traced():
        return tensor.to(device)
    refuse_capture("an argument on the host")
    return _staged(tensor, device).to(device, non_blocking=True)


def upload(device: torch.device, *tensors: Tensor | None) -> list[Any]:
    """`tensors` on `device`, with one copy for all on the host that need no gradient."""
    local = {place: t for place, t in enumerate(tensors) if t is not None and t.is_cpu and not t.requires_grad}
    sent: dict[int, Tensor] = {}
    if len(local) > 1 and not is_traced():
        raw = [_flat(tensor).view(torch.uint8) for tensor in local.values()]
        aligned = [pad(part, (0, -len(part) % 16)) for part in raw]
        parts = to_device(torch.cat(aligned), device).split([len(part) for part in aligned])
        for (place, tensor), part in zip(local.items(), parts, strict=True):
            sent[place] = part[: tensor.nbytes].view(tensor.dtype).view(tensor.shape)
    moved: list[Tensor | None] = []
    for place, given in enumerate(tensors):
        if given is None:
            moved.append(None)
        elif place in sent:
            moved.append(sent[place])
        else:
            moved.append(to_device(given, device))
    return moved


def through_host(function: Callable[..., Sequence[Tensor]], *arguments: object) -> tuple[Tensor, ...]:
    """`function` on the CPU, with its results sent to the device of the first tensor among its arguments."""
    tensors = [given for given in arguments if isinstance(given, Tensor)]
    fetched = iter(to_host(*tensors))
    on_host = [next(fetched) if isinstance(given, Tensor) else given for given in arguments]
    return tuple(to_device(result, tensors[0].device) for result in function(*on_host))


def refuse_capture(what: str) -> None:
    if not torch.compiler.is_compiling() and capturing():
        raise RuntimeError(
            f"a CUDA graph cannot capture {what}, which every replay would leave as it is now; keep the state and "
            "all arguments on the GPU, use Triton, and make the call once before the capture"
        )


def capturing() -> bool:
    """Whether a CUDA graph is recording the current stream, in place of running it."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def _staged(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy in pinned memory that is ours alone: the caller may overwrite its own before the device has read it."""
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu", pin_memory=device.type == "cuda").copy_(tensor)


class _Lent:
    """A tensor for DLPack, without the checks that make `Tensor.__dlpack__` cost as much as a small call."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __dlpack__(self, **_: object) -> "CapsuleType":
        return to_dlpack(self.tensor)


class _CopyContext(Protocol):
    """The `ctx` of `_OneCopy`."""

    device: torch.device
    needs_input_grad: tuple[bool, ...]

    def set_materialize_grads(self, value: bool) -> None: ...

    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...


class _OneCopy(torch.autograd.Function):
    """Several tensors of one device, brought to the host as one block of bytes."""

    @staticmethod
    def forward(ctx: _CopyContext, *tensors: Tensor) -> tuple[Tensor, ...]:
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
    def backward(ctx: _CopyContext, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        return tuple(None if gradient is None else to_device(gradient, ctx.device) for gradient in gradients)


def _flat(tensor: Tensor) -> Tensor:
    # A lone element counts as contiguous with any stride, which a view as bytes refuses.
    return tensor.resolve_neg().contiguous().as_strided((tensor.numel(),), (1,))
