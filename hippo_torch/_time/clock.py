"""The clock's three types. A call's `Timing` moves the `Clock` of its streams on, and that gives `Ticks`.

A clock lives beside its coefficients where Triton runs, and elsewhere on the host.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.kernels import HOST
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import is_plain_tensor, is_recorded
from hippo_torch._time.checks import check_mixable
from hippo_torch._time.loops import PENDING


# None of these has properties: torch 2.9 cannot trace those of a named tuple.
class Timing(NamedTuple):
    """The arguments of a call that concern time, each as (1 or batch, length) unless it says otherwise.

    A layer may also pass one to its memory as `times`, to add `rates`.
    """

    times: Tensor | None = None
    mask: Tensor | None = None
    lengths: Tensor | None = None  # (batch,)
    reset: Tensor | None = None
    rates: Tensor | None = None  # a factor on the duration of the step to each sample
    invalid_rows: Tensor | None = None  # (batch, 1): the rows with a bad flag or length that no error could name
    kind: str = ""  # of the times, if there are any
    where: str = ""  # formats a `row` and a `step` as the user would index the times

    def padded(self) -> bool:
        return self.mask is not None or self.lengths is not None

    def uneven(self) -> bool:
        """Whether the real samples may be other than one evenly spaced stream."""
        return self.times is not None or self.reset is not None or self.rates is not None

    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.times, self.mask, self.lengths, self.reset, self.rates, self.invalid_rows

    def with_tensors(self, tensors: Sequence[Tensor | None]) -> "Timing":
        times, mask, lengths, reset, rates, invalid_rows = tensors
        return Timing(times, mask, lengths, reset, rates, invalid_rows, self.kind, self.where)


class Clock(NamedTuple):
    """Where streams stand. Each tensor has one row for all of them, or one for each."""

    seen: int | None = 0  # on the host, the samples so far, while all streams are evenly spaced and in step
    counts: Tensor | None = None  # the samples so far, or `PENDING`; float64, since `torch.func` refuses integers
    span: Tensor | None = None  # with times: the first and the latest, on a last axis
    elapsed: Tensor | None = None  # with rates: the time that they have made of the steps so far
    kind: str = ""

    def counted(self, device: torch.device = HOST) -> Tensor:
        """`counts`; made on `device` if only `seen` is known."""
        if self.counts is not None:
            return self.counts
        return torch.full((1,), self.seen or 0, dtype=torch.float64, device=device)

    def device(self) -> torch.device:
        return HOST if self.counts is None else self.counts.device

    def pending(self) -> Tensor | None:
        """The rows whose reset awaits a real sample, if there can be any."""
        return None if self.counts is None else self.in_rows().counted() == PENDING

    def by_channel(self) -> bool:
        """Whether each channel has a clock of its own, as after a mask of the whole shape of `x`."""
        return self.seen is None and self.counts is not None and self.counts.ndim > 1

    def map(self, change: Callable[[Tensor], Tensor]) -> "Clock":
        tensors = self.counts, self.span, self.elapsed
        counts, span, elapsed = (None if tensor is None else change(tensor) for tensor in tensors)
        return Clock(self.seen, counts, span, elapsed, self.kind)

    def to(self, device: torch.device) -> "Clock":
        """On a device there is no `seen`: a CUDA graph would replay it as a constant."""
        if device == self.device():
            return self
        tensors = self.counted(device), self.span, self.elapsed
        counts, span, elapsed = transfer.to_host(*tensors) if device == HOST else transfer.upload(device, *tensors)
        return Clock(None, counts, span, elapsed, self.kind).simplified()

    def spread(self, shape: Sequence[int]) -> "Clock":
        """The same clock with an entry for each of (batch,) or (batch, *channels); or for (), a single signal."""
        counts = self.counted()
        rank = counts.ndim

        def widened(tensor: Tensor) -> Tensor:
            rest = tensor.shape[rank:]
            leading = (*tensor.shape[:rank], *[1] * (len(shape) - rank)) if shape else ()
            return (
                tensor.reshape((*leading, *rest)).expand((*shape, *rest)).clone(memory_format=torch.contiguous_format)
            )

        whole = Clock(self.seen, counts, self.span, self.elapsed, self.kind)
        return whole if counts.shape[: max(1, len(shape))] == tuple(shape) else whole.map(widened)

    def in_rows(self) -> "Clock":
        """The way back from `spread`, where that needs no more than one axis of rows."""
        if self.counts is None or self.counts.ndim == 1 or self.by_channel():
            return self
        return self.map(lambda tensor: tensor.unsqueeze(0)) if self.counts.ndim == 0 else Clock(self.seen)

    def simplified(self) -> "Clock":
        """The same clock, with `seen` set if it is on the host, and its streams are evenly spaced and in step.

        A clock for each channel stays as it is, so that the shape of a state never depends on its values.
        """
        if self.kind or self.elapsed is not None or self.counts is None or is_recorded():
            return self
        if not is_plain_tensor(self.counts) or not self.counts.is_cpu or self.counts.dtype.itemsize < 8:
            return self
        if self.counts.ndim > 1:
            return self
        flat = self.counts.flatten()
        if not is_plain_tensor(flat):  # under `torch.func`, even a view may be a wrapper
            return self
        counts = set(flat.tolist())
        return self._replace(seen=int(counts.pop())) if len(counts) == 1 and min(counts) >= 0 else self

    def unbegun(self) -> bool:
        """Whether surely no stream has had a sample. This may wait for a device, so ask only on the way to an error."""
        if self.seen is not None or is_recorded() or transfer.capturing():
            return self.seen == 0
        return not self.counted().any()


class Ticks(NamedTuple):
    """What the clock makes of a call. Each tensor has one row, or one for each row of the batch."""

    seen: int | None  # these two are as in `Plan`
    growth: Tensor | None
    source: Tensor | None  # with padding, (rows, length): 1 + the place of the latest real sample, 0 for none
    first_step: Tensor | None  # (rows,): the duration of step 0, if that is in this call and before any reset; else 0
    after: Clock


EVEN = Timing()


def home(device: torch.device, backend: str = "auto") -> torch.device:
    """Where the clock of coefficients on `device` lives."""
    return device if device.type != "cpu" and kernels.takes_triton(device, backend) else HOST


def resumed(clock: Clock, timing: Timing, batch: int, device: torch.device, backend: str) -> Clock:
    """A state's clock, for a call with `timing` on `batch` rows on `device`."""
    clock = clock.in_rows()
    if clock.counts is not None and clock.counts.shape not in ((1,), (batch,)):
        raise ValueError(f"the state's clock must have shape ({batch},), but has {tuple(clock.counts.shape)}")
    if clock.counts is not None and clock.counts.dtype.itemsize < 8:
        raise TypeError(
            f"the state's clock has been cast to {clock.counts.dtype}, which rounds it; convert a state with "
            "state.to(), and keep it from mixed precision, as FSDP's cast_forward_inputs=False does"
        )
    if device.type != "cpu" and HOST in (clock.device(), home(device, backend)):
        transfer.refuse_capture("a state whose clock is on the host")
    if clock.counts is not None and _unguarded():
        clock = clock._replace(seen=None)  # it would become a constant of the program
    return check_continues(clock, timing)


def _unguarded() -> bool:
    """Whether a program is being made that, unlike one of `torch.compile`, is not made again when a number changes."""
    return torch.compiler.is_exporting() or (is_recorded() and not torch.compiler.is_compiling())


def suspended(clock: Clock, rows: Sequence[int], device: torch.device, backend: str = "auto") -> Clock:
    """The way back from `resumed`. For an exported program or a CUDA graph, its shapes must not change as it runs."""
    place = home(device, backend)
    if place != HOST:
        return clock.to(place).spread(rows)
    return clock.spread(rows) if torch.compiler.is_exporting() else clock


def check_continues(clock: Clock, timing: Timing) -> Clock:
    """`clock`, unless the call has another kind of time than its streams began with."""
    if clock.kind == timing.kind and (clock.elapsed is None) == (timing.rates is None):
        return clock
    if clock.unbegun():
        return Clock(clock.seen, clock.counts)
    if (clock.elapsed is None) != (timing.rates is None):
        raise ValueError("a selective block and a layer that is not selective cannot share a state")
    if bool(clock.kind) != bool(timing.kind):
        began = "with" if clock.kind else "without"
        raise ValueError(f"this stream began {began} times, and must go on {began} them{_untold(clock)}")
    raise ValueError(f"this stream began with {clock.kind} as times, and cannot go on with {timing.kind}")


def _untold(clock: Clock) -> str:
    if clock.seen is not None or not is_recorded():
        return ""
    return "; a traced program cannot tell that a count is zero, so make even an empty state with the same kind of call"


def join(clocks: Sequence[Clock], shapes: Sequence[Sequence[int]]) -> Clock:
    """One clock for batches of these (batch, *channels). One that has not begun goes with any kind."""
    mixed = len(set(map(_sort, clocks))) > 1
    begun = [not (mixed and clock.unbegun()) for clock in clocks]
    model = clocks[begun.index(True) if any(begun) else 0]
    for place, clock in enumerate(clocks):
        if begun[place] and _sort(clock) != _sort(model):
            raise ValueError(
                f"states must have one kind of clock, but states[{place}] has {_sort(clock)}, not {_sort(model)}"
            )
    axes = None if any(clock.by_channel() for clock in clocks) else 1
    spread = [
        clock.in_rows().to(model.device()).spread(shape[:axes]) for clock, shape in zip(clocks, shapes, strict=True)
    ]
    check_mixable([clock.span for clock in spread if clock.span is not None])

    def joined(name: str, *rest: int) -> Any:
        like = getattr(model, name)
        if like is None:
            return None
        pairs = [(getattr(clock, name), clock.counted().shape) for clock in spread]
        return torch.cat([like.new_zeros(*shape, *rest) if part is None else part for part, shape in pairs])

    counts = torch.cat([clock.counted() for clock in spread])
    return Clock(None, counts, joined("span", 2), joined("elapsed"), model.kind).simplified()


def _sort(clock: Clock) -> str:
    times = f"{clock.kind} as times" if clock.kind else "no times"
    return times if clock.elapsed is None else times + " and learned durations"
