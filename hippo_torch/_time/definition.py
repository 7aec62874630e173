"""The clock in tensor operations, for devices and for exported graphs. Autograd gives its derivative.

Nothing here reads a value, so nothing can raise: a row with a bad time, flag or length turns to NaN.
`loops` is the same clock for the host, which is faster there and can name what is wrong.

A *place* counts the samples of a call from 1, and place 0 stands for all that came before it. The
`timing` must have been `placed` beside the clock.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._common import exporting
from hippo_torch._common.schemes import RESET, START
from hippo_torch._time import stamps
from hippo_torch._time.clock import Clock, Ticks, Timing
from hippo_torch._time.loops import NOT_A_TIME, PENDING


def advance(clock: Clock, timing: Timing, length: int, first_step: bool = False) -> Ticks:
    """The growth of each step: its duration over the history before it."""
    if length > 0 and not (timing.padded() or timing.uneven() or first_step):
        return _evenly(clock.counted().unsqueeze(1), length)
    real, source = timing.mask, latest_place(timing.mask)
    opens, resets, count, counts = _streams(clock.counted(), timing, length, source)
    duration, history, span, elapsed = torch.ones_like(count), count - 2, None, None
    invalid_rows, moves = timing.invalid_rows, ~opens if real is None else real & ~opens
    if timing.times is not None:
        duration, history, span, invalid_rows = _stamps(clock, timing, opens, source)
    if timing.rates is not None:
        duration = (duration * timing.rates.double()).where(moves, 0)
        before = count.new_zeros(1) if clock.elapsed is None else clock.elapsed.where(clock.counted() > 0, 0)
        total = running_sum(_after(before, duration), None if timing.reset is None else pad(opens, (1, 0)))
        history, elapsed = total[:, :-1], total[:, -1]

    later = history > 0  # a step that follows no history has no derivative
    growth = (duration / history.where(later, 1)).where(later, torch.where(duration > 0, math.inf, 0))
    growth = torch.where(resets, RESET, torch.where(opens, START, growth))
    growth = growth if real is None else growth.where(real, 0)
    growth = growth if invalid_rows is None else growth.where(~invalid_rows, math.nan)
    first = duration.where(moves & ~later & (resets.cumsum(1) == 0), 0).sum(1) if first_step else None
    after = Clock(None, counts, span, elapsed, timing.kind)
    return Ticks(None, growth, None if source is None else source[:, 1:], first, after)


def steps(clock: Clock, timing: Timing, length: int) -> tuple[Tensor, Tensor | None, Clock]:
    """For a layer that makes its own growth: which samples open a stream, their gaps, and the clock after them.

    A gap is the time since the real sample before, and zero at padding and where a stream opens. Without times
    there are none, unless a row can be invalid_rows: then they are 1, or NaN.
    """
    source, gaps, span, invalid_rows = latest_place(timing.mask), None, None, timing.invalid_rows
    opens, _, count, counts = _streams(clock.counted(), timing, length, source)
    if timing.times is not None:
        gaps, _, span, invalid_rows = _stamps(clock, timing, opens, source)
    if invalid_rows is not None:
        gaps = (torch.ones_like(count) if gaps is None else gaps).where(~invalid_rows, math.nan)
    return opens, gaps, Clock(None, counts, span, None, timing.kind)


def running_sum(values: Tensor, opens: Tensor | None) -> Tensor:
    """The sums along the last axis, which start again wherever a stream `opens`.

    A difference of plain sums would let one stream's NaN, or its rounding, into the next. So this doubles the
    distance that it looks back.
    """
    if opens is None:
        return values.cumsum(-1)
    length = values.shape[-1]
    doublings = 31 if exporting.is_dynamic(length) else (int(length) - 1).bit_length()
    for doubling in range(doublings):
        values = values + _shifted(values, 1 << doubling).where(~opens, 0)
        opens = opens | _shifted(opens, 1 << doubling)
    return values


def _shifted(values: Tensor, distance: int) -> Tensor:
    """`values` moved up their last axis by `distance`, with zeros in front."""
    length = values.shape[-1]
    if not exporting.is_dynamic(length):
        return pad(values[..., :-distance], (distance, 0))
    sources = torch.arange(length, device=values.device) - (distance - 1)
    return pad(values, (1, 0)).index_select(-1, sources.clamp(min=0))


def _evenly(before: Tensor, length: int) -> Ticks:
    """A generation step's usual case, in a quarter of the operations. A history of -1 gives `START`."""
    history = before.clamp(min=0) + torch.arange(-1, length - 1, device=before.device)
    growth = history.reciprocal().masked_fill((history < 0) & (before == PENDING), RESET)
    return Ticks(None, growth, None, None, Clock(None, history[:, -1] + 2))


def _streams(counts: Tensor, timing: Timing, length: int, source: Tensor | None) -> tuple[Tensor, ...]:
    """Which samples open a stream, and which do so after a reset; the count at each sample, and after the call."""
    real, before = timing.mask, counts.unsqueeze(1)
    if source is None:
        source = torch.arange(length + 1, device=counts.device).unsqueeze(0)
    # A reset waits until a real sample follows it. One that was waiting already counts as asked for at place 0.
    asked = torch.where(before == PENDING, 0, -1)
    asked = asked if timing.reset is None else latest_place(timing.reset, none=asked)
    served = source.where(source > 0, -1)
    resets = (asked if timing.reset is None else asked[:, 1:]) > served[:, :-1]
    opens = resets | ((source[:, :-1] == 0) & (before == 0))
    if real is not None:
        resets, opens = resets & real, opens & real

    total = source if real is None else pad(real.long(), (1, 0)).cumsum(1)
    count = total + before.clamp(min=0)
    if timing.reset is not None:
        opened = latest_place(opens)
        count = count.where(opened == 0, (total - _at(total, opened) + 1).double())
    return opens, resets, count[:, 1:], count[:, -1].where(asked[:, -1] <= served[:, -1], PENDING)


def _stamps(clock: Clock, timing: Timing, opens: Tensor, source: Tensor | None) -> tuple[Tensor, ...]:
    """The time since the real sample before, and that sample's since its stream opened; the span; the bad rows."""
    assert timing.times is not None
    times, real = timing.times, timing.mask
    span = times.new_zeros(1, 2, dtype=torch.int64) if clock.span is None else clock.span
    floating = times.is_floating_point() or span.is_floating_point()
    if times.is_floating_point():
        bad = ~times.isfinite() if span.is_floating_point() else ~times.isfinite() | _rounded(span).any(1, keepdim=True)
    else:
        times = times.long()
        bad = _rounded(times) if floating else (times == NOT_A_TIME) & (timing.kind != stamps.NUMBERS)
    times, span = (times.double(), span.double()) if floating else (times, span)
    times = times if real is None else times.where(real, 0)

    origin, latest = _at(_after(span[:, :1], times), latest_place(opens)), _after(span[:, 1:], times)
    latest = latest if source is None else _at(latest, source)
    moves = ~opens if real is None else real & ~opens
    bad = (bad if real is None else bad & real) | (moves & (times < latest[:, :-1]))
    invalid_rows = (
        bad.any(1, keepdim=True) if timing.invalid_rows is None else bad.any(1, keepdim=True) | timing.invalid_rows
    )
    gaps, history = _between(latest[:, :-1], times).where(moves, 0), _between(origin[:, :-1], latest[:, :-1])
    return gaps, history, torch.stack(torch.broadcast_tensors(origin[:, -1], latest[:, -1]), 1), invalid_rows


def _between(earlier: Tensor, later: Tensor) -> Tensor:
    difference = (later - earlier).double()  # exact for integers, but it can wrap around
    return difference if later.is_floating_point() else difference.where(difference >= 0, difference + 2.0**64)


def _rounded(integers: Tensor) -> Tensor:
    return integers.double().long() != integers


def latest_place(flags: Tensor | None, none: Tensor | int = 0) -> Any:
    """At each place from 0, the latest one whose flag is set, or else `none`."""
    if flags is None:
        return None
    length = flags.shape[1]
    places = torch.arange(length + 1, device=flags.device).where(pad(flags, (1, 0)), none)
    if length <= 1:
        return places
    if not exporting.stock_only():
        return places.cummax(1).values
    # ONNX has no running maximum. So list the flagged places after `none`, and look each up by the flags so far.
    flagged = pad(flags, (1, 0)).long().expand_as(places)
    ranks = flagged.cumsum(1)
    return places.scatter(1, ranks * flagged, places).gather(1, ranks)


def _after(before: Tensor, values: Tensor) -> Tensor:
    """`values` with a column for place 0."""
    rows = values.shape[0] if before.shape[0] == 1 else before.shape[0]
    return torch.cat([before.reshape(-1, 1).expand(rows, 1), values.expand(rows, -1)], 1)


def _at(values: Tensor, places: Tensor) -> Tensor:
    values, places = torch.broadcast_tensors(values, places)
    return values.gather(1, places)
