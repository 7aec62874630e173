"""Comparing a Triton kernel's results with a reference's. Each family of kernels brings a small case of its own."""

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._runtime.errors import KernelError

_LEAST_SCALE = 1e-3  # a result that should be zero is judged by its absolute error


def compare(name: str, got: Tensor, want: Tensor, tolerance: float) -> None:
    """Raise KernelError unless `got` is within `tolerance` of `want`, relative to the largest entry of `want`."""
    if not want.numel():
        return
    scale = want.abs().max().clamp(min=_LEAST_SCALE)
    error = float((got.cpu().double() - want).abs().max() / scale)
    if not error <= tolerance:
        raise KernelError("triton", f"its {name} in a self-check is off by {error:.1e}")


def rounding(dtype: torch.dtype) -> float:
    """The tolerance for a result that is computed in the working precision of `dtype`, and stored in `dtype`."""
    return max(1e-10, 300 * torch.finfo(working_dtype(dtype)).eps, torch.finfo(dtype).eps)


def varied(*shape: int) -> Tensor:
    """Numbers in float64 that every dtype holds exactly. They leave the random generators alone."""
    waves = np.cos(np.arange(np.prod(shape)) ** 2.0)
    return torch.from_numpy(np.rint(64 * waves).reshape(shape) / 64)
