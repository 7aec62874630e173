"""A masked step of a memory whose `step` takes no mask. Its `flags` are (batch, 1)."""

from typing import Any

import torch
from torch import Tensor

from hippo_torch._time import stamps
from hippo_torch._time.call import placed
from hippo_torch._time.clock import Clock, Timing
from hippo_torch._time.loops import PENDING
from hippo_torch.state import LegSState


def idle_time(state: Any, time: Any, flags: Timing) -> Timing | None:
    """`time`, with each masked row standing still, whatever it was given."""
    assert flags.mask is not None
    given = stamps.read_one(time, flags.mask.shape[:1])
    if given is None or given.times is None:
        return time
    span = state._clock.in_rows().span if isinstance(state, LegSState) else None
    now = given.times[..., 0].to(flags.mask.device if span is None else span.device)
    latest = now.new_zeros(()) if span is None else span[:, 1]
    if now.is_floating_point() != latest.is_floating_point():
        now = now.double()
    return Timing(now.where(flags.mask[:, 0].bool().to(now.device), latest), kind=given.kind)


def put_back(after: LegSState, before: LegSState | None, flags: Timing) -> LegSState:
    """`after`, with each masked row as it was `before`, but for a reset that now awaits a real sample."""
    new = after._clock.in_rows().spread(after._carry.shape[:1])
    old = Clock() if before is None else before._clock.in_rows().to(new.device())
    beside = placed(flags, 1, new.device())

    def chosen(tensor: Tensor, earlier: Any, real: Any) -> Tensor:
        return tensor.where(real.view(-1, *[1] * (tensor.ndim - 1)), 0 if earlier is None else earlier)

    counts = old.counted(new.device())
    counts = counts if beside.reset is None else torch.where(beside.reset[:, 0], PENDING, counts)
    span = None if new.span is None else chosen(new.span, old.span, beside.mask)
    clock = Clock(None, chosen(new.counted(), counts, beside.mask), span, None, new.kind)
    earlier = None if before is None else before._carry.to(after._carry.dtype)
    real, slope = placed(flags, 1, after._carry.device).mask, None
    carry = chosen(after._carry, earlier, real)
    if before is not None and before._slope is not None:
        slope = chosen(torch.zeros_like(before._slope) if after._slope is None else after._slope, before._slope, real)
    return LegSState(after._method, carry, clock, slope)
