"""Launching the kernel."""

from contextlib import nullcontext
from typing import NamedTuple

import torch
import triton
from torch import Tensor

from hippo_torch._common.kernels import KernelError
from hippo_torch._legs.interface import Plan
from hippo_torch._legs.triton import kernels
from hippo_torch._runtime.transfer import to_device


class Run(NamedTuple):
    """What the launches of one call share. The tensors are as in `kernels`."""

    plan: Plan
    growth: Tensor | None
    size: int  # of a chunk of time
    changes: Tensor | None = None
    sums: Tensor | None = None


def lanes(order: int) -> int:
    return max(4, triton.next_power_of_2(order))


def options(order: int) -> dict[str, int]:
    """For the compiler: up to four coefficients to a thread, while the warps last."""
    return {"num_warps": min(16, max(1, lanes(order) // 128)), "enable_fp_fusion": True}


def place_growth(plan: Plan, dtype: torch.dtype, device: torch.device) -> Tensor | None:
    if plan.irregular is None:
        return None
    # Only step 0 may be infinite, so a gap beyond the range of the dtype must not round to that.
    growth = plan.irregular.where(plan.irregular.isinf(), plan.irregular.clamp(max=torch.finfo(dtype).max))
    return to_device(growth.to(dtype).contiguous(), device)


def launch(run: Run, x: Tensor, states: Tensor | None, starts: Tensor, backwards: bool) -> Tensor:
    """The carry at the far end of each chunk, from `starts` (chunks, batch, channels, 2 order + 1)."""
    plan, final, (batch, length, channels) = run.plan, starts.new_empty(starts.shape), x.shape
    tensors = x, states, starts, final, run.growth, run.changes, run.sums
    strides = (
        *x.stride(),
        *((0, 0, 0, 0) if states is None else states.stride()),
        starts.stride(0),
        0 if run.growth is None or len(run.growth) == 1 else run.growth.stride(0),
    )
    sizes = plan.seen or 0, length, run.size, batch * channels, channels, plan.order
    rule = [weight for number in plan.scheme.rule[1:] for weight in number]
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(x.device) if x.is_cuda else nullcontext():
        try:
            kernels.run[(len(starts) * batch * channels,)](
                *tensors, *strides, *sizes, *rule, lanes(plan.order), backwards, **options(plan.order)
            )
        except Exception as error:
            raise KernelError("triton", error) from error
    return final
