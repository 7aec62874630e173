"""All that resuming a stream needs."""

import json
from collections.abc import Iterable
from typing import Any, Protocol

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.carry import Carry, converted
from hippo_torch._common.checks import Layout
from hippo_torch._common.state import Change, Entries, State, coefficients_entry, entry, names, register
from hippo_torch._legs.call import Stream
from hippo_torch._legs.interface import Settings
from hippo_torch._time import channels, entries, stamps
from hippo_torch._time import clock as clocks
from hippo_torch._time.call import check_derivatives
from hippo_torch._time.clock import Clock, EvenClock, StateClock, StoredClock, Timing
from hippo_torch._time.clocked_state import ClockedState, from_leaves, join, saved_span

__all__ = ["LegSState"]

FORMAT_VERSION = 3  # in which the count may be a list of lists, for a clock on each channel

# A tree's context: the method, the kind of times and the names of the leaves. In place of the kind, a program of
# format 1 has the number of samples seen, or None.
_Context = tuple[str, str | int | None, tuple[str, ...]]


class Memory(Protocol):
    """What `from_dict` needs to know of a `LegS` layer."""

    order: int
    method: str
    backend: str


class LegSState(ClockedState):
    """Where a batch of streams stands. Layers return one; pass it back in to go on.

    A state is never changed in place. It can be saved with `torch.save` and, once `hippo_torch` is
    imported, read by the default `torch.load`.
    """

    # Saved files name this class by its module, so it must stay importable from here.
    __slots__ = ("_method", "_slope")

    def __init__(self, method: str, carry: Tensor, clock: StateClock, slope: Tensor | None = None) -> None:
        self._method = method
        State.__init__(self, carry)  # (batch, *channels, 2 order + 1)
        self._clock = clock
        self._slope = slope  # (batch, *channels): an `initial_slope` that may still await step 0

    def to(self, *args: object, **kwargs: object) -> "LegSState":
        """The state on another device or in another precision, as `Tensor.to`; never below float32."""
        carry = converted(self._carry, "LegSState", *args, **kwargs)
        clock = clocks.moved(self._clock, self._rows(), carry.device)
        return LegSState(self._method, carry, clock, None if self._slope is None else self._slope.to(carry))

    def to_dict(self) -> dict[str, Tensor]:
        """The state as tensors of their own, each with the batch as its first axis, for `layer.state_from_dict`."""
        last = Carry.of(self._carry).last
        tensors = super().to_dict() | {"last": last.clone(memory_format=torch.contiguous_format)}
        tensors |= entries.to_dict(self._clock, last.shape[:1])
        if self._slope is not None:
            tensors["slope"] = self._slope.clone()
        return tensors

    def _map(self, change: Change) -> "LegSState":
        slope = None if self._slope is None else change(self._slope)
        return LegSState(self._method, change(self._carry), self._clock.map(change), slope)

    def _identity(self) -> dict[str, Any]:
        return {"method": self._method}

    @classmethod
    def _joined(cls, states: list["LegSState"]) -> "LegSState":
        clock = join([state._clock for state in states], [state._carry.shape[:-1] for state in states])
        slope = None
        if any(state._slope is not None for state in states):
            slope = torch.cat([torch.zeros_like(s._carry[..., 0]) if s._slope is None else s._slope for s in states])
        return LegSState(states[0]._method, torch.cat([state._carry for state in states]), clock, slope)

    def __getstate__(self) -> dict[str, Any]:
        # Clocks are saved as lists, since `map_location` may name a device that cannot hold them.
        state = self.detach()
        saved = {"version": FORMAT_VERSION, "method": self._method, "carry": state._carry, "slope": state._slope}
        clock = self._clock if self._clock.by_channel() else clocks.in_rows(self._clock)
        if isinstance(clock, EvenClock):
            return saved | {"seen": clock.seen, "count": None, "span": None, "elapsed": None, "kind": ""}
        return saved | {
            "seen": None,
            "count": clock.counts.long().tolist(),
            "span": None if clock.span is None else clock.span.flatten().tolist(),
            "elapsed": None if clock.elapsed is None else clock.elapsed.tolist(),
            "kind": clock.kind,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._check_format(saved, FORMAT_VERSION)
        if saved["version"] == 1:
            saved = saved | {"elapsed": None, "kind": "" if saved["span"] is None else stamps.NUMBERS}
        State.__init__(self, saved["carry"])
        self._method = saved["method"]
        self._slope = saved["slope"]
        self._clock = clocks.moved(_saved_clock(saved), self._rows(), self._carry.device)


def _saved_clock(saved: dict[str, Any]) -> StateClock:
    if saved["seen"] is not None:
        return EvenClock(saved["seen"])
    counts = torch.tensor(saved["count"], dtype=torch.float64, device="cpu")
    elapsed = None
    if saved["elapsed"] is not None:
        elapsed = torch.tensor(saved["elapsed"], dtype=torch.float64, device="cpu")
    form = Clock if counts.ndim == 1 else StoredClock
    return form(counts, saved_span(saved["span"], counts.shape), elapsed, saved["kind"])


def from_dict(
    tensors: Entries, layer: Memory, shape: tuple[int | None, ...] | None = None, paced: bool = False
) -> LegSState:
    """The way back from `to_dict`, for the `LegS` `layer`, with channels of `shape` or any."""
    high = coefficients_entry(tensors, layer.order, shape)
    if "remainder" in names(tensors) or "last" in names(tensors):
        low = entry(tensors, "remainder", high.shape).to(high)
        last = entry(tensors, "last", high.shape[:-1]).to(high)
    else:  # the latest sample is then the value that the coefficients give it
        roots = torch.arange(1, 2 * layer.order, 2, dtype=high.dtype, device=high.device).sqrt()
        low = torch.zeros_like(high)
        last = (high * roots).sum(-1)
    slope = entry(tensors, "slope", last.shape).to(high, copy=True) if "slope" in names(tensors) else None
    clock = entries.from_dict(tensors, tuple(last.shape), high.device, layer.backend, paced)
    carry = entries.emptied(Carry(high, low, last).joined(), clock)
    return LegSState(layer.method, carry, clock, slope)


def resume(state: object, settings: Settings, layout: Layout, like: Tensor, timing: Timing) -> Stream:
    """The stream that `state` stands for, if a call with these settings, on samples `like`, can go on with it."""
    check_derivatives(timing, settings.scheme())
    if state is None:
        return Stream()
    if not isinstance(state, LegSState):
        raise TypeError(f"state must be a LegSState from an earlier call, or None, but got {type(state).__name__}")
    state._warn_if_cut()
    carry = state._carry
    if state._method != settings.method:
        raise ValueError(f"state comes from method {state._method!r}, but this call uses {settings.method!r}")
    if carry.shape[-1] != 2 * settings.order + 1:
        raise ValueError(f"state has order {carry.shape[-1] // 2}, but this call uses order {settings.order}")
    carry = checks.carry(carry, layout, like)
    clock = clocks.resumed(state._clock, timing, layout.batch, like.device, settings.backend)
    slope = None if state._slope is None else state._slope.reshape(layout.batch, layout.channels)
    return Stream(carry, clock, slope)


def suspend(stream: Stream, settings: Settings, layout: Layout) -> LegSState:
    """The way back from `resume`, after a call."""
    assert stream.carry is not None
    clock = clocks.suspended(stream.clock, layout.shape[:1], stream.carry.device, settings.backend)
    slope = None if stream.slope is None else stream.slope.reshape(layout.shape)
    return LegSState(settings.method, stream.carry.view(*layout.shape, 2 * settings.order + 1), clock, slope)


def folded(state: LegSState | None, layout: Layout) -> LegSState | None:
    """`state` for a call whose channels are folded into the batch."""
    if not isinstance(state, LegSState):
        return state  # `resume` refuses anything but None
    state._warn_if_cut()
    checks.batch_shape(state._carry, layout)
    carry = state._carry.flatten(0, -2)
    slope = None if state._slope is None else state._slope.flatten()
    return LegSState(state._method, carry, channels.fold_clock(state._clock, layout.shape), slope)


def unfolded(state: LegSState, layout: Layout) -> LegSState:
    """The way back from `folded`."""
    carry = state._carry.unflatten(0, layout.shape)
    slope = None if state._slope is None else state._slope.view(layout.shape)
    return LegSState(state._method, carry, channels.unfold_clock(state._clock, layout.shape), slope)


def _leaves(state: LegSState) -> tuple[dict[str, Tensor], _Context]:
    named = {"_carry": state._carry, **state._clock_leaves()}
    if state._slope is not None:
        named["_slope"] = state._slope
    return named, (state._method, clocks.kind_of(state._clock), tuple(named))


def _unflatten(leaves: Iterable[Tensor], context: _Context) -> LegSState:
    method, kind, present = context
    found = dict(zip(present, leaves, strict=True))
    carry = found["_carry"]
    if isinstance(kind, int):
        return LegSState(method, carry, EvenClock(kind), found.get("_slope"))
    if kind is None:
        kind = stamps.NUMBERS if "_span" in found else ""
    clock = StoredClock(found["_count"], found.get("_span"), found.get("_elapsed"), kind)
    return LegSState(method, carry, from_leaves(clock, carry), found.get("_slope"))


def _context_from_text(text: str) -> _Context:
    method, kind, present = json.loads(text)
    return method, kind, tuple(present)


register(LegSState, _leaves, _unflatten, _context_from_text)
