"""What the states that have a clock share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hippo_torch._common.state import State
from hippo_torch._time import clock as clocks
from hippo_torch._time.checks import check_mixable
from hippo_torch._time.clock import AnyClock, EvenClock, StateClock, StoredClock


class ClockedState(State):
    __slots__ = ("_clock",)
    _clock: StateClock

    # Exported programs look a tree's leaves up by name.
    _count = property(lambda self: self._stored_clock().counts)
    _span = property(lambda self: self._stored_clock().span)
    _elapsed = property(lambda self: self._stored_clock().elapsed)

    def _rows(self) -> tuple[int, ...]:
        """(batch,), or () for a single signal."""
        return self._carry.shape[:-1][:1]

    def _stored_clock(self) -> StoredClock:
        if isinstance(self._clock, StoredClock):
            return self._clock  # as it is: a library may have indexed its leaves, or put anything in their place
        clock = clocks.stored(self._clock, self._rows())
        if type(clock.counts) is Tensor:  # not a tracer's
            self._clock = clock  # exporters flatten more than once, and know leaves by their identity
        return clock

    def _clock_leaves(self) -> dict[str, Tensor]:
        """The clock's tensors, with a row for each stream."""
        clock = self._stored_clock()
        leaves = {"_count": clock.counts}
        if clock.span is not None:
            leaves["_span"] = clock.span
        if clock.elapsed is not None:
            leaves["_elapsed"] = clock.elapsed
        return leaves


def from_leaves(clock: StoredClock, carry: object) -> StoredClock:
    """`clock`, made of a tree's leaves, marked as even if it is. The leaves need not be tensors."""
    even = clocks.known_even(clock)
    if even is None or not isinstance(carry, Tensor):
        return clock
    if clock.counts.numel() != 1 and clock.counts.shape != carry.shape[:1]:
        return clock  # which the next call refuses
    return clock._replace(even=even)


def join(held: Sequence[StateClock], shapes: Sequence[Sequence[int]]) -> StateClock:
    """One clock for batches of these (batch, *channels). One that has not begun goes with any kind."""
    model = clocks.as_tensors(_model([clocks.in_rows(clock) for clock in held]))
    by_channel = any(clock.by_channel() for clock in held)
    parts = []
    for clock, shape in zip(held, shapes, strict=True):
        part = clocks.stored(clock, shape if by_channel else shape[:1])
        parts.append(clocks.stored_on(part, model.device()))
    check_mixable([part.span for part in parts if part.span is not None])

    span = elapsed = None
    if model.span is not None:
        zeros = model.span.new_zeros
        span = torch.cat([zeros(*part.counts.shape, 2) if part.span is None else part.span for part in parts])
    if model.elapsed is not None:
        zeros = model.elapsed.new_zeros
        elapsed = torch.cat([zeros(part.counts.shape) if part.elapsed is None else part.elapsed for part in parts])
    joined = StoredClock(torch.cat([part.counts for part in parts]), span, elapsed, model.kind)
    return joined._replace(even=clocks.known_even(joined))


def _model(given: Sequence[AnyClock]) -> AnyClock:
    """The clock whose kind the joined one takes: the first that has begun."""
    if len(set(map(_description, given))) == 1:
        return given[0]
    begun = [place for place, clock in enumerate(given) if not clocks.not_begun(clock)]
    model = given[begun[0] if begun else 0]
    for place in begun:
        if _description(given[place]) != _description(model):
            raise ValueError(
                f"states must have one kind of clock, but states[{place}] has {_description(given[place])}, "
                f"not {_description(model)}"
            )
    return model


def _description(clock: AnyClock) -> str:
    if isinstance(clock, EvenClock):
        return "no times"
    times = f"{clock.kind} as times" if clock.kind else "no times"
    return times if clock.elapsed is None else times + " and learned durations"


def saved_span(stamps: list[float] | None, rows: Sequence[int]) -> Tensor | None:
    """A clock's span, from the flat list that it was saved as."""
    if stamps is None:
        return None
    dtype = torch.float64 if stamps and isinstance(stamps[0], float) else torch.int64
    return torch.tensor(stamps, dtype=dtype, device="cpu").view(*rows, 2)
