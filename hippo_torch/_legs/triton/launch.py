"""Compiling and launching a kernel."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext

import torch
import triton
from torch import Tensor

from hippo_torch._common.kernels import KernelError


def unspecialized(function: Callable[..., None]) -> triton.JITFunction:
    """`triton.jit`, without its variants for sizes and addresses that are 1 or multiples of 16."""
    parameters = inspect.signature(function).parameters
    return triton.jit(function, do_not_specialize=[name for name in parameters if not name.isupper()])


def lanes(order: int) -> int:
    return max(4, triton.next_power_of_2(order))


def warps(order: int) -> int:
    """Up to four coefficients to a thread, while the warps last."""
    return min(16, max(1, lanes(order) // 128))


def all_registers(num_warps: int) -> dict[str, int]:
    """The option that lets a kernel use all registers. Without it, NVIDIA's assembler may prefer to spill."""
    return {} if torch.version.hip else {"maxnreg": min(255, 65_536 // (32 * num_warps))}


def launch(kernel: triton.JITFunction, programs: int, *arguments: object, num_warps: int = 4, **options: int) -> None:
    first = next(argument for argument in arguments if isinstance(argument, Tensor))
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        try:
            kernel[(programs,)](*arguments, num_warps=num_warps, enable_fp_fusion=True, **options)
        except Exception as error:
            raise KernelError("triton", error) from error
