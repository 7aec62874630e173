"""A checked call, from where its streams stand to where they stand after it."""

from typing import NamedTuple

import torch
from torch import Tensor

from hippo_torch._common.carry import Carry, working_dtype
from hippo_torch._common.checks import Layout
from hippo_torch._legs import compute, routing
from hippo_torch._legs import operator as recurrence
from hippo_torch._legs import slope as slopes
from hippo_torch._legs.interface import Settings
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced
from hippo_torch._time import call as time
from hippo_torch._time import padding
from hippo_torch._time.clock import AnyClock, EvenClock, Ticks, Timing, home


class Stream(NamedTuple):
    """Where a batch of streams stands. With no carry, they have not begun."""

    carry: Tensor | None = None  # (batch, channels, 2 order + 1)
    clock: AnyClock = EvenClock()
    slope: Tensor | None = None  # (batch, channels): an `initial_slope` that may still await step 0


def run(
    settings: Settings, layout: Layout, x: Tensor, stream: Stream, timing: Timing, all_states: bool, keep: bool
) -> tuple[Tensor, Stream]:
    """The coefficients for `x`, which has the three axes of `layout`; and, if `keep`, the stream after it."""
    seen = stream.clock.seen if isinstance(stream.clock, EvenClock) and not timing.uneven() else None
    settings = settings._replace(seen=seen, time_first=layout.time_first)
    eager = not is_traced() and is_bare_tensor(x)
    if eager and not x.is_cpu:
        route = routing.route(settings, x, "all" if all_states else "last", timing.padded())
        if route.on_host:
            return _run_on_host(settings, layout, x, stream, timing, all_states, keep)
    if eager and not (all_states or keep) and is_whole(stream, timing):
        last = compute.bare_product(x, settings)
        if last is not None:
            return last, stream

    carry = stream.carry
    slope = stream.slope
    ticks = tick(settings, stream, timing, layout.length, x.device)
    samples = x
    if ticks.source is not None:
        samples = layout.swap(padding.fill(layout.swap(x), carry, ticks.source))
    if slope is not None:
        term = slopes.term(slope.to(working_dtype(x.dtype)), settings.scheme(), settings.order, ticks, layout.length)
        carry = slopes.add_to_carry(carry, term)
        slope = slopes.still_pending(slope, ticks)
    c, carry = recurrence.forward(samples, carry, ticks.growth, settings._replace(seen=ticks.seen), all_states)
    if not all_states:
        c = Carry.of(carry).high.to(x.dtype, memory_format=torch.contiguous_format, copy=True)
    elif stream.slope is not None:
        c = layout.swap(slopes.remove_early(layout.swap(c), term, ticks)).contiguous()
    return c, Stream(carry, ticks.after, slope)


def tick(settings: Settings, stream: Stream, timing: Timing, length: int, device: torch.device) -> Ticks:
    """Move the clock of `stream` on, for samples on `device`."""
    long = time.long_growth(settings.scheme(), settings.order)
    return time.advance(stream.clock, timing, length, home(device, settings.backend), long, stream.slope is not None)


def is_whole(stream: Stream, timing: Timing) -> bool:
    """Whether the call is one evenly spaced stream from its start, with nothing else to it."""
    return stream.carry is None and stream.slope is None and not (timing.padded() or timing.uneven())


def _run_on_host(
    settings: Settings, layout: Layout, x: Tensor, stream: Stream, timing: Timing, all_states: bool, keep: bool
) -> tuple[Tensor, Stream]:
    """`run` on the CPU, with one copy for all inputs where each operator would make its own."""
    samples, carry, slope, *tensors = transfer.to_host(x, stream.carry, stream.slope, *timing.tensors())
    before = Stream(carry, stream.clock.to(samples.device), slope)
    c, after = run(settings, layout, samples, before, timing.with_tensors(tensors), all_states, keep)
    if keep:
        carry, slope = transfer.upload(x.device, after.carry, after.slope)
        stream = Stream(carry, after.clock, slope)
    return transfer.to_device(c, x.device), stream
