"""Where the streams of a batch stand in time, and how a call moves them on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.checks import Layout, Values
from hippo_torch._common.schemes import Scheme
from hippo_torch._runtime.torch_private import has_tangent, is_plain_tensor
from hippo_torch._time import checks as findings
from hippo_torch._time import operator as timeline
from hippo_torch._time import stamps
from hippo_torch._time.loops import PENDING

# A four-number step may be 10% off once its growth times the order passes this: see docs/methods.md.
_LONG_GROWTH_BY_ORDER = 1.5


class Clock(NamedTuple):
    """Each tensor is on the host, with one row for all streams or one for each."""

    seen: int | None = 0  # the samples so far, while all streams are evenly spaced and in step; else None
    counts: Tensor | None = None  # the samples so far, or `PENDING`; float64, since `torch.func` refuses integers
    span: Tensor | None = None  # with stamps: the first and the latest
    elapsed: Tensor | None = None  # with rates: the time that they have made of the steps so far
    kind: str = ""  # of the stamps, if there are any

    def counted(self) -> Tensor:
        """`counts`, even if only `seen` is known."""
        if self.counts is not None:
            return self.counts
        return torch.full((1,), self.seen or 0, dtype=torch.float64, device="cpu")

    def pending(self) -> Tensor | None:
        """The rows whose reset awaits a real sample, if there can be any."""
        return None if self.counts is None else self.in_rows().counted() == PENDING

    def per_row(self, batch: Sequence[int]) -> "Clock":
        """The same clock, with `batch` as the leading shape of each tensor: (rows,), or () for a single signal."""

        def spread(tensor: Any, *rest: int) -> Any:
            if tensor is None or (tensor.shape[0] == batch[0] if batch else tensor.ndim == len(rest)):
                return tensor
            return (tensor if batch else tensor[0]).expand((*batch, *rest)).clone(memory_format=torch.contiguous_format)

        return Clock(self.seen, spread(self.counted()), spread(self.span, 2), spread(self.elapsed), self.kind)

    def in_rows(self) -> "Clock":
        """The way back from `per_row`, to tensors with one axis of rows."""
        if self.counts is None or self.counts.ndim == 1:
            return self
        if self.counts.ndim == 0:
            return self.map(lambda tensor: tensor.unsqueeze(0))
        if self.seen is None:
            raise ValueError("this state has left vmap with a clock for each channel; use it under vmap again")
        return Clock(self.seen)

    def map(self, change: Any) -> "Clock":
        tensors = self.counts, self.span, self.elapsed
        counts, span, elapsed = (None if tensor is None else change(tensor) for tensor in tensors)
        return Clock(self.seen, counts, span, elapsed, self.kind)

    def simplified(self) -> "Clock":
        """The same clock, with `seen` set if its streams turn out to be evenly spaced and in step."""
        if self.kind or self.elapsed is not None or self.counts is None:
            return self
        if torch.compiler.is_compiling() or not is_plain_tensor(self.counts):
            return self
        flat = self.counts.flatten()
        if not is_plain_tensor(flat):  # under `torch.func`, even a view may be a wrapper
            return self
        counts = set(flat.tolist())
        return self._replace(seen=int(counts.pop())) if len(counts) == 1 and min(counts) >= 0 else self


class Timing(NamedTuple):
    """The arguments of a call that concern time, checked, each as (1 or batch, length) or (batch,)."""

    times: Tensor | None = None
    mask: Tensor | None = None
    lengths: Tensor | None = None
    reset: Tensor | None = None
    rates: Tensor | None = None
    kind: str = ""
    where: str = ""  # how the user indexes `times`

    # No properties: torch 2.9 cannot trace those of a named tuple.
    def holes(self) -> bool:
        return self.mask is not None or self.lengths is not None

    def uneven(self) -> bool:
        """Whether the real samples may be other than one evenly spaced stream."""
        return self.times is not None or self.reset is not None or self.rates is not None

    def tensors(self) -> tuple[Tensor | None, Tensor | None, Tensor | None, Tensor | None, Tensor | None]:
        return self.times, self.mask, self.lengths, self.reset, self.rates

    def with_tensors(self, tensors: Sequence[Tensor | None]) -> "Timing":
        times, mask, lengths, reset, rates = tensors
        return Timing(times, mask, lengths, reset, rates, self.kind, self.where)


class Ticks(NamedTuple):
    """What the clock makes of a call. `seen` and `growth` are as in `Plan`, the others as in `Timeline`."""

    seen: int | None
    growth: Tensor | None
    source: Tensor | None
    first_step: Tensor | None
    after: Clock


EVEN = Timing()


def read_timing(
    layout: Layout, scheme: Scheme, times: Any, lengths: Values | None, mask: Values | None, reset: Values | None
) -> Timing:
    if times is None and lengths is None and mask is None and reset is None:
        return EVEN
    values, kind, rates = stamps.read("times", times)
    for tensor in values, rates:
        if tensor is not None:
            _check_derivatives(tensor, scheme)
    values, where = (None, "") if values is None else _in_rows(values, layout)
    return Timing(
        values,
        None if mask is None else checks.mask(mask, layout),
        None if lengths is None else checks.lengths(lengths, layout),
        None if reset is None else checks.reset(reset, layout),
        None if rates is None else layout.swap(rates),
        kind,
        where,
    )


def check_continues(clock: Clock, timing: Timing) -> None:
    """Refuse to go on with another kind of clock than the stream began with."""
    if clock.seen == 0:
        return
    if (clock.elapsed is None) != (timing.rates is None):
        raise ValueError("a selective block and a layer that is not selective cannot share a state")
    if bool(clock.kind) != bool(timing.kind):
        began = "with" if clock.kind else "without"
        raise ValueError(f"this stream began {began} times, and must go on {began} them")
    if clock.kind != timing.kind:
        raise ValueError(f"this stream began with {clock.kind} as times, and cannot go on with {timing.kind}")


def advance(clock: Clock, timing: Timing, length: int, scheme: Scheme, order: int) -> Ticks:
    """Move `clock` on by a call."""
    seen = None if timing.uneven() else clock.seen
    if seen is not None and not timing.holes():
        return Ticks(seen, None, None, None, Clock(seen + length))
    long = long_growth(scheme, order) if timing.rates is None else 0.0
    line = timeline.advance(
        timeline.Inputs(*timing.tensors(), clock.counted().detach(), clock.span, clock.elapsed),
        timeline.Options(length, timing.where, timing.kind != stamps.NUMBERS, long),
    )
    span, elapsed = line.span if timing.kind else None, None if timing.rates is None else line.elapsed
    after = Clock(None, line.counts, span, elapsed, timing.kind)
    return Ticks(seen, line.growth, line.source if timing.holes() else None, line.first_step, after)


def long_growth(scheme: Scheme, order: int) -> float:
    """As in `Options`."""
    return _LONG_GROWTH_BY_ORDER / order if scheme.rule else 0.0


def check_whole(timing: Timing, length: int) -> None:
    """Raise what `advance` would, for a caller that will go step by step: only now can an error name its position."""
    inputs = timeline.Inputs(*timing.tensors(), Clock().counted(), None, None)
    timeline.advance(inputs, timeline.Options(length, timing.where, timing.kind != stamps.NUMBERS, 0.0))


def join(clocks: Sequence[Clock], rows: Sequence[int]) -> Clock:
    """One clock for batches of `rows` streams. One that has not begun goes with any kind."""
    model = next((clock for clock in clocks if clock.seen != 0), clocks[0])
    for place, clock in enumerate(clocks):
        if clock.seen != 0 and _sort(clock) != _sort(model):
            raise ValueError(
                f"states must have one kind of clock, but states[{place}] has {_sort(clock)}, not {_sort(model)}"
            )
    spread = [clock.per_row((count,)) for clock, count in zip(clocks, rows, strict=True)]
    findings.check_mixable([clock.span for clock in spread if clock.span is not None])

    def joined(name: str) -> Tensor | None:
        like = getattr(model, name)
        if like is None:
            return None
        given = [getattr(clock, name) for clock in spread]
        blanks = [like.new_zeros(count, *like.shape[1:]) for count in rows]
        return torch.cat([blank if part is None else part for part, blank in zip(given, blanks, strict=True)])

    counts = torch.cat([clock.counted() for clock in spread])
    return Clock(None, counts, joined("span"), joined("elapsed"), model.kind).simplified()


def _sort(clock: Clock) -> str:
    return (f"{clock.kind} as times" if clock.kind else "no times") + " and learned durations" * (
        clock.elapsed is not None
    )


def _check_derivatives(times: Tensor, scheme: Scheme) -> None:
    if has_tangent(times):
        raise ValueError("forward-mode gradients with respect to times are not supported; use reverse mode")
    if times.requires_grad and torch.is_grad_enabled() and not scheme.rule:
        raise ValueError(
            f"method {scheme.name!r} has no gradients with respect to times; "
            "pass times.detach(), or use method='approx_bilinear'"
        )


def _in_rows(times: Tensor, layout: Layout) -> tuple[Tensor, str]:
    """Stamps as (1 or batch, length), and how the user indexes them."""
    length, leading = layout.length, layout.leading()
    if times.ndim == 1 and times.shape[0] == length:
        return times.unsqueeze(0), "[{step}]"
    if times.shape != leading:
        shapes = f"({length},)" if len(leading) == 1 else f"({length},) or {leading}"
        raise ValueError(f"times must have shape {shapes} to match x, but got {tuple(times.shape)}")
    return layout.swap(times), "[{step}, {row}]" if layout.time_first else "[{row}, {step}]"
