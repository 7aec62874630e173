"""From a call's `Timing` to the `real`, `starts_stream` and `gaps` of a `Call`."""

from typing import NamedTuple

import torch
from torch import Tensor

from hippo_torch._common import exporting
from hippo_torch._common.kernels import HOST
from hippo_torch._mixer.call import history_dtype
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced
from hippo_torch._time import call, definition, stamps
from hippo_torch._time.clock import EVEN, AnyClock, Clock, EvenClock, Timing, as_tensors, home


class Steps(NamedTuple):
    real: Tensor | None
    starts_stream: Tensor | None
    gaps: Tensor | None


def advance(
    clock: AnyClock | None, timing: Timing, length: int, unit: float, device: torch.device, backend: str
) -> tuple[Steps, AnyClock]:
    """The steps of a call on `device`, with gaps in that `unit`, and the clock after it. None is a new stream."""
    if not (timing.padded() or timing.uneven()):
        if clock is None:
            return Steps(None, None, None), EvenClock(length)
        # A state that has seen nothing takes the long way, which marks its first sample and so empties its carry.
        if isinstance(clock, EvenClock) and clock.seen > 0:
            return Steps(None, None, None), EvenClock(clock.seen + length)
        if isinstance(clock, Clock) and timing is EVEN and _under_way(clock):  # as after prompts of different lengths
            return Steps(None, None, None), Clock(clock.counts + length)

    place = home(device, backend)
    if clock is None:
        clock = EvenClock()
    before = as_tensors(clock.to(place))
    placed = call.placed(timing, length, place)
    starts_stream, gaps, after = definition.steps(before, placed, length)
    if timing.times is not None:
        assert gaps is not None
        if place == HOST and not exporting.stock_only():
            # Only the host's clock raises for bad times. Its result is used, so that a compiler cannot drop it.
            growth = call.advance(before, timing._replace(times=timing.times.detach()), length, HOST).growth
            assert growth is not None
            starts_stream = growth < 0
        gaps = _in_units(gaps, starts_stream, unit, timing.kind)
    if gaps is not None:
        gaps = gaps.to(history_dtype(device))
    if place == device:
        return Steps(placed.mask, starts_stream, gaps), after
    return Steps(*transfer.upload(device, placed.mask, starts_stream, gaps)), after


def of_new_streams(timing: Timing, length: int, unit: float, device: torch.device, backend: str) -> Steps:
    """The steps of a call that takes no state and returns none. On a device that saves most of the clock's launches."""
    if home(device, backend) == HOST or not (timing.padded() or timing.uneven()):
        return advance(None, timing, length, unit, device, backend)[0]
    placed = call.placed(timing, length, device)
    starts_stream, gaps = definition.new_steps(placed, length, device)
    if gaps is not None and timing.times is not None:
        gaps = _in_units(gaps, starts_stream, unit, timing.kind)
    return Steps(placed.mask, starts_stream, gaps)


def _in_units(gaps: Tensor, starts_stream: Tensor, unit: float, kind: str) -> Tensor:
    """The first sample of a stream stands for one unit."""
    return gaps / (unit * stamps.slope_unit(kind)) + starts_stream


def _under_way(clock: Clock) -> bool:
    """Whether every stream is known to have had a sample. A tracer or a device cannot be asked."""
    counts = clock.counts
    if is_traced() or not (is_bare_tensor(counts) and counts.is_cpu):
        return False
    return bool((counts > 0).all())
