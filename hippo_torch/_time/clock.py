"""A call's `Timing` moves the `Clock` of its streams on, and that gives `Ticks`.

A clock lives beside its coefficients where Triton runs, and elsewhere on the host. Two types may stand in for a
`Clock`, and every conversion between the three is in this file:

    EvenClock     one integer, for streams that are evenly spaced and in step     `as_tensors`, and back by `simplest`
    StoredClock   tensors in the shape of a state, for whatever looks into one    `in_rows`, and back by `stored`
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.kernels import HOST
from hippo_torch._common.state import Change
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import is_bare_tensor, is_recorded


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
    channels: int = 1  # how many rows here stand for each row of the user's: see `channels.fold`

    def padded(self) -> bool:
        return self.mask is not None or self.lengths is not None

    def uneven(self) -> bool:
        """Whether the real samples may be other than one evenly spaced stream."""
        return self.times is not None or self.reset is not None or self.rates is not None

    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.times, self.mask, self.lengths, self.reset, self.rates, self.invalid_rows

    def with_tensors(self, tensors: Sequence[Tensor | None]) -> "Timing":
        times, mask, lengths, reset, rates, invalid_rows = tensors
        return Timing(times, mask, lengths, reset, rates, invalid_rows, self.kind, self.where, self.channels)


class Clock(NamedTuple):
    """Where streams stand. `rows` is the number of streams, or 1 if they all stand alike."""

    counts: Tensor  # (rows,): the samples so far, or `PENDING`; float64, since `torch.func` refuses integers
    span: Tensor | None = None  # (rows, 2), with times: the first and the latest
    elapsed: Tensor | None = None  # (rows,), with rates: the time that they have made of the steps so far
    kind: str = ""  # of the times, if there are any

    def by_channel(self) -> bool:
        return False

    def device(self) -> torch.device:
        return self.counts.device

    def map(self, change: Change) -> "Clock":
        return Clock(change(self.counts), _changed(self.span, change), _changed(self.elapsed, change), self.kind)

    def to(self, device: torch.device) -> "AnyClock":
        if device == self.counts.device:
            return self
        counts, span, elapsed = _tensors_on(device, self)
        return simplest(Clock(counts, span, elapsed, self.kind))


class EvenClock(NamedTuple):
    """Streams that are all evenly spaced and in step. Moving this clock on takes no tensor operation."""

    seen: int = 0  # the samples so far

    def by_channel(self) -> bool:
        return False

    def device(self) -> torch.device:
        return HOST

    def map(self, change: Change) -> "EvenClock":
        return self

    def to(self, device: torch.device) -> "AnyClock":
        """On a device it becomes a `Clock`, since a CUDA graph would replay an integer as a constant."""
        return self if device == HOST else as_tensors(self, device)


class StoredClock(NamedTuple):
    """A `Clock` with an entry for each stream of a state, as its `to_dict` and its tree of leaves show it.

    In place of (rows,) it has (batch,); or () for a single signal; or (batch, *channels) after a mask on each channel.
    Only states hold one, and no call computes with it.
    """

    counts: Tensor
    span: Tensor | None = None
    elapsed: Tensor | None = None
    kind: str = ""
    even: EvenClock | None = None  # the same clock, if it is known to be even

    def by_channel(self) -> bool:
        """Whether each channel has a clock of its own."""
        return self.counts.ndim > 1

    def map(self, change: Change) -> "StoredClock":
        span = _changed(self.span, change)
        elapsed = _changed(self.elapsed, change)
        return StoredClock(change(self.counts), span, elapsed, self.kind, self.even)


AnyClock = Clock | EvenClock  # what a call takes and gives
StateClock = Clock | EvenClock | StoredClock  # what a state holds


class Ticks(NamedTuple):
    """What the clock makes of a call. Each tensor has one row, or one for each row of the batch."""

    seen: int | None  # the samples before the call, if the streams are evenly spaced and in step
    growth: Tensor | None  # (rows, length); None if `seen` says it all
    source: Tensor | None  # with padding, (rows, length): 1 + the place of the latest real sample, 0 for none
    first_step: Tensor | None  # (rows,): the duration of step 0, if that is in this call and before any reset; else 0
    after: AnyClock


EVEN = Timing()


def as_tensors(clock: AnyClock, device: torch.device = HOST) -> Clock:
    """`clock` as a `Clock`. If it is not one yet, that is made on `device`."""
    if isinstance(clock, EvenClock):
        return Clock(torch.full((1,), clock.seen, dtype=torch.float64, device=device))
    return clock


def simplest(clock: Clock) -> AnyClock:
    """`clock` as an `EvenClock`, if it is known to be one."""
    even = known_even(clock)
    return clock if even is None else even


def known_even(clock: Clock | StoredClock) -> EvenClock | None:
    """The `EvenClock` that equals `clock`, if there is one and the counts can be read with no wait and no tracer."""
    counts = clock.counts
    if clock.kind or clock.elapsed is not None or is_recorded():
        return None
    if not is_bare_tensor(counts) or not counts.is_cpu or counts.dtype.itemsize < 8:
        return None
    if clock.by_channel():  # it stays so, since the shape of a state must not depend on its values
        return None
    flat = counts.flatten()
    if not is_bare_tensor(flat):  # under `torch.func`, even a view may be a wrapper
        return None
    distinct = set(flat.tolist())
    if len(distinct) != 1 or min(distinct) < 0:
        return None
    return EvenClock(int(distinct.pop()))


def stored(clock: StateClock, shape: Sequence[int]) -> StoredClock:
    """`clock` with an entry for each of `shape`: (), (batch,) or (batch, *channels). Further axes that it has stay."""
    if isinstance(clock, EvenClock):
        given = StoredClock(as_tensors(clock).counts, None, None, "", clock if len(shape) <= 1 else None)
    elif isinstance(clock, Clock):
        given = StoredClock(clock.counts, clock.span, clock.elapsed, clock.kind)
    else:
        given = clock if len(shape) <= 1 else clock._replace(even=None)
    if given.counts.shape[: max(1, len(shape))] == tuple(shape):
        return given
    rank = given.counts.ndim

    def widened(tensor: Tensor) -> Tensor:
        trailing = tensor.shape[rank:]
        leading = (*tensor.shape[:rank], *[1] * (len(shape) - rank)) if shape else ()
        expanded = tensor.reshape((*leading, *trailing)).expand((*shape, *trailing))
        return expanded.clone(memory_format=torch.contiguous_format)

    return given.map(widened)


def stored_on(clock: StoredClock, device: torch.device) -> StoredClock:
    """`clock` on `device`, in the same shape."""
    counts, span, elapsed = _tensors_on(device, clock)
    return StoredClock(counts, span, elapsed, clock.kind)


def in_rows(clock: StateClock) -> AnyClock:
    """A state's clock with one axis of rows. If each channel has its own, each channel is then a row."""
    if not isinstance(clock, StoredClock):
        return clock
    if clock.even is not None and not _integers_are_frozen():
        return clock.even
    rank = clock.counts.ndim
    rows = Clock(clock.counts, clock.span, clock.elapsed, clock.kind)
    if rank == 0:
        return rows.map(lambda tensor: tensor.unsqueeze(0))
    if rank > 1:
        return rows.map(lambda tensor: tensor.flatten(0, rank - 1))
    return rows


def home(device: torch.device, backend: str = "auto") -> torch.device:
    """Where the clock of coefficients on `device` lives."""
    return device if device.type != "cpu" and kernels.takes_triton(device, backend) else HOST


def resumed(held: StateClock, timing: Timing, batch: int, device: torch.device, backend: str) -> AnyClock:
    """A state's clock, checked for a call with `timing` on `batch` rows on `device`."""
    if isinstance(held, StoredClock) and held.by_channel():
        raise ValueError(f"the state's clock must have shape ({batch},), but has {tuple(held.counts.shape)}")
    clock = in_rows(held)
    if isinstance(clock, Clock):
        _check_counts(clock.counts, batch)
    if device.type != "cpu" and HOST in (clock.device(), home(device, backend)):
        transfer.refuse_capture("a state whose clock is on the host")
    return check_continues(clock, timing)


def suspended(clock: AnyClock, rows: Sequence[int], device: torch.device, backend: str = "auto") -> StateClock:
    """The clock for a state on `device` to hold. `rows` is (batch,), or () for a single signal.

    An exported program or a CUDA graph needs tensors whose shapes do not change as the stream goes on.
    """
    place = home(device, backend)
    if place != HOST:
        return stored(clock.to(place), rows)
    if torch.compiler.is_exporting():
        return stored(clock, rows)
    return clock


def moved(held: StateClock, rows: Sequence[int], device: torch.device, backend: str = "auto") -> StateClock:
    """A state's clock, for the same state on `device`."""
    place = home(device, backend)
    if isinstance(held, StoredClock) and held.by_channel():
        return stored_on(held, place)
    return suspended(in_rows(held).to(place), rows, device, backend)


def check_continues(clock: AnyClock, timing: Timing) -> AnyClock:
    """`clock`, unless the call has another kind of time than its streams began with."""
    kind = kind_of(clock)
    has_rates = isinstance(clock, Clock) and clock.elapsed is not None
    rates_agree = has_rates == (timing.rates is not None)
    if kind == timing.kind and rates_agree:
        return clock
    if not_begun(clock):
        return Clock(clock.counts) if isinstance(clock, Clock) else clock
    if not rates_agree:
        raise ValueError("a selective block and a layer that is not selective cannot share a state")
    if kind and timing.kind:
        raise ValueError(f"this stream began with {kind} as times, and cannot go on with {timing.kind}")
    began = "with" if kind else "without"
    message = f"this stream began {began} times, and must go on {began} them"
    if isinstance(clock, Clock) and is_recorded():
        message += (
            "; a traced program cannot tell that a count is zero, "
            "so make even an empty state with the same kind of call"
        )
    raise ValueError(message)


def kind_of(clock: StateClock) -> str:
    """The kind of the streams' times; empty if they have none."""
    return "" if isinstance(clock, EvenClock) else clock.kind


def span_of(held: StateClock) -> Tensor | None:
    """The first and the latest time of each row, (rows, 2); None if the streams have no times."""
    clock = in_rows(held)
    return clock.span if isinstance(clock, Clock) else None


def not_begun(clock: AnyClock) -> bool:
    """Whether surely no stream has had a sample. This may wait for a device, so ask only on the way to an error."""
    if isinstance(clock, EvenClock):
        return clock.seen == 0
    if is_recorded() or transfer.capturing():
        return False
    return not clock.counts.any()


def _check_counts(counts: Tensor, batch: int) -> None:
    if counts.shape not in ((1,), (batch,)):
        raise ValueError(f"the state's clock must have shape ({batch},), but has {tuple(counts.shape)}")
    if counts.dtype.itemsize < 8:
        raise TypeError(
            f"the state's clock has been cast to {counts.dtype}, which rounds it; convert a state with "
            "state.to(), and keep it from mixed precision, as FSDP's cast_forward_inputs=False does"
        )


def _integers_are_frozen() -> bool:
    """Whether a program is being made that, unlike one of `torch.compile`, is not made again when a number changes."""
    return torch.compiler.is_exporting() or (is_recorded() and not torch.compiler.is_compiling())


def _changed(tensor: Tensor | None, change: Change) -> Tensor | None:
    return None if tensor is None else change(tensor)


def _tensors_on(device: torch.device, clock: Clock | StoredClock) -> tuple[Tensor, Tensor | None, Tensor | None]:
    if device == clock.counts.device:
        return clock.counts, clock.span, clock.elapsed
    if device == HOST:
        counts, span, elapsed = transfer.to_host(clock.counts, clock.span, clock.elapsed)
    else:
        counts, span, elapsed = transfer.upload(device, clock.counts, clock.span, clock.elapsed)
    return counts, span, elapsed
