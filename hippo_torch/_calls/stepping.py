"""One sample at a time.

A step is `legs` on a length of 1. On the CPU that call's checks and bookkeeping cost ten times the
arithmetic, so the plainest steps go straight to a kernel.
"""

from typing import Any

import torch
from torch import Tensor

from hippo_torch import _backends as backends
from hippo_torch._calls import checks
from hippo_torch._calls.checks import Values
from hippo_torch._ops import recurrence as ops
from hippo_torch.functional import legs
from hippo_torch.state import LegSState


def step(
    x: Tensor, order: int, method: str, backend: str, state: LegSState | None, time: Values | None
) -> tuple[Tensor, LegSState]:
    """`legs` on one sample, (batch, *channels) or a scalar."""
    if time is None and type(state) is LegSState and not ops.observed() and ops.plain(x):
        carry, seen = state._carry, state._seen
        if seen and seen > 1 and state._method == method and x.is_cpu and carry.is_cpu and x.dtype is carry.dtype:
            kernel = backends.single_step(backend, method, order, x.dtype, x.shape, carry.shape)
            if kernel is not None:
                if x.requires_grad or carry.requires_grad:
                    c, carry, finite = _Step.apply(x, carry, kernel, seen, method, backend)
                else:
                    c, carry, finite = kernel.forward(seen, x, carry)
                if finite:  # else `legs` tells an overflow from a NaN that was given
                    return c, LegSState(method, carry, seen + 1, None, None, None)
    x = checks.real_tensor("x", x)
    axis = min(1, x.ndim)
    times = None if time is None else checks.time(time, tuple(x.shape[:1]))
    c, state = legs(x.unsqueeze(axis), order, method, state=state, times=times, return_state=True, backend=backend)
    return c.squeeze(axis), state


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, carry: Tensor, kernel: Any, seen: int, method: str, backend: str) -> Any:
        ctx.arguments = kernel, seen, method, backend
        return kernel.forward(seen, x, carry)

    @staticmethod
    def backward(ctx: Any, grad_c: Tensor, grad_carry: Tensor, _: None) -> Any:
        kernel, seen, method, backend = ctx.arguments
        if not torch.is_grad_enabled() and not ops.observed() and ops.plain(grad_c) and ops.plain(grad_carry):
            return *kernel.adjoint(seen, grad_c, grad_carry), None, None, None, None
        order = grad_c.shape[-1]
        settings = ops.Settings(seen, order, method, backend, time_first=False, complete=True, transposed=True)
        grad_x, first = ops.recurrence(
            grad_c.reshape(-1, 1, 1, order), grad_carry.reshape(-1, 1, 2 * order + 1), None, settings
        )
        return grad_x.reshape(grad_c.shape[:-1]), first.reshape(grad_carry.shape), None, None, None, None
