"""One sample at a time: a product and a compensated sum, without the engine, whose set-up costs ten times as much."""

from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeGuard

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.carry import two_sum, working_dtype
from hippo_torch._common.operators import Context
from hippo_torch._numba.kinds import Array
from hippo_torch._runtime import cache
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced
from hippo_torch._windows import operator, tables
from hippo_torch._windows.chunk_starts import Flags
from hippo_torch._windows.system import System


def stock_step(system: System, x: Tensor, carry: Tensor | None, flags: Flags) -> Tensor:
    """The `carry` (batch, channels, 2 order) after `x` (batch, channels), in torch's own operations."""
    working = working_dtype(x.dtype)
    with ThreadPoolExecutor(1) as untraced:  # the tracer sees only this thread, so the matrix becomes a constant
        matrix = torch.tensor(untraced.submit(_matrix, system, working).result()).to(x.device)
    if carry is None:
        carry = x.new_zeros(*x.shape, 2 * system.order, dtype=working)
    before = carry if flags.restart is None else torch.where(flags.restart[..., None], 0, carry)
    high, low = before.chunk(2, 2)
    moved = torch.cat([high + low, x.to(working)[..., None]], 2) @ matrix
    if system.near(0):
        after = torch.cat(two_sum(high, moved + low), 2)
    else:
        after = torch.cat([moved, torch.zeros_like(moved)], 2)
    if flags.real is not None:
        after = torch.where(flags.real[..., None], after, carry)
    return after


def quick_step(
    system: System, x: object, carry: Tensor, pending: Tensor, reset: object
) -> tuple[Tensor, Tensor] | None:
    """The coefficients and the carry after `x` (batch, *channels), by a kernel; None if the general call must serve."""
    if is_traced() or not (_on_cpu(x) and _on_cpu(carry) and _on_cpu(pending)):
        return None
    if not (x.dtype is carry.dtype is working_dtype(x.dtype)) or carry.shape != (*x.shape, 2 * system.order):
        return None
    if np.count_nonzero(pending.numpy()) or not x.numel() or not kernels.numba_works():
        return None
    if reset is not None:
        if not (_on_cpu(reset) and reset.dtype is torch.bool and reset.shape == x.shape[:1]):
            return None
        if reset.any():
            carry = carry.masked_fill(reset.view(-1, *[1] * x.ndim) if x.ndim else reset, 0)
    with kernels.NUMBA_FALLBACK:
        if x.requires_grad or carry.requires_grad:
            return _Step.apply(x, carry, system)
        return _forward(x, carry, system)
    return None


def _on_cpu(tensor: object) -> TypeGuard[Tensor]:
    return type(tensor) is Tensor and is_bare_tensor(tensor) and tensor.is_cpu


def _matrix(system: System, dtype: torch.dtype) -> Array:
    """(order + 1, order): from the coefficients and the sample to their change, if `near`, or else to the next ones."""
    held = tables.fetch(system, 1, torch.empty(0, dtype=dtype, device=kernels.HOST))
    return torch.cat([held.powers[0], held.latest(1)]).numpy()


def _forward(x: Tensor, carry: Tensor, system: System) -> tuple[Tensor, Tensor]:
    from hippo_torch._windows import step_kernel

    def build() -> tuple[Tensor]:
        return (torch.from_numpy(step_kernel.panels(_matrix(system, x.dtype))),)

    (panels,) = cache.fetch(("window step", system, x.dtype), build, lasting=True)
    x = x.contiguous()
    carry = carry.contiguous()
    c = x.new_empty((*x.shape, system.order))
    after = torch.empty_like(carry)
    addresses = x.data_ptr(), carry.data_ptr(), c.data_ptr(), after.data_ptr()
    step_kernel.run(addresses, x.numel(), panels.numpy(), system.near(0))
    return c, after


class _Context(Context, Protocol):
    system: System


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, x: Tensor, carry: Tensor, system: System) -> tuple[Tensor, Tensor]:
        ctx.system = system
        return _forward(x, carry, system)

    @staticmethod
    def backward(ctx: _Context, grad_c: Tensor, grad_after: Tensor) -> tuple[Tensor, Tensor, None]:
        order = ctx.system.order
        grad_coefficients = (grad_c + grad_after[..., :order]).reshape(-1, order)
        grad_x, grad_before = operator.step_adjoint(ctx.system, grad_coefficients)
        return grad_x.view(grad_c.shape[:-1]), grad_before.view(grad_after.shape), None
