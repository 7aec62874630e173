"""The recurrence from tables, in stock torch operations on any device.

This module picks one of three engines, and cuts a call into parts whose tables fit in memory:

- `summed`: the last state alone, as one product with the quadrature weights;
- `chunked`: all states on one clock, parallel in time;
- `stepwise`: a product per step, for very short calls, a clock per sequence, and resets.

The padding among evenly spaced samples is cut out first, so that they too can share one clock.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common.carry import Carry, advanced, carry_gradient, working_dtype, zero_carry
from hippo_torch._common.schemes import RESET, START
from hippo_torch._legs import torch_step
from hippo_torch._legs.dense import chunked, stepwise, summed
from hippo_torch._legs.interface import Backend, Plan
from hippo_torch._runtime import cache, transfer


class Engine(Protocol):
    """Runs one part. `c` is (batch, channels, order); `samples` (batch, channels, 1 + length) begins
    with the sample before the part."""

    def extent(self, plan: Plan, dtype: torch.dtype) -> tuple[int, int]:
        """The most clocks and samples in a part."""

    def forward(self, plan: Plan, c: Tensor, samples: Tensor, states: Tensor | None) -> Tensor:
        """Fill `states`, and return the change in `c`: from zero, in rows that were reset."""

    def adjoint(self, plan: Plan, grad_c: Tensor, grad_states: Tensor | None) -> tuple[Tensor, Tensor]:
        """The gradients of `c` and `samples`."""


def check(order: int, device: torch.device) -> None:
    """Every order and device is served."""


def forward(plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None) -> Tensor:
    x = x.to(working_dtype(x.dtype))
    if states is None and summed.serves_whole(plan):
        c = summed.whole(plan, x).view(len(x), -1, plan.order)
        return Carry(c, torch.zeros_like(c), x[:, -1]).joined()
    carry = zero_carry(x, plan.order) if carry is None else carry
    if states is None and plan.resets():
        plan, current, unbroken = _last_streams(plan, x.device)
        x = torch.where(current, x, 0)
        carry = torch.where(unbroken, carry, 0)
    if not _closes_up(plan, x.dtype, states):
        return _forward(_engine(plan, states), plan, x, carry, states)
    even, sources, ranks = _close_up(plan, x.device)
    closed = None
    if states is not None:
        closed = states.new_empty(len(x), 1 + even.length, *states.shape[2:])
        closed[:, 0] = Carry.of(carry).high
    packed = x.gather(1, sources.expand(-1, -1, x.shape[2]))
    final = _forward(chunked, even, packed, carry, None if closed is None else closed[:, 1:])
    Carry.of(final).last.copy_(x[:, -1])
    if states is not None and closed is not None:
        torch.gather(closed, 1, ranks.expand_as(states), out=states)
    return final


def adjoint(plan: Plan, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> Tensor:
    if grad_states is None and plan.resets():
        plan, current, unbroken = _last_streams(plan, grad_x.device)
        first = adjoint(plan, grad_x, grad_carry, None)
        grad_x.masked_fill_(~current, 0)
        return torch.where(unbroken, first, 0)
    grad_c, _, grad_last = Carry.of(grad_carry)
    if not _closes_up(plan, grad_x.dtype, grad_states):
        return _adjoint(_engine(plan, grad_states), plan, grad_x, grad_c, grad_last, grad_states)
    even, sources, ranks = _close_up(plan, grad_x.device)
    closed = None
    if grad_states is not None:
        closed = grad_x.new_zeros(len(grad_x), 1 + even.length, *grad_states.shape[2:])
        closed.scatter_add_(1, ranks.expand_as(grad_states), grad_states.to(closed.dtype))
    packed = grad_x.new_empty(len(grad_x), even.length, grad_x.shape[2])
    nothing = torch.zeros_like(grad_last)
    result = _adjoint(chunked, even, packed, grad_c, nothing, None if closed is None else closed[:, 1:])
    grad_x.zero_().scatter_(1, sources.expand_as(packed), packed)
    grad_x[:, -1] += grad_last
    if closed is None:
        return result
    return result + carry_gradient(closed[:, 0], nothing)


def _engine(plan: Plan, states: Tensor | None) -> Engine:
    if plan.length <= 2 and plan.seen and plan.irregular is None:
        return stepwise
    if states is None:
        return summed
    if plan.rows == 1 and not plan.resets():
        return chunked
    return stepwise


def _parts(engine: Engine, plan: Plan, dtype: torch.dtype) -> tuple[list[slice], list[slice]]:
    rows, length = engine.extent(plan, dtype)
    groups = [slice(None)] if plan.rows == 1 else [slice(row, row + rows) for row in range(0, plan.rows, rows)]
    return groups, [slice(start, start + length) for start in range(0, plan.length, length)]


def _forward(engine: Engine, plan: Plan, x: Tensor, carry: Tensor, states: Tensor | None) -> Tensor:
    groups, stretches = _parts(engine, plan, x.dtype)
    finals = []
    for rows in groups:
        running = carry[rows]
        for steps in stretches:
            part = plan.part(rows, steps)
            c, _, last = Carry.of(running)
            samples = torch.cat([last.unsqueeze(-1), x[rows, steps].mT], -1)
            change = engine.forward(part, c, samples, None if states is None else states[rows, steps])
            if part.resets():
                running = torch.where(stepwise.marked(part.growth() == RESET, x.device).any(0), 0, running)
            running = advanced(running, change, samples[..., -1])
        finals.append(running)
    return torch.cat(finals) if len(finals) > 1 else finals[0]


def _adjoint(
    engine: Engine, plan: Plan, grad_x: Tensor, grad_c: Tensor, grad_last: Tensor, grad_states: Tensor | None
) -> Tensor:
    groups, stretches = _parts(engine, plan, grad_x.dtype)
    firsts = []
    for rows in groups:
        running = grad_c[rows]
        grad_next = grad_last[rows]  # of a stretch's last sample, from the stretch after it
        for steps in reversed(stretches):
            given = None if grad_states is None else grad_states[rows, steps]
            running, grad_samples = engine.adjoint(plan.part(rows, steps), running, given)
            grad_samples[..., -1] += grad_next
            grad_x[rows, steps] = grad_samples[..., 1:].mT
            grad_next = grad_samples[..., 0]
        firsts.append(carry_gradient(running, grad_next))
    return torch.cat(firsts) if len(firsts) > 1 else firsts[0]


def _closes_up(plan: Plan, dtype: torch.dtype, states: Tensor | None) -> bool:
    if plan.seen is None or plan.irregular is None:
        return False
    # For the last state, weights for each sequence cost less than chunk tables that cannot be held.
    return states is not None or chunked.table_bytes(plan.length, plan.order, dtype) <= cache.budget()


def _close_up(plan: Plan, device: torch.device) -> tuple[Plan, Tensor, Tensor]:
    """A plan without the padding, where each of its samples comes from, and how many precede each output."""
    real = plan.growth() != 0
    ranks = np.cumsum(real, axis=1)
    length = max(1, int(ranks[:, -1].max()))
    sources = np.argsort(~real, axis=1, kind="stable")[:, :length]
    even = plan._replace(length=length, irregular=None, ends=ranks[:, -1])
    places = transfer.upload(device, torch.from_numpy(sources)[..., None], torch.from_numpy(ranks)[..., None, None])
    return even, places[0], places[1]


def _last_streams(plan: Plan, device: torch.device) -> tuple[Plan, Tensor, Tensor]:
    """A plan for what follows each row's last reset, the samples that it covers, and the rows that have none."""
    resets = plan.growth() == RESET
    remaining = np.cumsum(resets[:, ::-1], axis=1)[:, ::-1]
    current = remaining - resets == 0
    growth = np.where(current, np.where(resets, START, plan.growth()), 0.0)
    no_reset = remaining[:, :1] == 0
    covered, unbroken = transfer.upload(device, *(torch.from_numpy(flag[..., None]) for flag in (current, no_reset)))
    return plan._replace(irregular=torch.from_numpy(growth)), covered, unbroken


BACKEND = Backend("dense", check, forward, adjoint, torch_step.growth_adjoint)
