"""A masked step of a memory whose `step` takes no mask. Its `flags` are (batch, 1)."""

import torch
from torch import Tensor

from hippo_torch._time import stamps
from hippo_torch._time.call import placed
from hippo_torch._time.clock import Clock, EvenClock, Timing, as_tensors, in_rows, span_of
from hippo_torch._time.loops import PENDING
from hippo_torch.state import LegSState


def idle_time(state: LegSState | None, time: object, flags: Timing) -> Timing | None:
    """`time`, with each masked row standing still, whatever it was given."""
    assert flags.mask is not None
    given = stamps.read_one(time, flags.mask.shape[:1])
    if given is None or given.times is None:
        return given
    span = span_of(state._clock) if isinstance(state, LegSState) else None
    now = given.times[..., 0].to(flags.mask.device if span is None else span.device)
    latest = now.new_zeros(()) if span is None else span[:, 1]
    if now.is_floating_point() != latest.is_floating_point():
        now = now.double()
    return Timing(now.where(flags.mask[:, 0].bool().to(now.device), latest), kind=given.kind)


def put_back(after: LegSState, before: LegSState | None, flags: Timing) -> LegSState:
    """`after`, with each masked row as it was `before`, but for a reset that now awaits a real sample."""
    new = as_tensors(in_rows(after._clock))
    old = EvenClock() if before is None else in_rows(before._clock)
    clock = _clock_put_back(new, as_tensors(old.to(new.device())), placed(flags, 1, new.device()))

    real = placed(flags, 1, after._carry.device).mask
    assert real is not None
    old_carry = None if before is None else before._carry.to(after._carry.dtype)
    carry = _where_real(real, after._carry, old_carry)
    slope = None
    if before is not None and before._slope is not None:
        new_slope = torch.zeros_like(before._slope) if after._slope is None else after._slope
        slope = _where_real(real, new_slope, before._slope)
    return LegSState(after._method, carry, clock, slope)


def _clock_put_back(new: Clock, old: Clock, flags: Timing) -> Clock:
    assert flags.mask is not None
    old_counts = old.counts
    if flags.reset is not None:
        old_counts = torch.where(flags.reset[:, 0], PENDING, old_counts)
    counts = _where_real(flags.mask, new.counts, old_counts)
    span = None if new.span is None else _where_real(flags.mask, new.span, old.span)
    return Clock(counts, span, None, new.kind)


def _where_real(real: Tensor, new: Tensor, old: Tensor | None) -> Tensor:
    """`new` in the rows that are `real`, and in the others `old`, or zeros."""
    rows = real.view(-1, *[1] * (new.ndim - 1))
    return new.where(rows, 0 if old is None else old)
