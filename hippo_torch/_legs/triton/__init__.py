"""The fused GPU backend for the four-number schemes: one launch, with the state in registers.

When there are too few sequences to fill the device, time is cut into chunks. A first launch finds
what each chunk does by itself, a scan turns that into the state at each boundary, and a second
launch runs all chunks from their true starts.
"""

import math
from collections.abc import Sequence

import torch
import triton
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._common.carry import Carry, advanced, zero_carry
from hippo_torch._common.products import merged, scan
from hippo_torch._legs import torch_step
from hippo_torch._legs.interface import Backend, Plan
from hippo_torch._legs.triton import kernels
from hippo_torch._legs.triton.launch import Run, launch, options, place_growth
from hippo_torch._runtime import cache

_SHORTEST_CHUNK = 64
_FEWEST_CHUNKS = 4  # splitting runs every step twice
_TABLE_ELEMENTS = 1 << 23
_REPLAYED_ELEMENTS = 1 << 24
_WARPS_PER_PROCESSOR = 16


def check(order: int, device: torch.device) -> None:
    if device.type != "cuda" and (device.type != "cpu" or isinstance(kernels.run, triton.JITFunction)):
        raise ValueError(
            f"backend 'triton' needs a CUDA or ROCm device, but the input is on {device}; use backend='auto'"
        )


def forward(plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None) -> Tensor:
    carry = zero_carry(x, plan.order) if carry is None else carry.contiguous()
    return _forward(_prepare(plan, carry), x, carry, states)


def adjoint(plan: Plan, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> Tensor:
    return _adjoint(_prepare(plan, grad_carry), grad_x, grad_carry.contiguous(), grad_states)


def growth_adjoint(
    plan: Plan, x: Tensor, carry: Tensor, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Keep a carry for each stretch of time; on the way back, run the stretch again and keep its changes."""
    batch, length, channels = x.shape
    reach = max(math.isqrt(length), _REPLAYED_ELEMENTS // (batch * channels * plan.order))
    stretches = [slice(start, start + reach) for start in range(0, length, reach)]
    runs, carries = [_prepare(plan.part(slice(None), steps), carry) for steps in stretches], [carry.contiguous()]
    for run, steps in zip(runs[:-1], stretches, strict=False):
        carries.append(_forward(run, x[:, steps], carries[-1], None))

    grad_growth = torch.empty_like(grad_x)
    for run, steps, carry in reversed(list(zip(runs, stretches, carries, strict=True))):
        shape, samples = (batch, channels, run.plan.length), x[:, steps].to(carry.dtype)
        changes, sums = carry.new_empty(*shape, plan.order), carry.new_empty(*shape, 3)
        run = run._replace(changes=changes, sums=sums)
        _forward(run, samples, carry, None)
        given = None if grad_states is None else grad_states[:, steps]
        grad_carry = _adjoint(run, grad_x[:, steps], grad_carry.contiguous(), given)
        previous = torch.cat([Carry.of(carry).last.unsqueeze(1), samples[:, :-1]], 1)
        assert run.growth is not None
        parts = previous, samples, *sums.transpose(1, 2).unbind(3)
        grad_growth[:, steps] = torch_step.growth_gradient(plan.scheme, run.growth.unsqueeze(2), *parts)
    return grad_carry, grad_growth


class Stepper:
    """See `base.Stepper`. The growth of all steps goes to the device at once, and nothing waits for a result."""

    def __init__(self, method: str, order: int, batch: int, channels: int, dtype: torch.dtype, device: torch.device):
        self.shape, self.dtype, self.device = (batch, 1, channels, order), dtype, device

    def clocks(self, plan: Plan) -> Sequence[Run]:
        growth = place_growth(plan, self.dtype, self.device)
        columns = [None] * plan.length if growth is None else growth.T.contiguous().unsqueeze(2).unbind()
        return [Run(plan.part(slice(None), slice(k, k + 1)), column, 1) for k, column in enumerate(columns)]

    def forward(self, clock: Run, x: Tensor, before: Tensor, c: Tensor, after: Tensor) -> bool:
        after.copy_(launch(clock, x.unsqueeze(1), c.view(self.shape), before.unsqueeze(0), False)[0])
        return True

    def adjoint(self, clock: Run, grad_x: Tensor, grad_before: Tensor, grad_c: Tensor, grad_after: Tensor) -> None:
        grad_before.copy_(launch(clock, grad_x.unsqueeze(1), grad_c.view(self.shape), grad_after.unsqueeze(0), True)[0])


def _prepare(plan: Plan, carry: Tensor) -> Run:
    return Run(plan, place_growth(plan, carry.dtype, carry.device), _chunk_length(plan, carry))


def _forward(run: Run, x: Tensor, carry: Tensor, states: Tensor | None) -> Tensor:
    plan = run.plan
    starts = carry.expand(-(-plan.length // run.size), -1, -1, -1)
    if len(starts) > 1:
        changes = _moved(launch(run, x, None, starts, False)[:-1], carry)
        scan(changes.view(len(changes), plan.rows, -1, plan.order), _levels(run, carry))
        starts = torch.cat([starts[:1], advanced(starts[1:], changes, Carry.of(starts[1:]).last)])
    return _only(launch(run, x, states, starts, False), -1)


def _adjoint(run: Run, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> Tensor:
    plan, size, starts = run.plan, run.size, grad_carry.unsqueeze(0)
    if size < plan.length:
        starts = torch.cat([starts.new_zeros((plan.length - 1) // size, *grad_carry.shape), starts])
        after = Carry.of(launch(run, grad_x, grad_states, starts, True)[1:]).high.contiguous()
        scan(after.view(len(after), plan.rows, -1, plan.order), _levels(run, grad_carry), transposed=True)
        Carry.of(starts[:-1]).high.copy_(after)
    firsts = launch(run, grad_x, grad_states, starts, True)
    if size < plan.length:
        grad_x[:, size - 1 : -1 : size] += Carry.of(firsts[1:]).last.transpose(0, 1)
    return _only(firsts, 0)


def _moved(after: Tensor, before: Tensor) -> Tensor:
    """How far the coefficients have come from one carry to another."""
    difference = Carry.of(after - before)
    return difference.high + difference.low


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
    # The scan's products would take a NaN across a reset.
    return size if plan.length > (_FEWEST_CHUNKS - 1) * size and not plan.resets() else plan.length


def _levels(run: Run, like: Tensor) -> Sequence[Tensor]:
    """What the chunks do to a state, for `scan`: the kernel itself, run on the unit vectors with no input."""
    plan, size = run.plan, run.size
    order, chunks = plan.order, -(-plan.length // size)

    def build(length: int) -> tuple[Tensor, ...]:
        units = pad(torch.eye(order, dtype=like.dtype, device=like.device), (0, order + 1)).repeat(plan.rows, 1, 1)
        silence = like.new_zeros(()).expand(plan.rows, length, order)
        starts = units.expand(-(-length // size), -1, -1, -1)
        return tuple(merged(_moved(launch(Run(plan, run.growth, size), silence, None, starts, False), units)))

    if not plan.fresh:
        return build(plan.length)
    return cache.fetch(
        (*plan.key("triton", like), size),
        lambda: build(triton.next_power_of_2(chunks) * size),
        lasting=True,
        suffices=lambda held: len(held[0]) >= chunks,
    )


BACKEND = Backend("triton", check, forward, adjoint, growth_adjoint, stepper=Stepper)
