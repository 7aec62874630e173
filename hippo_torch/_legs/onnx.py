"""Calls under ONNX export, whose graphs can hold only stock operations."""

import math

import torch
from torch import Tensor

from hippo_torch._common.carry import Carry, zero_carry
from hippo_torch._common.checks import Layout
from hippo_torch._common.exporting import refuse
from hippo_torch._common.schemes import RESET, START
from hippo_torch._legs import torch_step
from hippo_torch._legs.call import Stream, is_whole
from hippo_torch._legs.dense import unrolled
from hippo_torch._legs.interface import Settings
from hippo_torch._time.clock import Clock, Timing
from hippo_torch._time.loops import PENDING


def run(
    settings: Settings, layout: Layout, x: Tensor, stream: Stream, timing: Timing, all_states: bool, keep: bool
) -> tuple[Tensor, Stream]:
    """As `stream.run`."""
    if isinstance(layout.length, torch.SymInt) or torch.compiler.is_dynamo_compiling():
        refuse("a dynamic length, or a model that needs strict tracing,")
    if is_whole(stream, timing) and not keep:
        c = unrolled.forward(settings.plan(int(layout.length), None, carried=False), layout.swap(x), all_states)
        return layout.swap(c) if all_states else c, stream
    if layout.length != 1:
        refuse("a sequence with a state, times, a mask, resets, a slope or a learned clock")
    if timing.holes() or stream.slope is not None:
        refuse("a step with a mask or a slope")
    if not settings.scheme().rule:
        refuse(f"a step of {settings.method}")
    samples = layout.swap(x)
    carry = zero_carry(samples, settings.order) if stream.carry is None else stream.carry
    growth, clock = _tick(stream.clock, timing)
    carry = torch_step.step(settings.scheme(), growth, samples[:, 0].to(carry.dtype), carry)
    return Carry.of(carry).high.to(x.dtype), Stream(carry, clock)


def _tick(clock: Clock, timing: Timing) -> tuple[Tensor, Clock]:
    """`_math.clock.advance` for one real sample. A graph cannot raise, so a bad stamp gives NaN."""
    counts = clock.counted()
    if timing.reset is not None:
        counts = torch.where(timing.reset[:, 0].bool(), PENDING, counts)
    opens, span, elapsed = counts <= 0, None, None
    duration, history = torch.ones_like(counts), counts - 1
    if timing.times is not None:
        now = timing.times[:, 0].double() if timing.times.is_floating_point() else timing.times[:, 0].long()
        origin, latest = (torch.where(opens, now, now if clock.span is None else clock.span[:, end]) for end in (0, 1))
        duration, history = (now - latest).double(), (latest - origin).double()
        span = torch.stack([origin, now.to(origin.dtype).expand_as(origin)], 1)
    if timing.rates is not None:
        duration = duration * timing.rates[:, 0].double()
        history = torch.zeros_like(duration) if clock.elapsed is None else clock.elapsed
        elapsed = torch.where(opens, 0, history + duration)
    growth = torch.where(duration == 0, 0, duration / history)
    growth = torch.where(opens, torch.where(counts == PENDING, RESET, START).double(), growth)
    growth = torch.where((duration >= 0) & ~duration.isinf(), growth, math.nan)
    return growth, Clock(None, counts.clamp(min=0) + 1, span, elapsed, timing.kind)
