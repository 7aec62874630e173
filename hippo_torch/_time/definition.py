"""The clock in tensor operations, for devices and for exported graphs. Autograd gives its derivative.

Nothing here reads a value, so nothing can raise: a row with a bad time, flag or length turns to NaN.
`loops` is the same clock for the host, which is faster there and can name what is wrong.

A *place* counts the samples of a call from 1, and place 0 stands for all that came before it. The
`timing` must have been `placed` beside the clock.
"""

import math
from typing import overload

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
        return _evenly(clock.counts.unsqueeze(1), length)
    real = timing.mask
    source = latest_place(real)
    starts_stream, resets, count, counts = _streams(clock.counts, timing, length, source)
    takes_step = _takes_step(starts_stream, real)

    duration = torch.ones_like(count)
    history = count - 2
    invalid_rows = timing.invalid_rows
    span = elapsed = None
    if timing.times is not None:
        duration, history, span, invalid_rows = _stamps(clock, timing, starts_stream, source)
    if timing.rates is not None:
        duration = (duration * timing.rates.double()).where(takes_step, 0)
        before = count.new_zeros(1) if clock.elapsed is None else clock.elapsed.where(clock.counts > 0, 0)
        restarts = None if timing.reset is None else pad(starts_stream, (1, 0))
        total = running_sum(_after(before, duration), restarts)
        history = total[:, :-1]
        elapsed = total[:, -1]

    has_history = history > 0  # a step that follows no history has no derivative
    growth = (duration / history.where(has_history, 1)).where(has_history, torch.where(duration > 0, math.inf, 0))
    growth = torch.where(resets, RESET, torch.where(starts_stream, START, growth))
    if real is not None:
        growth = growth.where(real, 0)
    if invalid_rows is not None:
        growth = growth.where(~invalid_rows, math.nan)

    first = None
    if first_step:
        is_step_0 = takes_step & ~has_history & (resets.cumsum(1) == 0)
        first = duration.where(is_step_0, 0).sum(1)
    after = Clock(counts, span, elapsed, timing.kind)
    return Ticks(None, growth, None if source is None else source[:, 1:], first, after)


def steps(clock: Clock, timing: Timing, length: int) -> tuple[Tensor, Tensor | None, Clock]:
    """For a layer that makes its own growth: which samples start a stream, their gaps, and the clock after them.

    A gap is the time since the real sample before, and zero at padding and where a stream starts. Without times
    there are none, unless a row may be invalid: then they are 1, or NaN in such a row.
    """
    source = latest_place(timing.mask)
    starts_stream, _, count, counts = _streams(clock.counts, timing, length, source)
    invalid_rows = timing.invalid_rows
    gaps = span = None
    if timing.times is not None:
        gaps, _, span, invalid_rows = _stamps(clock, timing, starts_stream, source)
    if invalid_rows is not None:
        if gaps is None:
            gaps = torch.ones_like(count)
        gaps = gaps.where(~invalid_rows, math.nan)
    return starts_stream, gaps, Clock(counts, span, None, timing.kind)


def new_steps(timing: Timing, length: int, device: torch.device) -> tuple[Tensor, Tensor | None]:
    """The first two results of `steps` for streams that start here, in well under half the operations."""
    real = timing.mask
    source = torch.arange(length + 1, device=device)[None] if real is None else latest_place(real)
    previous = source[:, :-1]  # the place of the real sample before each, or 0
    starts_stream = previous == 0
    if timing.reset is not None:
        starts_stream = starts_stream | (latest_place(timing.reset)[:, 1:] > previous)
    if real is not None:
        starts_stream = starts_stream & real

    invalid_rows = timing.invalid_rows
    if timing.times is None:
        return starts_stream, None if invalid_rows is None else _ones_or_nan(invalid_rows, length)
    times = timing.times.double() if timing.times.is_floating_point() else timing.times.long()
    bad = _unusable(times, times, timing.kind)
    earlier = _at(pad(times, (1, 0)), source)[:, :-1]
    takes_step = _takes_step(starts_stream, real)
    bad = (bad if real is None else bad & real) | (takes_step & (times < earlier))
    bad_rows = bad.any(1, keepdim=True)
    if invalid_rows is not None:
        bad_rows = bad_rows | invalid_rows
    return starts_stream, _between(earlier, times).where(takes_step, 0).masked_fill(bad_rows, math.nan)


def _ones_or_nan(invalid_rows: Tensor, length: int) -> Tensor:
    return torch.ones(1, length, dtype=torch.float64, device=invalid_rows.device).where(~invalid_rows, math.nan)


def running_sum(values: Tensor, starts_stream: Tensor | None) -> Tensor:
    """The sums along the last axis, which begin again at each value that `starts_stream`.

    A difference of cumulative sums would let one stream's NaN, or its rounding, into the next. So each pass of this
    scan adds the sums from twice as far back, except across a start.
    """
    if starts_stream is None:
        return values.cumsum(-1)
    length = values.shape[-1]
    doublings = 31 if exporting.is_dynamic(length) else (int(length) - 1).bit_length()
    complete = starts_stream
    for doubling in range(doublings):
        values = values + _shifted(values, 1 << doubling).where(~complete, 0)
        complete = complete | _shifted(complete, 1 << doubling)
    return values


def _takes_step(starts_stream: Tensor, real: Tensor | None) -> Tensor:
    """The real samples that follow another of their stream."""
    return ~starts_stream if real is None else real & ~starts_stream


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
    return Ticks(None, growth, None, None, Clock(history[:, -1] + 2))


def _streams(counts: Tensor, timing: Timing, length: int, source: Tensor | None) -> tuple[Tensor, ...]:
    """Which samples start a stream, and which do so after a reset; the count at each sample, and after the call."""
    real = timing.mask
    before = counts.unsqueeze(1)
    if source is None:
        source = torch.arange(length + 1, device=counts.device).unsqueeze(0)
    # A reset waits until a real sample follows it. One that was waiting already counts as asked for at place 0.
    asked = torch.where(before == PENDING, 0, -1)
    served = source.where(source > 0, -1)
    if timing.reset is None:
        resets = asked > served[:, :-1]
    else:
        asked = latest_place(timing.reset, none=asked)
        resets = asked[:, 1:] > served[:, :-1]
    starts_stream = resets | ((source[:, :-1] == 0) & (before == 0))
    if real is not None:
        resets = resets & real
        starts_stream = starts_stream & real

    total = source if real is None else pad(real.long(), (1, 0)).cumsum(1)
    count = total + before.clamp(min=0)
    if timing.reset is not None:
        start = latest_place(starts_stream)
        count = count.where(start == 0, (total - _at(total, start) + 1).double())
    final = count[:, -1].where(asked[:, -1] <= served[:, -1], PENDING)
    return starts_stream, resets, count[:, 1:], final


def _stamps(clock: Clock, timing: Timing, starts_stream: Tensor, source: Tensor | None) -> tuple[Tensor, ...]:
    """The time since the real sample before, and that sample's since its stream began; the span; invalid rows."""
    assert timing.times is not None
    times = timing.times
    real = timing.mask
    span = times.new_zeros(1, 2, dtype=torch.int64) if clock.span is None else clock.span
    bad = _unusable(times, span, timing.kind)
    if times.is_floating_point() or span.is_floating_point():
        times = times.double()
        span = span.double()
    else:
        times = times.long()
    if real is not None:
        times = times.where(real, 0)
        bad = bad & real

    # At each place, the first and the latest time of the stream so far.
    origin = _at(_after(span[:, :1], times), latest_place(starts_stream))
    latest = _after(span[:, 1:], times)
    if source is not None:
        latest = _at(latest, source)

    takes_step = _takes_step(starts_stream, real)
    decreases = takes_step & (times < latest[:, :-1])
    invalid_rows = (bad | decreases).any(1, keepdim=True)
    if timing.invalid_rows is not None:
        invalid_rows = invalid_rows | timing.invalid_rows
    gaps = _between(latest[:, :-1], times).where(takes_step, 0)
    history = _between(origin[:, :-1], latest[:, :-1])
    span = torch.stack(torch.broadcast_tensors(origin[:, -1], latest[:, -1]), 1)
    return gaps, history, span, invalid_rows


def _unusable(times: Tensor, span: Tensor, kind: str) -> Tensor:
    """The times that are not finite, or at which an integer would be rounded on meeting floating-point ones."""
    if times.is_floating_point() and span.is_floating_point():
        return ~times.isfinite()
    if times.is_floating_point():
        return ~times.isfinite() | _rounded(span).any(1, keepdim=True)
    if span.is_floating_point():
        return _rounded(times.long())
    return (times.long() == NOT_A_TIME) & (kind != stamps.NUMBERS)


def _between(earlier: Tensor, later: Tensor) -> Tensor:
    difference = (later - earlier).double()  # exact for integers, but it can wrap around
    return difference if later.is_floating_point() else difference.where(difference >= 0, difference + 2.0**64)


def _rounded(integers: Tensor) -> Tensor:
    return integers.double().long() != integers


@overload
def latest_place(flags: Tensor, none: Tensor | int = 0) -> Tensor: ...
@overload
def latest_place(flags: None, none: Tensor | int = 0) -> None: ...
def latest_place(flags: Tensor | None, none: Tensor | int = 0) -> Tensor | None:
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
