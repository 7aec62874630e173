"""The fused GPU backend: one launch, or three when sequences are too few to fill the device and time is cut up.

Only sizes decide what is launched. No value is read on the host and nothing is kept between calls, so a CUDA
graph can record any of it.
"""

import math
from collections.abc import Sequence

import torch
import triton
from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._legs.interface import Backend, Plan
from hippo_torch._legs.triton import kernels
from hippo_torch._legs.triton.launch import all_registers, lanes, launch, warps
from hippo_torch._runtime.transfer import to_device

_SHORTEST_CHUNK = 64
_FEWEST_CHUNKS = 4  # splitting runs every step twice
_TABLE_ELEMENTS = 1 << 23
_REPLAYED_ELEMENTS = 1 << 26
_WARPS_PER_PROCESSOR = 16


def check(order: int, device: torch.device) -> None:
    if device.type != "cuda" and (device.type != "cpu" or isinstance(kernels.run, triton.JITFunction)):
        raise ValueError(
            f"backend 'triton' needs a CUDA or ROCm device, but the input is on {device}; use backend='auto'"
        )


def forward(plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None) -> Tensor:
    return run(_placed(plan, x.device), x, states, carry, backwards=False)


def adjoint(plan: Plan, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> Tensor:
    return run(_placed(plan, grad_x.device), grad_x, grad_states, grad_carry, backwards=True)


def growth_adjoint(
    plan: Plan, x: Tensor, carry: Tensor, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Keep a carry for each stretch of time; on the way back, run the stretch again and keep its changes."""
    batch, length, channels = x.shape
    plan = _placed(plan, x.device)
    stretch = max(math.isqrt(length), _REPLAYED_ELEMENTS // (batch * channels * plan.order))
    stretches = [slice(start, start + stretch) for start in range(0, length, stretch)]
    carries = [carry]
    parts = []
    for steps in stretches[:-1]:
        carries.append(run(plan.part(slice(None), steps), x[:, steps], None, carries[-1], backwards=False))
    for steps in reversed(stretches):
        part = plan.part(slice(None), steps)
        given = None if grad_states is None else grad_states[:, steps]
        changes = carry.new_empty(batch, channels, part.length, plan.order + 1)
        parts.append(carry.new_empty(batch, part.length, channels, dtype=torch.float64))
        run(part, x[:, steps], None, carries.pop(), backwards=False, changes=changes)
        grad_carry = run(
            part, grad_x[:, steps], given, grad_carry, backwards=True, changes=changes, to_growth=parts[-1]
        )
    return grad_carry, torch.cat(parts[::-1], 1) if len(parts) > 1 else parts[0]


class Stepper:
    """See `interface.Stepper`. A step is one launch."""

    def __init__(self, method: str, order: int, batch: int, channels: int, dtype: torch.dtype, device: torch.device):
        self.shape = (batch, 1, channels, order)
        self.device = device

    def clocks(self, plan: Plan) -> Sequence[Plan]:
        plan = _placed(plan, self.device)
        return [plan.part(slice(None), slice(k, k + 1)) for k in range(plan.length)]

    def forward(self, clock: Plan, x: Tensor, before: Tensor, c: Tensor, after: Tensor) -> bool:
        run(clock, x.unsqueeze(1), c.view(self.shape), before, backwards=False, final=after)
        return True

    def adjoint(self, clock: Plan, grad_x: Tensor, grad_before: Tensor, grad_c: Tensor, grad_after: Tensor) -> None:
        run(clock, grad_x.unsqueeze(1), grad_c.view(self.shape), grad_after, backwards=True, final=grad_before)


def run(
    plan: Plan,
    x: Tensor,
    states: Tensor | None,
    carry: Tensor | None,
    *,
    backwards: bool,
    final: Tensor | None = None,
    changes: Tensor | None = None,
    to_growth: Tensor | None = None,
) -> Tensor:
    """The carry at the far end. The tensors are as in `kernels`."""
    batch, length, channels = x.shape
    order = plan.order
    growth = plan.irregular
    sequences = batch * channels
    size = _chunk_length(plan, batch * channels, x.device)
    joints = (length - 1) // size
    if final is None:
        final = x.new_empty(batch, channels, 2 * order + 1, dtype=working_dtype(x.dtype))
    # The flags keep the kernel from touching a tensor that stands in for an absent one.
    clock = x.new_empty(0, 0, dtype=torch.float64) if growth is None else growth
    ends = final.new_empty(joints, *final.shape) if joints else final
    tables = final.new_empty(joints, plan.rows, order * order + 1) if joints else final
    tensors = (
        x,
        x if states is None else states,
        clock,
        final if carry is None else carry.contiguous(),
        final,
        ends,
        tables,
        final if changes is None else changes,
        clock if to_growth is None else to_growth,
    )
    strides = (
        *x.stride(),
        *((0, 0, 0, 0) if states is None else states.stride()),
        clock.stride(0) if plan.rows > 1 else 0,
        clock.stride(1),
    )
    sizes = plan.seen or 0, length, size, sequences, channels, plan.rows, order
    rule = [weight for number in plan.scheme.rule[1:] for weight in number] or [0.0] * 6

    # A hold reads each coefficient's neighbours by their lanes, so it keeps them in order, as if each had a thread.
    threads = min(lanes(order), 32 * warps(order)) if plan.scheme.hold is None else lanes(order)
    options = {} if plan.scheme.hold is None else all_registers(warps(order))

    def start(programs: int, summarizing: bool) -> None:
        has_states = states is not None and (backwards or not summarizing)
        flags = has_states, growth is not None, carry is not None, summarizing
        numbers = *strides, *sizes, *rule, *map(int, flags)
        constants = plan.scheme.hold, lanes(order), threads, backwards, changes is not None and not summarizing
        launch(kernels.run, programs, *tensors, *numbers, *constants, num_warps=warps(order), **options)

    if joints:
        start(joints * (sequences + plan.rows), summarizing=True)
        launch(kernels.link, sequences, ends, tables, joints, sequences, channels, plan.rows, order, lanes(order))
    start((joints + 1) * sequences, summarizing=False)
    return final


def _placed(plan: Plan, device: torch.device) -> Plan:
    return plan if plan.irregular is None else plan._replace(irregular=to_device(plan.irregular, device))


def _slots(device: torch.device) -> int:
    """How many warps keep the device busy. The interpreter runs one at a time."""
    if device.type != "cuda":
        return 1
    return _WARPS_PER_PROCESSOR * torch.cuda.get_device_properties(device).multi_processor_count


def _chunk_length(plan: Plan, sequences: int, device: torch.device) -> int:
    if plan.order > kernels.MOST_LANES_IN_CHUNKS.value:
        return plan.length
    if plan.chunk is not None:
        return plan.chunk
    # A table takes as long as `order` steps, and `link` takes the chunks one by one.
    shortest = max(_SHORTEST_CHUNK, plan.order, math.isqrt(plan.length))
    if plan.length <= (_FEWEST_CHUNKS - 1) * shortest:
        return plan.length
    programs = _slots(device) // warps(plan.order)
    chunks = min(programs // (sequences + plan.rows), _TABLE_ELEMENTS // (plan.rows * plan.order**2))
    return plan.length if chunks < _FEWEST_CHUNKS else max(shortest, -(-plan.length // chunks))


BACKEND = Backend("triton", check, forward, adjoint, growth_adjoint, stepper=Stepper)
