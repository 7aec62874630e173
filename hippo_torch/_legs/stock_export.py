"""Calls in stock operations alone, for ONNX and for programs that run without this package."""

import torch
from torch import Tensor

from hippo_torch._common.carry import Carry, zero_carry
from hippo_torch._common.checks import Layout
from hippo_torch._common.exporting import refuse
from hippo_torch._legs import torch_step
from hippo_torch._legs.call import Stream, is_whole
from hippo_torch._legs.dense import unrolled
from hippo_torch._legs.interface import Settings
from hippo_torch._time import call as time
from hippo_torch._time import padding
from hippo_torch._time.clock import Timing, as_tensors


def run(
    settings: Settings, layout: Layout, x: Tensor, stream: Stream, timing: Timing, all_states: bool, keep: bool
) -> tuple[Tensor, Stream]:
    """As `call.run`."""
    if isinstance(layout.length, torch.SymInt) or torch.compiler.is_dynamo_compiling():
        refuse("a dynamic length, or a model that needs strict tracing,")
    if is_whole(stream, timing) and not keep:
        c = unrolled.forward(settings.plan(int(layout.length), None, carried=False), layout.swap(x), all_states)
        if all_states:
            c = layout.swap(c)
        return c, stream
    if layout.length != 1:
        refuse("a sequence with a state, times, a mask, resets, a slope or a learned clock")
    if stream.slope is not None:
        refuse("a step with a slope")
    if not settings.scheme().rule:
        refuse(f"a step of {settings.method}")
    carry = zero_carry(layout.swap(x), settings.order) if stream.carry is None else stream.carry
    ticks = time.advance(as_tensors(stream.clock, x.device), timing, 1, x.device)
    assert ticks.growth is not None
    sample = padding.fill(layout.swap(x), carry, ticks.source)[:, 0]
    carry = torch_step.step(settings.scheme(), ticks.growth[:, 0], sample.to(carry.dtype), carry)
    return Carry.of(carry).high.to(x.dtype), Stream(carry, ticks.after)
