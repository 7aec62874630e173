"""Whether a trainable layer may hand its submodules' weights to an operator, in place of calling them."""

import torch
from torch import Tensor, nn

from hippo_torch._common import exporting
from hippo_torch._common.fused_gradients import Weights
from hippo_torch._common.operators import autocasting
from hippo_torch._legs import arguments
from hippo_torch._legs.interface import Settings
from hippo_torch._runtime.torch_private import hooked, transformed
from hippo_torch.nn.memory import LegS


def fusable(x: Tensor, write: nn.Module, memory: nn.Module, read: nn.Module) -> bool:
    """Whether one operator may replace the calls of `write`, `memory` and `read`.

    It may not if something depends on those calls being made: a hook, a wrapper, a parametrization, quantization,
    `torch.func` or a tracer. The weights must also have the device of `x`, and its dtype unless autocast converts them.
    """
    if transformed() or torch.jit.is_tracing() or exporting.stock_only() or 0 in x.shape:
        return False
    if not (untouched(write, nn.Linear) and untouched(read, nn.Linear) and untouched(memory, LegS)):
        return False
    tensors = [tensor for tensor in (x, *weights(write, read)) if tensor is not None]
    if any(not is_ordinary(tensor) or tensor.device != x.device for tensor in tensors):
        return False
    dtypes = {tensor.dtype for tensor in tensors}
    mixable = autocasting(x.device) and dtypes <= {torch.float32, torch.float16, torch.bfloat16}
    return len(dtypes) == 1 or mixable


def untouched(module: nn.Module, kind: type) -> bool:
    """Whether calling `module` runs the `forward` of `kind`, and nothing else."""
    return type(module) is kind and not hooked(module) and "forward" not in module.__dict__


def inherits(module: nn.Module, kind: type, method: str) -> bool:
    """Whether `module` has that `method` just as `kind` defines it."""
    return getattr(type(module), method) is getattr(kind, method) and method not in module.__dict__


def weights(write: nn.Module, read: nn.Module) -> Weights:
    return Weights(write.weight, write.bias, read.weight, read.bias)  # type: ignore[arg-type]


def settings(layer: LegS, dtype: torch.dtype) -> Settings:
    """The settings of `layer`, if all its coefficients fit in `dtype`."""
    checked = arguments.settings(layer.order, layer.method, layer.backend)
    arguments.headroom(checked, dtype, None)
    return checked


def is_ordinary(tensor: Tensor) -> bool:
    """Whether `tensor` is dense, and of no subclass that may redefine its operations."""
    # A compiler traces with subclasses of its own, so there only `__tensor_flatten__` reveals the user's.
    if not (torch.compiler.is_compiling() or type(tensor) in (Tensor, nn.Parameter)):
        return False
    return tensor.layout == torch.strided and not hasattr(tensor, "__tensor_flatten__")
