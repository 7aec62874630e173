"""From a call's `Timing` to the `real`, `opens` and `gaps` of a `Call`."""

from typing import NamedTuple

import torch
from torch import Tensor

from hippo_torch._common import exporting
from hippo_torch._common.kernels import HOST
from hippo_torch._mixer.call import history_dtype
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import is_plain_tensor, is_traced
from hippo_torch._time import call, definition, stamps
from hippo_torch._time.clock import EVEN, Clock, Timing, home


class Steps(NamedTuple):
    real: Tensor | None
    opens: Tensor | None
    gaps: Tensor | None


def advance(
    clock: Clock | None, timing: Timing, length: int, unit: float, device: torch.device, backend: str
) -> tuple[Steps, Clock]:
    """The steps of a call on `device`, with gaps in that `unit`, and the clock after it. None is a new stream."""
    seen = 0 if clock is None else clock.seen or None  # a state that has seen nothing must still be emptied
    if seen is not None and not (timing.padded() or timing.uneven()):
        return Steps(None, None, None), Clock(seen + length)

    if timing is EVEN and clock is not None and _under_way(clock):  # such as after prompts of different lengths
        return Steps(None, None, None), Clock(None, clock.counted() + length)

    place = home(device, backend)
    clock, placed = (Clock() if clock is None else clock).to(place), call.placed(timing, length, place)
    opens, gaps, after = definition.steps(clock, placed, length)
    if timing.times is not None:
        assert gaps is not None
        if place == HOST and not exporting.stock_only():
            growth = call.advance(clock, timing._replace(times=timing.times.detach()), length, HOST).growth
            opens = opens if growth is None else growth < 0  # the same, but only the host's clock raises for bad times
        gaps = gaps / (unit * stamps.slope_unit(timing.kind)) + opens  # a first sample stands for one unit
    gaps = None if gaps is None else gaps.to(history_dtype(device))
    steps = (placed.mask, opens, gaps) if place == device else transfer.upload(device, placed.mask, opens, gaps)
    return Steps(*steps), after


def _under_way(clock: Clock) -> bool:
    """Whether every stream is known to have had a sample. A tracer or a device cannot be asked."""
    counts = clock.counts
    if is_traced() or counts is None or not (is_plain_tensor(counts) and counts.is_cpu):
        return False
    return bool((counts > 0).all())
