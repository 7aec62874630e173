"""The matrix products over all the channels, which torch hands to cuBLAS, and the precision of their inputs."""

import torch
from torch import Tensor


def input_dtype(signals: Tensor, working: torch.dtype) -> torch.dtype:
    """bfloat16 for signals in bfloat16, where cuBLAS can return their products in float32; else the `working` dtype.

    Never float16, whose range would hold neither the coefficients of a large input nor an unscaled gradient.
    """
    if signals.dtype != torch.bfloat16:
        return working
    if signals.is_cuda and (torch.version.hip or torch.cuda.get_device_capability(signals.device) < (8, 0)):
        return working
    return torch.bfloat16


def product(left: Tensor, right: Tensor) -> Tensor:
    """A batch of products, summed and returned in float32 or float64. Float32 inputs follow the user's TF32 setting."""
    if left.dtype != torch.bfloat16:
        return torch.bmm(left, right)
    if left.is_cuda:
        return torch.bmm(left, right, out_dtype=torch.float32)
    return torch.bmm(left.float(), right.float())  # beside the interpreter, where torch has no such product
