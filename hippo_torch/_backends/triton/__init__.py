"""The fused GPU backend for the four-number schemes: one launch, with the state in registers.

When there are too few sequences to fill the device, time is cut into chunks. A first launch finds
what each chunk does by itself, a scan turns that into the state at each boundary, and a second
launch runs all chunks from their true starts.
"""

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
import torch
import triton
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._backends.base import Plan, advanced, zero_carry
from hippo_torch._backends.products import merged, scan
from hippo_torch._backends.triton import kernels
from hippo_torch._runtime import cache

_SHORTEST_CHUNK = 64
_FEWEST_CHUNKS = 4  # splitting runs every step twice
_TABLE_ELEMENTS = 1 << 23
_WARPS_PER_PROCESSOR = 16


def check(order: int, device: torch.device) -> None:
    if device.type != "cuda" and (device.type != "cpu" or isinstance(kernels.run, triton.JITFunction)):
        raise ValueError(
            f"backend 'triton' needs a CUDA or ROCm device, but the input is on {device}; use backend='auto'"
        )


def forward(plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None) -> Tensor:
    carry = zero_carry(x, plan.order) if carry is None else carry.contiguous()
    growth, size, order = _growth(plan, carry), _chunk_length(plan, carry), plan.order
    starts = carry.expand(-(-plan.length // size), -1, -1, -1)
    if len(starts) > 1:
        moved = _launch(plan, growth, size, x, None, starts, False)[:-1] - carry
        changes = moved[..., :order] + moved[..., order:-1]
        scan(changes.view(len(changes), plan.rows, -1, order), _levels(plan, growth, size, carry))
        starts = torch.cat([starts[:1], advanced(starts[1:], changes, starts[1:, ..., -1])])
    return _only(_launch(plan, growth, size, x, states, starts, False), -1)


def adjoint(plan: Plan, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> Tensor:
    growth, size, order = _growth(plan, grad_carry), _chunk_length(plan, grad_carry), plan.order
    starts = grad_carry.contiguous().unsqueeze(0)
    if size < plan.length:
        starts = torch.cat([starts.new_zeros((plan.length - 1) // size, *grad_carry.shape), starts])
        after = _launch(plan, growth, size, grad_x, grad_states, starts, True)[1:, ..., :order].contiguous()
        scan(after.view(len(after), plan.rows, -1, order), _levels(plan, growth, size, grad_carry), transposed=True)
        starts[:-1, ..., :order] = after
    firsts = _launch(plan, growth, size, grad_x, grad_states, starts, True)
    if size < plan.length:
        grad_x[:, size - 1 : -1 : size] += firsts[1:, ..., -1].transpose(0, 1)
    return _only(firsts, 0)


def lanes(order: int) -> int:
    return max(4, triton.next_power_of_2(order))


def options(order: int) -> dict[str, int]:
    """For the compiler: up to four coefficients to a thread, while the warps last."""
    return {"num_warps": min(16, max(1, lanes(order) // 128)), "enable_fp_fusion": True}


def _only(carries: Tensor, chunk: int) -> Tensor:
    # A view would keep every chunk's carry alive, and save them all with the state.
    return carries[chunk].clone() if len(carries) > 1 else carries[0]


def _slots(device: torch.device) -> int:
    """How many warps keep the device busy. The interpreter runs one at a time."""
    if device.type != "cuda":
        return 1
    return _WARPS_PER_PROCESSOR * torch.cuda.get_device_properties(device).multi_processor_count


def _chunk_length(plan: Plan, carry: Tensor) -> int:
    programs = _slots(carry.device) // options(plan.order)["num_warps"]
    chunks = min(programs // (carry.shape[0] * carry.shape[1]), _TABLE_ELEMENTS // (plan.rows * plan.order**2))
    # Tables that no later call can use must pay for themselves, and take `order` sequences for each clock.
    if chunks < _FEWEST_CHUNKS or not (plan.fresh or _FEWEST_CHUNKS * plan.rows * plan.order <= programs):
        return plan.length
    size = max(_SHORTEST_CHUNK, triton.next_power_of_2(-(-plan.length // chunks)))
    return size if plan.length > (_FEWEST_CHUNKS - 1) * size else plan.length


def _growth(plan: Plan, like: Tensor) -> Tensor | None:
    if plan.irregular is None:
        return None
    # Only step 0 may be infinite, so a gap beyond the range of the dtype must not round to that.
    growth = np.where(np.isinf(plan.irregular), np.inf, np.minimum(plan.irregular, torch.finfo(like.dtype).max))
    return torch.from_numpy(growth).to(like.dtype).contiguous().to(like.device)


def _levels(plan: Plan, growth: Tensor | None, size: int, like: Tensor) -> Sequence[Tensor]:
    """What the chunks do to a state, for `scan`: the kernel itself, run on the unit vectors with no input."""
    order, chunks = plan.order, -(-plan.length // size)

    def build(length: int) -> tuple[Tensor, ...]:
        units = pad(torch.eye(order, dtype=like.dtype, device=like.device), (0, order + 1)).repeat(plan.rows, 1, 1)
        silence, starts = (
            like.new_zeros(()).expand(plan.rows, length, order),
            units.expand(-(-length // size), -1, -1, -1),
        )
        moved = _launch(plan, growth, size, silence, None, starts, False).sub_(units)
        return tuple(merged(moved[..., :order] + moved[..., order:-1]))

    if not plan.fresh:
        return build(plan.length)
    return cache.fetch(
        (*plan.key("triton", like), size),
        lambda: build(triton.next_power_of_2(chunks) * size),
        lasting=True,
        suffices=lambda held: len(held[0]) >= chunks,
    )


def _launch(
    plan: Plan, growth: Tensor | None, size: int, x: Tensor, states: Tensor | None, starts: Tensor, backwards: bool
) -> Tensor:
    """The carry at the far end of each chunk, from `starts` (chunks, batch, channels, 2 order + 1)."""
    final, (batch, length, channels) = starts.new_empty(starts.shape), x.shape
    strides = (
        *x.stride(),
        *((0, 0, 0, 0) if states is None else states.stride()),
        starts.stride(0),
        0 if plan.rows == 1 else length,
    )
    sizes = plan.seen or 0, length, size, batch * channels, channels, plan.order
    rule = [weight for number in plan.scheme.rule[1:] for weight in number]
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(x.device) if x.is_cuda else nullcontext():
        kernels.run[(len(starts) * batch * channels,)](
            x,
            states,
            starts,
            final,
            growth,
            *strides,
            *sizes,
            *rule,
            lanes(plan.order),
            backwards,
            **options(plan.order),
        )
    return final
